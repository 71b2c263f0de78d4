"""Learn dropout, decay, smoothing and augmentation in one run, against searches of twenty runs."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from benchmarks import machine
from benchmarks.publish import publish
from benchmarks.settings import report, rivals
from benchmarks.settings.learned import learn
from benchmarks.settings.runs import start_of
from benchmarks.settings.tasks import STARTS, TASKS
from benchmarks.store import PUBLISHED, Store

_BUILT_IN = ("Digits", "Fashion")
# Single runs are averaged over this many seeds. A search costs twenty runs, so it gets one seed.
_SEEDS = 3


def measure(name: str, args: argparse.Namespace, known: dict[str, Any]) -> dict[str, Any]:
    """The searches do not depend on this package, so their `known` results are used again."""
    task = TASKS[name]._replace(steps=18) if args.quick else TASKS[name]
    splits = task.splits(args.data).to(machine.find_device(args.device))
    starts = {start: start_of(task, splits, index) for index, start in enumerate(STARTS)}
    if not (searched := known.get("searches")):
        searches, trials = rivals.Searches(task, splits, 0), 2 if args.quick else 20
        searched = {search: searches.run(search, trials) for search in rivals.SEARCHES}
    seeds, plain, learned = range(1 if args.quick else _SEEDS), {}, {}
    for start, values in starts.items():
        plain[start] = _mean([rivals.from_the_start(task, splits, values, seed) for seed in seeds])
        runs = [learn(task, splits, values, seed, retrain=start == STARTS[0]) for seed in seeds]
        learned[start] = _mean(runs) | {"losses": [run["loss"] for run in runs]}
    return {"starts": plain, "searches": searched, "held back": task.held_back, "learned": learned}


def _mean(runs: list[Any]) -> Any:
    """The mean of each number in results that have the same nested keys."""
    if isinstance(runs[0], dict):
        return {key: _mean([run[key] for run in runs]) for key in runs[0]}
    return fmean(runs)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks settings", description=__doc__)
    parser.add_argument("--data", type=Path, help="the data folder that docs/results/ describes")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--device", choices=machine.DEVICES, default="cpu")
    parser.add_argument("--quick", action="store_true", help="an offline smoke test")
    parser.add_argument("--afresh", action="store_true", help="run the searches again too")
    parser.add_argument("--out", type=Path, help="a folder for the results")
    args = parser.parse_args(argv)
    if not (args.quick or args.data or all(name.startswith(_BUILT_IN) for name in args.tasks)):
        parser.error("only the digits and Fashion-MNIST run without --data")
    torch.set_num_threads(1)
    folder = args.out or (Path("outputs") if args.quick or args.device != "cpu" else PUBLISHED)
    results = {} if args.quick else Store(folder).read("settings").get("tasks", {})
    for name in args.tasks[:1] if args.quick else args.tasks:
        results[name] = measure(name, args, {} if args.afresh else results.get(name, {}))
        done = {task: results[task] for task in TASKS if "learned" in results.get(task, {})}
        tables = report.tables(done)
        record = {"machine": machine.describe(machine.find_device(args.device)), "tasks": results}
        publish(folder, "settings", record, tables)
    print("\n\n".join(f"## {title}\n\n{table}" for title, table in tables.items()))
    report.plot(done, (report.PLOTS if folder == PUBLISHED else folder) / "settings.png")
