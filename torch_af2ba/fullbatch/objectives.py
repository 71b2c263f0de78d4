"""The full-batch inner problems, as functions of a flat vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_af2ba.errors import NonFiniteError, non_finite
from torch_af2ba.model import Gradients, Level, Pass, Problem
from torch_af2ba.model.snapshot import Snapshot
from torch_af2ba.solvers.interface import Move, Point


@dataclass(slots=True)
class LossPoint(Point):
    """A point of one loss, with its pass and what that made of the buffers."""

    evaluated: Pass
    buffers: Snapshot


@dataclass(slots=True)
class PenaltyPoint(Point):
    """A point of y's problem, with the gradients of g in x, and of f in x and in the weights."""

    lower_hyper_grads: Gradients
    upper_hyper_grads: Gradients
    upper_gradient: Tensor


class _Objective:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.space = problem, problem.space
        self.evaluations = 0

    @property
    def rounding(self) -> float:
        return self._problem.rounding

    def _pass(self, level: Level, below: Tensor | None = None) -> tuple[Pass, Tensor]:
        """A pass at the model's weights, and its gradient as a vector or as the row below one."""
        one = self._problem.passes.evaluate(level)
        self._problem.passes.average([one])
        gradient = self.space.flatten(one.grads, below)
        if self._problem.checked:
            one.grads = []  # the vector stands for them, and a point may be kept for long
        return one, gradient

    def _measure(self, rows: Tensor, origin: Point | None) -> tuple[float, float, Any]:
        """The residual, the size and the move, from one product."""
        self.evaluations += 1
        if origin is None:
            gram = self.space.gram(rows)
            return math.sqrt(gram[1][1]), math.sqrt(gram[0][0]), None
        change = rows - origin.rows
        gram = self.space.gram(torch.cat([rows, change, origin.rows]))
        step = gram[2]
        move = Move(change, math.sqrt(step[2]), step[5], step[3], gram[3][3])
        return math.sqrt(gram[1][1]), math.sqrt(gram[0][0]), move

    def _failure(self, passes: dict[Level, tuple[Pass, Tensor]]) -> NonFiniteError:
        for level, (one, _) in passes.items():
            if not one.value.isfinite():
                return non_finite(f"The {level} loss")
        for level, (_, gradient) in passes.items():
            if not math.isfinite(self.space.dot(gradient, gradient)):
                return non_finite(f"The gradient of the {level} loss")
        return non_finite("The norm of the inner parameters")


class OneLoss(_Objective):
    """z's problem, or the upper loss alone."""

    copy = "z"

    def __init__(self, problem: Problem, level: Level) -> None:
        super().__init__(problem)
        self._level, self.name = level, f"The {level} loss"

    def evaluate(self, weights: Tensor, origin: Point | None = None) -> LossPoint:
        self.space.load(weights)
        one, rows = self._pass(self._level, below=weights)
        value, gradient = one.value.item(), rows[1]
        residual, size, move = self._measure(rows, origin)
        if not math.isfinite(value + residual + size):
            raise self._failure({self._level: (one, gradient)})
        buffers = self._problem.side_effects.snapshot("buffers")
        return LossPoint(rows, weights, gradient, value, residual, size, move, one, buffers)


class Pairing(NamedTuple):
    """Ties y's problem to a z that is not quite solved.

    The hypergradient divides the error in y - z by sigma. Subtracting <grad g(z), y - z> makes z an
    exact solution at sigma = 0, so y inherits z's error and the two cancel.

    Attributes:
        damping: Adds damping * |y - z|^2 / 2.
        tangent: The upper loss at z, to stand in for f by its tangent. That saves a pass in two.
    """

    z: Point
    damping: float = 0.0
    tangent: LossPoint | None = None


class Penalty(_Objective):
    """y's problem: g + sigma * f."""

    name = "The lower loss plus sigma times the upper loss"
    copy = "y"

    def __init__(self, problem: Problem, sigma: float, pairing: Pairing | None = None) -> None:
        super().__init__(problem)
        self._sigma, self._pairing = sigma, pairing
        self._tangent = pairing.tangent if pairing else None
        if pairing:
            self._linear_term = -pairing.z.gradient
        if self._tangent:
            self._linear_term.add_(self._tangent.gradient, alpha=sigma)

    def evaluate(self, weights: Tensor, origin: Point | None = None) -> PenaltyPoint:
        self.space.load(weights)
        lower, rows = self._pass("lower", below=weights)
        value, gradient = lower.value.item(), rows[1]
        passes: dict[Level, tuple[Pass, Tensor]] = {"lower": (lower, gradient)}
        if self._tangent:
            upper, upper_gradient = self._tangent.evaluated, self._tangent.gradient
        else:
            upper, upper_gradient = self._pass("upper")
            passes = {"upper": (upper, upper_gradient), **passes}
            gradient.add_(upper_gradient, alpha=self._sigma)
            value += self._sigma * upper.value.item()
        if self._pairing:
            offset, damping = weights - self._pairing.z.weights, self._pairing.damping
            mean_slope = self._linear_term.add(offset, alpha=damping / 2)
            gradient.add_(mean_slope).add_(offset, alpha=damping / 2)
            value += self.space.dot(mean_slope, offset)
        residual, size, move = self._measure(rows, origin)
        if not math.isfinite(value + residual + size):
            raise self._failure(passes)
        of_losses = lower.hyper_grads, upper.hyper_grads, upper_gradient
        return PenaltyPoint(rows, weights, gradient, value, residual, size, move, *of_losses)


def both_losses(problem: Problem, weights: Tensor) -> tuple[LossPoint, LossPoint]:
    """The upper and the lower loss. The first time, check that they read what they should."""
    upper, lower = (OneLoss(problem, level).evaluate(weights) for level in ("upper", "lower"))
    if not problem.checked:
        problem.check_reads(upper.evaluated, lower.evaluated)
    return upper, lower


def keep(problem: Problem, weights: Tensor, z: LossPoint) -> None:
    """Leave these weights in the model, with the buffers that the pass at z made."""
    problem.space.load(weights)
    z.buffers.restore()


def norm(tensors: Sequence[Tensor]) -> float:
    """The norm of tensors that every rank holds whole."""
    if len(tensors) == 1:
        return float(torch.linalg.vector_norm(tensors[0]))
    return math.hypot(*torch.stack(torch._foreach_norm(list(tensors))).tolist())


def finite_norm(hypergradient: Sequence[Tensor], y: PenaltyPoint) -> float:
    if not math.isfinite(size := norm(hypergradient)):
        of_upper = [grad.to_dense() for grad in y.upper_hyper_grads if grad is not None]
        level = "upper" if of_upper and not math.isfinite(norm(of_upper)) else "lower"
        raise non_finite(f"The gradient of the {level} loss in the hyperparameters")
    return size
