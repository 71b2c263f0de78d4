"""One run of a task: with fixed settings, or learning them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.quality.tasks import batches
from benchmarks.settings.data import Rows, Splits
from benchmarks.settings.tasks import Learner, Task

# A run is judged on the validation rows this often, for early stopping and for Hyperband.
CHECKS = 9
Values = Mapping[str, float]


class Score(NamedTuple):
    loss: float
    accuracy: float


@torch.no_grad()
def logits_of(model: nn.Module, rows: Rows) -> Tensor:
    model.eval()
    logits = torch.cat([model(part) for part in rows[0].split(256)])
    model.train()
    return logits


def score(logits: Tensor, rows: Rows) -> Score:
    labels = rows[1].flatten()
    accuracy = (logits.argmax(1) == labels).float().mean().item()
    return Score(F.cross_entropy(logits, labels).item(), accuracy)


class Run:
    """The seed fixes the first weights and the batches. `seconds` is the CPU time of training."""

    def __init__(self, task: Task, splits: Splits, values: Values, seed: int) -> None:
        torch.manual_seed(seed)
        np.random.seed(seed)
        self._task, self.splits, self.seed, self.seconds = task, splits, seed, 0.0
        self.learner: Learner = task.learner(splits)
        self.model = self.learner.lower.to(splits.train[0].device).model
        for name, knob in self.learner.knobs.items():
            for owner in knob.owners:
                for table in getattr(owner, "param_groups", [owner]):
                    (table if isinstance(table, dict) else vars(table))[knob.name] = values[name]

    def stages(self, probe: Callable[[Any], Any] | None = None) -> Iterator[int]:
        """Train under a cosine schedule, and pause `CHECKS` times. Yields the steps so far."""
        (lower, optimizer, _), steps = self.learner, self._task.steps
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        stream = batches(self.splits.train, self.seed, self._task.batch_size)
        for check in range(CHECKS):
            started, stop = time.process_time(), (check + 1) * steps // CHECKS
            for _ in range(check * steps // CHECKS, stop):
                batch = next(stream)
                if probe:
                    probe(batch)
                optimizer.zero_grad()
                lower(batch).backward()
                optimizer.step()
                schedule.step()
            self.seconds += time.process_time() - started
            yield stop

    def score(self, rows: Rows) -> Score:
        return score(logits_of(self.model, rows), rows)

    def finish(self, probe: Callable[[Any], Any] | None = None) -> Score:
        for _ in self.stages(probe):
            pass
        return self.score(self.splits.test)


def start_of(task: Task, splits: Splits, start: int) -> dict[str, float]:
    return {name: knob.starts[start] for name, knob in task.learner(splits).knobs.items()}
