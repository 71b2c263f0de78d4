"""The hypergradient to high accuracy: tight inner solves, extrapolated to sigma = 0."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from torch_af2ba.errors import UnboundedError
from torch_af2ba.fullbatch.objectives import LossPoint, OneLoss, Pairing, Penalty, finite_norm, norm
from torch_af2ba.fullbatch.sigma import measure_scales
from torch_af2ba.fullbatch.transaction import committing
from torch_af2ba.model import Problem
from torch_af2ba.outer.hypergradient import hypergradient
from torch_af2ba.report import Status
from torch_af2ba.solvers.descent import Limits, check_bounded, descend
from torch_af2ba.solvers.interface import SolverState
from torch_af2ba.solvers.lbfgs import LBFGS

# Accuracy is the aim here, so twice the usual history and fifty times the usual cap.
_SOLVER, _MAX_STEPS = LBFGS(history=60), 2000
# Sigma starts at a bias of a fifth, and fourteen cuts of a third take it to float64's limit.
_FIRST_BIAS, _SHRINK, _MAX_LEVELS = 0.2, 3.0, 14
# Higher orders amplify the solves' own error.
_ORDER = 2
# Once the error is below this share, two levels without a gain mean that rounding has taken over.
_USABLE_ERROR, _PATIENCE = 0.1, 2
# Shares of sqrt(eps), the best that a finite difference can do: for y's residual and the error.
_Y_TOLERANCE, _ERROR_TOLERANCE = 0.1, 3.0
_LEAST_ERROR = 1e-6


def accurate_hypergradient(problem: Problem, sigma: float | None) -> list[Tensor]:
    """Leaves the solved z in the model, and no other trace. A given `sigma` is used as it is."""
    start = problem.space.read()
    scales, lower = measure_scales(problem, start), OneLoss(problem, "lower")
    state = _SOLVER.init(problem.space, scales.curvature)
    limits = Limits(problem.rounding * scales.lower.residual, _MAX_STEPS)
    z, _, status = descend(_SOLVER, state, lower, scales.lower, limits)
    if status is not Status.CONVERGED:
        check_bounded(lower, z, z.weights - start)
    path = _Path(problem, state, z)
    if sigma is not None:
        result = path.solve(sigma)
    else:
        first = _FIRST_BIAS * measure_scales(problem, z.weights).unit_sigma
        result = _extrapolate(path, first, problem.rounding)
    if path.capped or status is Status.INNER_CAP:
        warnings.warn(
            f"hypergradient() may be inaccurate: an inner solve took all its {_MAX_STEPS} steps. "
            "Scale the inputs so that the lower problem is better conditioned.",
            stacklevel=3,
        )
    with committing(problem):
        problem.space.load(z.weights)
        problem.passes.rewind()
    return result


class _Path:
    """Solves y for one sigma after another, each from the last."""

    def __init__(self, problem: Problem, state: SolverState, z: LossPoint) -> None:
        self._problem, self._state, self._z = problem, state, z
        self._upper_norm = OneLoss(problem, "upper").evaluate(z.weights).residual
        self._offset_per_sigma = torch.zeros_like(z.weights)
        self.capped = False

    def solve(self, sigma: float) -> list[Tensor]:
        problem, z = self._problem, self._z
        penalty = Penalty(problem, sigma, Pairing(z))
        tolerance = _Y_TOLERANCE * math.sqrt(problem.rounding) * sigma * self._upper_norm
        start = penalty.evaluate(z.weights + sigma * self._offset_per_sigma)
        y, _, status = descend(_SOLVER, self._state, penalty, start, Limits(tolerance, _MAX_STEPS))
        self.capped |= status is Status.INNER_CAP
        self._offset_per_sigma = (y.weights - z.weights) / sigma
        at_y, at_z = y.lower_hyper_grads, z.evaluated.hyper_grads
        h = hypergradient(problem.roles.hyperparams, y.upper_hyper_grads, at_y, at_z, sigma)
        finite_norm(h, y)
        return h


def _extrapolate(path: _Path, sigma: float, rounding: float) -> list[Tensor]:
    """Ridders' method: shrink sigma and cancel the leading bias, until rounding takes over."""
    good_enough = max(_ERROR_TOLERANCE * math.sqrt(rounding), _LEAST_ERROR)
    previous: list[list[Tensor]] = []
    best, best_error, levels_since_best = None, math.inf, 0
    for level in range(_MAX_LEVELS):
        try:
            row = [path.solve(sigma / _SHRINK**level)]
        except UnboundedError:
            if best or level == _MAX_LEVELS - 1:
                raise
            continue  # f is concave, and sigma still lets it outweigh g
        best = best or row[0]
        levels_since_best += 1
        for order, coarser in enumerate(previous[:_ORDER], start=1):
            weight = 1 / (1 - _SHRINK**order)
            row.append([h.lerp(old, weight) for h, old in zip(row[-1], coarser, strict=True)])
            change = norm(torch._foreach_sub(row[-1], coarser))
            error = change / norm(row[-1]) if norm(row[-1]) else float(change > 0)
            if error < best_error:
                best, best_error, levels_since_best = row[-1], error, 0
        previous = row
        if best_error <= good_enough or (
            best_error < _USABLE_ERROR and levels_since_best >= _PATIENCE
        ):
            break
    assert best is not None
    return best
