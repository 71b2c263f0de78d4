"""Run the recipes on their real data, and store the means of their results over some seeds."""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks import machine
from benchmarks.publish import markdown, publish
from benchmarks.store import PUBLISHED, Store

_FOLDER = Path(__file__).parents[1] / "recipes"
NAMES = sorted(script.stem for script in _FOLDER.glob("*.py"))
_COUNTS = ("passes", "tokens")
_COLUMNS = ("test_loss", "accuracy", "balanced_accuracy", "precision", "recall", *_COUNTS)


def run(name: str, flags: Sequence[str]) -> dict[str, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, str(_FOLDER / f"{name}.py"), "--json", f"--out={folder}/plot.png"]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        output = subprocess.run(
            [*line, *flags], env=environment, stdout=subprocess.PIPE, check=True
        )
    results: dict[str, dict[str, Any]] = json.loads(output.stdout)
    return results


def table(runs: Sequence[dict[str, dict[str, Any]]]) -> list[dict[str, Any]]:
    """One line for each method. One that stands under two keys is shown under the later."""
    keys = {result["name"]: key for key, result in runs[0].items()}
    columns = [c for c in _COLUMNS if any(c in result for result in runs[0].values())]

    def mean(key: str, column: str) -> str:
        if column not in runs[0][key]:
            return "–"
        value = statistics.mean(results[key][column] for results in runs)
        return f"{value:,.0f}" if column in _COUNTS else f"{value:.3f}"

    rival = runs[0]["rival"]["name"]
    return [
        {"Method": f"{name} (the rival)" if name == rival else name}
        | {column.replace("_", " ").capitalize(): mean(key, column) for column in columns}
        for name, key in keys.items()
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks recipes", description=__doc__)
    parser.add_argument("--recipes", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--device", choices=machine.DEVICES, default="cpu")
    parser.add_argument("--quick", action="store_true", help="an offline smoke test")
    parser.add_argument("--out", type=Path, help="a folder for the results")
    args = parser.parse_args(argv)
    folder = args.out or (Path("outputs") if args.quick or args.device != "cpu" else PUBLISHED)
    stored = Store(folder).read("recipes").get("recipes", {})
    for name in args.recipes:
        flags = [f"--device={args.device}", *["--quick"] * args.quick]
        rows = table([run(name, [*flags, f"--seed={seed}"]) for seed in args.seeds])
        stored[name] = {"seeds": args.seeds, "rows": rows}
        print(f"## {name}\n\n{markdown(rows)}\n", flush=True)
        record = {"machine": machine.describe(machine.find_device(args.device)), "recipes": stored}
        publish(folder, "recipes", record, {k: markdown(v["rows"]) for k, v in stored.items()})
