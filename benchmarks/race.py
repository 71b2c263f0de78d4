"""Times the peers' best settings and our methods on one task, interleaved, over several seeds."""

from __future__ import annotations

import gc
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from benchmarks.machine import Clock
from benchmarks.memory import peak_bytes
from benchmarks.method import Method, Setting
from benchmarks.problem import Task, Workload
from benchmarks.trial import REACHED, Outcome, run_trial, warm_up

MISSES_TO_DROP = 2
# Enough for an L-BFGS history to fill. Every other method is at its peak by its third step.
_MEMORY_CALLS = 300


def race(
    task: Task,
    settings: dict[Method, Setting],
    workload: Workload,
    targets: Sequence[float],
    clock: Clock,
) -> dict[str, dict[str, Any]]:
    """Every method runs a seed before any runs the next, and each seed has a different first."""
    for method, setting in settings.items():
        warm_up(method, setting, task, workload)
    methods = list(settings)
    runs: dict[Method, list[dict[str, Any]]] = {method: [] for method in methods}
    for seed, target in enumerate(targets):
        first = seed * len(methods) // len(targets)
        for method in methods[first:] + methods[:first]:
            if seed and method.patience > 1:
                continue
            if seed < MISSES_TO_DROP or any(run["status"] == REACHED for run in runs[method]):
                runs[method].append(
                    _run(method, settings[method], task, workload, seed, target, clock)
                )
    return {
        method.name: {
            "title": method.title,
            "setting": settings[method],
            "peak_bytes": _peak(method, settings[method], task, workload, runs[method][0]),
            "runs": runs[method],
        }
        for method in methods
    }


def _run(
    method: Method,
    setting: Setting,
    task: Task,
    workload: Workload,
    seed: int,
    target: float,
    clock: Clock,
) -> dict[str, Any]:
    """The first seed runs on to the end of the budget, for the curve and the final quality."""
    problem, extras = task.build(workload, seed), dict[str, Any]()
    gc.collect()
    outcome = run_trial(
        method,
        setting,
        replace(task, seconds=method.patience * task.seconds),
        problem,
        target=target,
        clock=clock,
        at_target=lambda: extras.update(test_at_target=problem.test()),
        run_on=seed == 0 and method.patience == 1,
    )
    if seed == 0:
        extras.update(test_at_end=problem.test(), curve=outcome.curve)
    return {"seed": seed, **outcome.summary(), **extras}


def _peak(
    method: Method, setting: Setting, task: Task, workload: Workload, run: dict[str, Any]
) -> int:
    """Repeat the start of a run, without its scoring."""
    problem = replace(task.build(workload, 0), score=lambda: 0.0)
    calls = min(run["gradient_calls"], _MEMORY_CALLS) if method.keeps_history else 0
    brief = replace(task, seconds=(4 if calls else 0.5) * task.seconds)

    def has_peaked(so_far: Outcome) -> bool:
        return so_far.gradient_calls >= calls and len(so_far.curve) > 3

    def work() -> None:
        run_trial(method, setting, brief, problem, target=-math.inf, give_up=has_peaked)

    return peak_bytes(workload.device, work)
