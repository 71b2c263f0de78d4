"""Run all that matters on a GPU, and write one report. It takes no data folder."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from benchmarks import machine

# Each is a title, a module and its flags. They cover speed, memory and what is learned.
_RUNS = [
    ("Costs", "costs.command", ["--parts", "step", "memory", "overhead", "precision"]),
    ("Planted faults", "quality.command", ["--parts", "MLP, Adam", "--seeds", "5"]),
    ("Settings", "settings.command", ["--tasks", "Digits, MLP", "Fashion, CNN"]),
    ("Recipes", "recipes", ["--recipes", "hyper_cleaning", "source_mixture", "--seeds", "0"]),
]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks gpu", description=__doc__)
    parser.add_argument("--device", choices=machine.DEVICES, default="cuda")
    parser.add_argument("--quick", action="store_true", help="an offline smoke test")
    parser.add_argument("--out", type=Path, default=Path("outputs/gpu"), help="a folder")
    args = parser.parse_args(argv)
    try:
        described = machine.describe(machine.find_device(args.device))
    except ValueError as error:
        parser.error(str(error))
    args.out.mkdir(parents=True, exist_ok=True)
    report = args.out / "report.md"
    sections = [f"# torch-af2ba on {described['device']}\n\n```\n{json.dumps(described)}\n```\n"]
    shared = [f"--device={args.device}", f"--out={args.out}", *["--quick"] * args.quick]
    for title, module, flags in _RUNS:
        print(f"{title}...", flush=True)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                import_module(f"benchmarks.{module}").main([*flags, *shared])
            except Exception:  # A failure on a GPU is what we most want to hear of.
                print(f"This part failed:\n\n```\n{traceback.format_exc()}```")
        sections.append(f"# {title}\n\n{printed.getvalue()}")
        report.write_text("\n".join(sections), encoding="utf-8")
    print(f"Wrote {report}")
