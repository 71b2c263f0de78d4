"""The loop behind `solve()`: the progress bar, callbacks, when to stop and the best iterate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_af2ba.model import Problem
from torch_af2ba.model.space import cloned, copy_all
from torch_af2ba.report import SolveResult, Status, StepReport

Callback = Callable[[StepReport], Any]

_DEFAULT_STEPS = 100
# Inner loops that are capped this often in a row will not recover.
_IN_A_ROW = 3
_INNER_TROUBLE = (Status.INNER_CAP, Status.INNER_STALLED)
_VERDICTS = (Status.CONVERGED, Status.IMPRECISE)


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


def run(problem: Problem, step: Callable[[], StepReport], how: Run) -> SolveResult:
    if how.restore_best and how.minibatch:
        raise ValueError(
            "restore_best goes by the hypergradient's norm, which on minibatches is mostly "
            "noise. Keep the best weights from a callback that evaluates the model."
        )
    history: list[StepReport] = []
    hyperparams = problem.roles.hyperparams
    best: StepReport | None = None
    kept: tuple[list[Tensor], Tensor] | None = None
    status = Status.FINISHED if how.max_steps == how.planned_steps else Status.MAX_STEPS
    hidden = not (how.progress and problem.ranks.is_first)
    with tqdm(total=how.max_steps, disable=hidden, desc="bilevel", unit="step") as bar:
        for _ in range(how.max_steps):
            x = cloned(hyperparams) if how.restore_best else None
            history.append(report := step())
            if how.minibatch or best is None or _merit(report) < _merit(best):
                best, kept = report, (x, problem.space.read()) if x else None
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
    if status in _VERDICTS:
        # An earlier hypergradient may have been smaller, but only by its error.
        best = history[-1]
    elif kept:
        with torch.no_grad():
            copy_all(hyperparams, kept[0])
            problem.space.load(kept[1])
    return SolveResult(status, best or history[-1], history)


def _reason_to_stop(problem: Problem, history: Sequence[StepReport], how: Run) -> Status | None:
    report = history[-1]
    answers = [_is_true(callback(report)) for callback in how.callbacks]
    if answers and problem.ranks.any(any(answers), problem.space.device):
        return Status.STOPPED
    if report.status in _VERDICTS:
        return report.status
    return Status.INNER_CAP if how.planned_steps and _ends_with(history, Status.INNER_CAP) else None


def _ends_with(history: Sequence[StepReport], status: Status) -> bool:
    return [report.status for report in history[-_IN_A_ROW:]] == [status] * _IN_A_ROW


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
