"""The table or JSON object, and the plot. Only the first rank writes."""

import argparse
import json
import sys
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure

from torch_af2ba.showcase.scores import table

from .launch import RANK


def report(args: argparse.Namespace, results: Mapping[str, Mapping[str, Any]]) -> None:
    if RANK == 0:
        print(json.dumps(results) if args.json else table(results))


def report_mixture(args: argparse.Namespace, mixture: Any) -> None:
    """Print a DataMixer's report, unless the output is JSON, and save its plot."""
    if RANK > 0:
        return
    if not args.json:
        print(f"\n{mixture}")
    _save(args, mixture.plot(Figure(figsize=(8, 4.5), layout="constrained").subplots()))


def plot(args: argparse.Namespace, x: Any, lines: Mapping[str, Any], **labels: str) -> None:
    """Save one line for each name. `labels` are matplotlib's: xlabel, yscale and so on."""
    if RANK > 0:
        return
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    drawn = [
        axes.plot(x, torch.as_tensor(values).detach().cpu().numpy(), ".-" if len(x) < 99 else "-")[
            0
        ]
        for values in lines.values()
    ]
    axes.set(**labels)
    # Names may be the user's: keep dollars from starting maths, and underscores from hiding them.
    axes.legend(drawn, [name.replace("$", r"\$") for name in lines])
    _save(args, figure)


def _save(args: argparse.Namespace, figure: Figure) -> None:
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=110)
    print(f"Saved {args.out}", file=sys.stderr)
