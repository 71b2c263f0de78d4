"""One outer step's inner work in the default full-batch method: solve z, then y beside it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_af2ba.errors import NonFiniteError
from torch_af2ba.fullbatch.damping import damping
from torch_af2ba.fullbatch.objectives import (
    LossPoint,
    OneLoss,
    Pairing,
    Penalty,
    PenaltyPoint,
    warm_start,
)
from torch_af2ba.model import Problem
from torch_af2ba.report import Status
from torch_af2ba.solvers.descent import Limits, check_bounded, descend
from torch_af2ba.solvers.interface import InnerSolver, SolverState

# Each solve of y cuts its residual to this share at least, or y would lag behind small moves of x.
FORCED_CUT = 0.25
# y's tolerance over z's. An error in z also moves f's tangent, so z is held tighter.
_Y_SLACK = 3.0
# A solve that leaves this share of its residual may be running down an endless slope.
_NO_PROGRESS = 0.9
# From this norm on, weights may be following a valley, which a ray stays in for so many doublings.
_RUNAWAY_SIZE, _VALLEY_DOUBLINGS = 1e5, 12


class Pair:
    """z and y, which share one solver state. Each solve goes on from the last.

    Attributes:
        upper: The upper loss at z.
        offset: y - z, whose norm is `offset_ratio` times z's.
        correction: To first order, how much f(z) would change if z were solved exactly.
    """

    upper: LossPoint
    y: PenaltyPoint
    offset: Tensor

    def __init__(
        self,
        problem: Problem,
        solver: InnerSolver,
        state: SolverState,
        start: LossPoint,
        tolerance: float,
    ) -> None:
        self._problem, self._solver, self._state = problem, solver, state
        self.z, self._tolerance = start, tolerance
        self.z_steps = self.y_steps = 0
        self.z_status = self.y_status = Status.RUNNING

    def solve_z(self, limits: Limits) -> None:
        lower, start = OneLoss(self._problem, "lower"), self.z
        z, steps, status = descend(self._solver, self._state, lower, start, limits)
        if status is not Status.CONVERGED and z.residual > _NO_PROGRESS * start.residual:
            check_bounded(lower, z, z.weights - start.weights)
            if z.size > _RUNAWAY_SIZE:
                check_bounded(lower, z, z.weights, _VALLEY_DOUBLINGS)
        self.z, self.z_steps, self.z_status = z, self.z_steps + steps, status
        self.upper = OneLoss(self._problem, "upper").evaluate(z.weights)

    def solve_y(self, sigma: float, offset: Tensor, budget: int, tangent: bool) -> None:
        """From z + offset. `tangent` replaces f by its tangent at z."""
        z, pull = self.z, sigma * self.upper.residual
        length = math.sqrt(self._problem.space.dot(offset, offset))
        pairing = Pairing(
            z, damping(z, pull if tangent else 0.0, length), self.upper if tangent else None
        )
        objective = Penalty(self._problem, sigma, pairing)
        start = warm_start(objective, z.weights, offset)
        limits = Limits(min(_Y_SLACK * self._tolerance * pull, FORCED_CUT * start.residual), budget)
        y, steps, self.y_status = descend(self._solver, self._state, objective, start, limits)
        self.y, self.y_steps, self.offset = y, self.y_steps + steps, y.weights - z.weights
        self.sigma, self._tangent = sigma, tangent
        rows = torch.stack([self.offset, z.gradient, y.gradient, y.upper_gradient])
        squared, of_z, of_y, of_upper = self._problem.space.products(self.offset, rows).tolist()
        self.offset_ratio = math.sqrt(squared) / z.size if z.size else math.inf
        self.correction = of_z / sigma
        self._lower_slope_change = of_y - sigma * of_upper

    def curvature_ratio(self) -> float:
        """The curvature of sigma * f over that of g, along y - z. It may cost a pass."""
        if self._lower_slope_change <= 0:
            return 0.0
        at_y = self.y.upper_gradient
        try:
            if self._tangent:
                at_y = OneLoss(self._problem, "upper").evaluate(self.y.weights).gradient
        except NonFiniteError:
            return math.inf
        upper_slope_change = self._problem.space.dot(self.offset, at_y - self.upper.gradient)
        return self.sigma * abs(upper_slope_change) / self._lower_slope_change

    def gradient_noise(self) -> float:
        """The rounding error in g's gradient: the weights' own, times the curvature last met."""
        moves = [move for move in (self.z.move, self.y.move) if move and move.slope_change > 0]
        curvature = max((move.squared_change / move.slope_change for move in moves), default=0.0)
        return self._problem.rounding * curvature * self.z.size

    def next_offset(self) -> Tensor:
        """Where the next solve of y starts: a step further on, if the solver can tell it."""
        ahead = self._solver.predict(self.y, self._state, self._problem.space)
        return self.offset if ahead is None else self.offset + ahead
