"""Makes a full-batch step all or nothing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torch_af2ba.errors import non_finite
from torch_af2ba.model import Batches, Problem
from torch_af2ba.model.precision import full_float32


@contextmanager
def transaction(problem: Problem, batches: Batches) -> Iterator[None]:
    """Lends the model to the solvers. All is put back unless the block ends by `committing`."""
    problem.roles.check_trainable(may_freeze=False)
    with (
        problem.leaving_no_trace(batches, "changing") as passes,
        full_float32(problem.space.device),
    ):
        passes.borrow_weights()
        yield


@contextmanager
def committing(problem: Problem) -> Iterator[None]:
    passes = problem.passes
    # A line search takes NaN for a step too long, and may have gone on without it.
    if problem.ranks.any(bool(passes.failure), problem.space.device):
        raise non_finite("A loss on another rank")
    with passes.keeping():
        passes.draws.advance()
        yield


def is_repeatable(problem: Problem) -> bool:
    """Whether the losses have no batch and drew nothing random. Ask after both have run."""
    varies = problem.passes.draws.used or problem.passes.batches.given
    return not problem.ranks.any(varies, problem.space.device)
