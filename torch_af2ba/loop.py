"""The loop behind `solve()`: the progress bar, callbacks, when to stop and the best iterate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence, Sized
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_af2ba.model import Problem
from torch_af2ba.model.space import copy_all
from torch_af2ba.report import SolveResult, Status, StepReport

Callback = Callable[[StepReport], Any]

_DEFAULT_STEPS = 100
# Inner loops that are capped or stall this often in a row will not recover.
_IN_A_ROW = 3
_INNER_TROUBLE = (Status.INNER_CAP, Status.INNER_STALLED)


class Run(NamedTuple):
    """See `BilevelOptimizer.solve`.

    Attributes:
        planned_steps: Set for the published methods.
        minibatch: The steps are those of a minibatch run.
    """

    max_steps: int
    planned_steps: int | None
    minibatch: bool
    progress: bool
    callbacks: Sequence[Callback]
    restore_best: bool


class _Best:
    """The step with the least score, and its x and z if they are wanted."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._score = problem, math.inf
        self._kept: tuple[list[Tensor], Tensor] | None = None
        self.report: StepReport | None = None

    def offer(self, report: StepReport, score: float, x: list[Tensor] | None) -> None:
        if self.report is None or score < self._score:
            self.report, self._score = report, score
            self._kept = (x, self._problem.space.read()) if x else None

    @torch.no_grad()
    def restore(self) -> None:
        if self._kept:
            copy_all(self._problem.roles.hyperparams, self._kept[0])
            self._problem.space.load(self._kept[1])


def run(problem: Problem, step: Callable[[], tuple[StepReport, float]], how: Run) -> SolveResult:
    """`step` returns a report, and how far its upper loss may be from the exact one."""
    if how.restore_best and how.minibatch:
        raise ValueError(
            "restore_best goes by the hypergradient's norm, which on minibatches is mostly "
            "noise. Keep the best weights from a callback that evaluates the model."
        )
    history: list[StepReport] = []
    flattest, lowest = _Best(problem), _Best(problem)
    status = Status.FINISHED if how.max_steps == how.planned_steps else Status.MAX_STEPS
    hidden = not (how.progress and problem.ranks.is_first)
    with tqdm(total=how.max_steps, disable=hidden, desc="bilevel", unit="step") as bar:
        for _ in range(how.max_steps):
            x = None if how.minibatch else [t.detach().clone() for t in problem.roles.hyperparams]
            report, error = step()
            # Where z lags behind x, an upper loss may be low by luck, so a jump counts as error.
            error += abs(report.upper_loss - history[-1].upper_loss) if history else 0.0
            history.append(report)
            flattest.offer(report, _merit(report), x if how.restore_best else None)
            lowest.offer(report, report.upper_loss + error, None if how.planned_steps else x)
            if not hidden:
                bar.set_postfix(upper=report.upper_loss, lower=report.lower_loss, refresh=False)
                bar.update()
            if reason := _reason_to_stop(problem, history, how):
                status = reason
                break
    if how.planned_steps and status is not Status.STOPPED:
        # The theorem needs every inner loop to reach its tolerance.
        seen = {report.status for report in history}
        status = next((trouble for trouble in _INNER_TROUBLE if trouble in seen), status)
    elif status is Status.MAX_STEPS and _keeps_stalling(history):
        status = Status.IMPRECISE
    best = lowest if status is Status.IMPRECISE else flattest
    best.restore()
    return SolveResult(
        status, history[-1] if how.minibatch else best.report or history[-1], history
    )


def _reason_to_stop(problem: Problem, history: Sequence[StepReport], how: Run) -> Status | None:
    report = history[-1]
    answers = [_is_true(callback(report)) for callback in how.callbacks]
    if answers and problem.ranks.any(any(answers), problem.space.device):
        return Status.STOPPED
    if report.status in (Status.CONVERGED, Status.IMPRECISE):
        return report.status
    return Status.INNER_CAP if how.planned_steps and _ends_with(history, Status.INNER_CAP) else None


def _ends_with(history: Sequence[StepReport], status: Status) -> bool:
    return [report.status for report in history[-_IN_A_ROW:]] == [status] * _IN_A_ROW


def _keeps_stalling(history: Sequence[StepReport]) -> bool:
    """At the limit of precision a solve may stall or run to its cap, as chance has it."""
    endings = takewhile(_INNER_TROUBLE.__contains__, (one.status for one in reversed(history)))
    return list(endings).count(Status.INNER_STALLED) >= _IN_A_ROW


def _is_true(answer: Any) -> bool:
    """Only a boolean stops a run, so that a callback may end by returning whatever it logged."""
    return (answer is True or "bool" in str(getattr(answer, "dtype", ""))) and bool(answer)


def _merit(report: StepReport) -> float:
    skipped = report.status in (Status.WARMUP, Status.OVERFLOW)
    return math.inf if skipped else report.hypergradient_norm


def one_pass(loader: Iterable[Any] | None, accumulate: int, problem: Problem) -> int:
    """Steps in one pass over the longest of the ranks' loaders."""
    try:
        length = len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over an iterable data set
        length = None
    if length is None:
        return _DEFAULT_STEPS
    return max(1, math.ceil(problem.ranks.largest(length, problem.space.device) / accumulate))
