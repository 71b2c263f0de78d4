"""A run that learns its settings, and a plain run with the constants that it recommends."""

from __future__ import annotations

from typing import Any

from benchmarks.quality.tasks import batches
from benchmarks.settings.data import Splits
from benchmarks.settings.runs import Run, Values
from benchmarks.settings.tasks import Task, Training
from torch_af2ba import BilevelOptimizer, Setting


def tuned(task: Task, run: Run) -> BilevelOptimizer:
    lower, inner, knobs = run.learner
    settings = [Setting(k.owners, k.name, k.low, k.high, log=k.log) for k in knobs.values()]
    loader = batches(run.splits.validation, run.seed, task.batch_size)
    return BilevelOptimizer(Judging(run.model), lower, settings, inner=inner, upper_loader=loader)


class Judging(Training):
    """The upper loss: plain cross-entropy."""

    def forward(self, batch: Any) -> Any:
        return self._loss(self.model(batch[0]), batch[1])


def learn(task: Task, splits: Splits, start: Values, seed: int, retrain: bool) -> dict[str, Any]:
    """`retrain` adds the plain run, which is also what the time is compared with."""
    run = Run(task, splits, start, seed)
    optimizer = tuned(task, run)
    result: dict[str, Any] = run.finish(optimizer.probe)._asdict()
    constants = dict(zip(start, optimizer.report().recommended.values(), strict=True))
    result["constants"] = constants
    if retrain:
        plain = Run(task, splits, constants, seed)
        result["retrained"] = plain.finish()._asdict()
        result["time"] = run.seconds / plain.seconds
    return result
