"""phi and its gradient to high accuracy: tight inner solves, extrapolated to sigma = 0.

While sigma is small, the minimiser y of g + sigma * f moves along a straight line. Two points of
that line give its end at sigma = 0, and z is solved from there. So where g has many minimisers, z
is the one that f prefers, with no test for that case. How far z lies from the end of the line, the
bend, says whether sigma was small enough.
"""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_af2ba.errors import UnboundedError
from torch_af2ba.fullbatch.objectives import (
    LossPoint,
    OneLoss,
    Pairing,
    Penalty,
    PenaltyPoint,
    finite_norm,
)
from torch_af2ba.fullbatch.sigma import CLEAR_ULPS, Scales, measure_scales
from torch_af2ba.fullbatch.transaction import committing
from torch_af2ba.model import Problem
from torch_af2ba.outer.hypergradient import hypergradient
from torch_af2ba.report import Status
from torch_af2ba.solvers.descent import Limits, check_bounded, descend
from torch_af2ba.solvers.interface import Objective, P, Point, SolverState
from torch_af2ba.solvers.lbfgs import LBFGS

# Sigma starts at a bias of a fifth, and twenty cuts to a third span the range of float64.
_FIRST_BIAS, _CUT, _MOST_CUTS = 0.2, 3.0, 20
# The end of the line lies at this multiple of the way from the first y to the second.
_TO_END = _CUT / (_CUT - 1)
# A residual is measured against the pull, which is the gradient of sigma * f. Below the first
# share a capped solve will do. Above the second, rounding leaves no room for a smaller sigma.
_USABLE_RESIDUAL, _DROWNING_RESIDUAL = 0.03, 0.3
# Residuals are magnified by this much to be solved for, which needs few steps and little accuracy.
_MAGNIFICATION = 1e3
# A solve below the level of rounding error either succeeds soon, or wanders.
_POLISHING_STEPS = 30


class Unsolved(Exception):
    """An inner solve reached its cap far from its tolerance."""


class Start(NamedTuple):
    """Where the solves begin: y for this sigma, and the way from there to y for a third of it."""

    sigma: float
    y: Tensor
    spread: Tensor


class Estimate(NamedTuple):
    """phi and its gradient h at one x.

    Attributes:
        noise: How far `value` may be off through rounding.
        doubt: A decrease that h may miss, because rounding or a kink spoiled it, or else 0.
        start: Where to begin for an x nearby.
        is_blind: The residuals exceed the pull, so h has no correct digit.
    """

    value: float
    h: list[Tensor]
    noise: float
    doubt: float
    z: LossPoint
    y: PenaltyPoint
    upper_loss: float
    sigma: float
    start: Start
    is_blind: bool = False


class Accurate:
    """Estimates phi at whatever x the hyperparameters hold. All its solves share one memory.

    With a fixed `sigma`, phi is the penalty function for that sigma.
    """

    # The bend to aim for in float32, and in float64. h is wrong by about its square.
    bends = 0.04, 0.01

    def __init__(self, problem: Problem, solver: LBFGS, max_steps: int, sigma: float | None):
        self._problem, self._solver, self._max_steps = problem, solver, max_steps
        self._fixed_sigma = sigma
        self._scales: Scales | None = None
        self.memory: SolverState = {}
        self.steps = {"z": 0, "y": 0}

    @property
    def _bend(self) -> float:
        """In half precision it grows, or the solves would have to go beyond rounding error."""
        rounding = self._problem.rounding
        return max(self.bends[rounding < torch.finfo(torch.float32).eps], math.sqrt(rounding))

    def start_from(self, weights: Tensor) -> Start:
        """Forget all that was learned, and solve z from these weights."""
        problem, lower = self._problem, OneLoss(self._problem, "lower")
        self._scales = measure_scales(problem, weights)
        self.memory, first = (
            self._solver.init(problem.space, self._scales.curvature),
            self._scales.lower,
        )
        z = self._solve(lower, first, self._bend * first.residual)
        if z.residual > self._floor(z):
            check_bounded(lower, z, z.weights - weights)
        self._scales = measure_scales(problem, z.weights)
        return Start(_FIRST_BIAS * self._scales.unit_sigma, z.weights, torch.zeros_like(weights))

    def estimate(self, start: Start) -> Estimate:
        if self._fixed_sigma:
            return self._penalty_function(self._fixed_sigma, start.y)
        sigma, coarse = self._first_y(start)
        spread = start.spread
        for cuts_left in reversed(range(_MOST_CUTS)):
            fine = self._solve_y(sigma / _CUT, coarse.weights + spread)
            line = self._follow(sigma, coarse, fine)
            if line.bend <= self._bend or line.is_drowned or not cuts_left:
                break
            sigma, coarse = sigma / _CUT, fine
            spread = (line.z.weights - fine.weights) / _TO_END
        z, upper = line.z, line.upper
        pairs = zip(self._h(z, coarse, sigma), self._h(z, fine, sigma / _CUT), strict=True)
        h, error = self._refined([a.lerp(b, _TO_END) for a, b in pairs], line, sigma, coarse, fine)
        following = Start(sigma, coarse.weights, fine.weights - coarse.weights)
        if line.may_grow and _CUT * sigma <= _FIRST_BIAS * self._scales_at(z).unit_sigma:
            y = z.weights.lerp(coarse.weights, _CUT)
            following = Start(_CUT * sigma, y, _CUT * following.spread)
        value, doubt = upper.value + line.correction, line.doubt
        if error > _DROWNING_RESIDUAL:
            # h says nothing, so f might yet fall by as much as a free step of the weights gains.
            scales = self._scales_at(z)
            doubt += upper.residual**2 / (2 * scales.curvature / scales.unit_sigma)
        noise = 4 * self._problem.rounding * abs(value) + abs(line.correction)
        return Estimate(value, h, noise, doubt, z, fine, upper.value, sigma, following, error > 1)

    def _penalty_function(self, sigma: float, weights: Tensor) -> Estimate:
        y, lower = self._solve_y(sigma, weights), OneLoss(self._problem, "lower")
        z = self._solve(lower, lower.evaluate(y.weights), self._pull(sigma, y))
        upper = OneLoss(self._problem, "upper").evaluate(z.weights)
        value, noise = (
            (y.value - z.value) / sigma,
            4 * self._problem.rounding * abs(y.value) / sigma,
        )
        following = Start(sigma, y.weights, torch.zeros_like(weights))
        h = self._h(z, y, sigma)
        return Estimate(value, h, noise, 0.0, z, y, upper.value, sigma, following)

    def _first_y(self, start: Start) -> tuple[float, PenaltyPoint]:
        """Where f is concave, sigma must first fall until g outweighs it."""
        for sigma in (start.sigma / _CUT**cuts for cuts in range(_MOST_CUTS // 2)):
            try:
                return sigma, self._solve_y(sigma, start.y)
            except UnboundedError as error:
                failure = error
        raise failure

    def _follow(self, sigma: float, coarse: PenaltyPoint, fine: PenaltyPoint) -> _Line:
        """Solve z from the end of the line, and measure the bend."""
        problem, lower = self._problem, OneLoss(self._problem, "lower")
        end = lower.evaluate(coarse.weights.lerp(fine.weights, _TO_END))
        z, rival = self._solve_z(end, self._pull(sigma / _CUT, fine), coarse)
        upper = OneLoss(problem, "upper").evaluate(z.weights)
        ways = [end.weights - z.weights, fine.weights - z.weights, coarse.weights - end.weights]
        slopes = [upper.gradient, end.gradient - z.gradient, z.gradient]
        miss, offset, line, *_ = problem.space.gram(torch.stack(ways + slopes))
        # The miss is weighed by f's slope and by g's curvature, since weights have no common unit.
        # Neither sees a miss along g's minimisers, which does no harm.
        fall = abs(line[3]) or math.inf
        bend = _TO_END * max(abs(miss[3]) / fall, math.sqrt(abs(miss[4]) / (sigma * fall)))
        clear = CLEAR_ULPS * problem.rounding * z.size
        is_short = math.sqrt(offset[1]) <= clear
        noise = max(z.residual, fine.residual) / (sigma / _CUT * upper.residual or math.inf)
        is_wrong = bend > math.sqrt(self._bend) and math.sqrt(miss[0]) > clear
        return _Line(
            z=z,
            upper=upper,
            bend=bend,
            noise=noise,
            is_drowned=is_short or noise > _DROWNING_RESIDUAL,
            may_grow=2 * _CUT * bend < self._bend or _CUT * math.sqrt(offset[1]) <= clear,
            correction=offset[5] * _CUT / sigma,
            doubt=abs(miss[3]) * is_wrong + (0.0 if rival is None else abs(rival - upper.value)),
        )

    def _refined(
        self, h: list[Tensor], line: _Line, sigma: float, coarse: PenaltyPoint, fine: PenaltyPoint
    ) -> tuple[list[Tensor], float]:
        """Iterative refinement: take out of h what the residuals of the three solves put in.

        They call for a move that is too short to represent, so a magnified one is solved for.
        Also returns the share of the pull that the residuals still make up.
        """
        z, problem = line.z, self._problem
        if line.noise <= 2 * self._bend**2:
            return h, line.noise
        residual = (coarse.gradient - z.gradient).lerp(_CUT * (fine.gradient - z.gradient), _TO_END)
        pairing = Pairing(z, tangent=replace(line.upper, gradient=residual))
        objective, memory = (
            Penalty(problem, _MAGNIFICATION, pairing),
            self._solver.resume(self.memory),
        )
        try:
            first = objective.evaluate(z.weights)
            limits = Limits(_USABLE_RESIDUAL * first.residual, _POLISHING_STEPS)
            y = descend(self._solver, memory, objective, first, limits).point
        except FloatingPointError:  # The residual has a part along g's minimisers.
            return h, line.noise
        if y.residual >= first.residual / 2:
            return h, line.noise
        y = replace(y, upper_hyper_grads=[None] * len(h))
        h = list(torch._foreach_add(h, self._h(z, y, _MAGNIFICATION * sigma)))
        return h, line.noise * y.residual / first.residual

    def _h(self, z: LossPoint, y: PenaltyPoint, sigma: float) -> list[Tensor]:
        terms = y.upper_hyper_grads, y.lower_hyper_grads, z.evaluated.hyper_grads
        h = [t.to_dense() for t in hypergradient(self._problem.roles.hyperparams, *terms, sigma)]
        finite_norm(h, y)
        return h

    def _scales_at(self, z: Point) -> Scales:
        """They are measured once, since they change slowly and only set bounds."""
        self._scales = self._scales or measure_scales(self._problem, z.weights)
        return self._scales

    def _pull(self, sigma: float, y: PenaltyPoint) -> float:
        return sigma * math.sqrt(self._problem.space.dot(y.upper_gradient, y.upper_gradient))

    def _solve_y(self, sigma: float, weights: Tensor) -> PenaltyPoint:
        """The tolerance follows the pull, which may fall during the solve."""
        objective = Penalty(self._problem, sigma)
        y, pull = objective.evaluate(weights), math.inf
        while _CUT * (now := self._pull(sigma, y)) < pull:
            y, pull = self._polish(objective, self._solve(objective, y, now), now), now
        return y

    def _solve_z(
        self, end: LossPoint, pull: float, y: PenaltyPoint
    ) -> tuple[LossPoint, float | None]:
        """z, and f at another that rounding leaves as likely, if there is one.

        A slope as small as rounding error that leads far away is probably a flat direction of g,
        tilted by rounding. z then stays, and the solver forgets what it saw on the way.
        """
        problem, lower, kept = self._problem, OneLoss(self._problem, "lower"), self.memory
        self.memory, far = self._solver.resume(kept), None
        try:
            near = self._solve(lower, end, pull)
            with suppress(UnboundedError):
                far = self._polish(lower, near, pull)
        finally:
            self.memory = kept
        if far is None:
            return near, None
        ways = problem.space.gram(
            torch.stack([far.weights - near.weights, y.weights - end.weights])
        )
        if ways[0][0] <= max(_CUT**2 * ways[1][1], problem.rounding * near.size**2):
            return far, None
        return near, OneLoss(problem, "upper").evaluate(far.weights).value

    def _tolerance(self, pull: float) -> float:
        return self._bend**2 / 4 * pull

    def _floor(self, z: Point) -> float:
        """A residual that rounding alone may cause."""
        return 4 * self._problem.rounding * self._scales_at(z).curvature * z.size

    def _solve(self, objective: Objective[P], point: P, pull: float) -> P:
        """As far as the tolerance, or the level of rounding error if that comes first."""
        limits = Limits(max(self._tolerance(pull), self._floor(point)), self._max_steps)
        point, steps, status = descend(self._solver, self.memory, objective, point, limits)
        self.steps[objective.copy] += steps
        if status is Status.INNER_CAP and point.residual > _USABLE_RESIDUAL * pull:
            self.give_up()
        return point

    def _polish(self, objective: Objective[P], point: P, pull: float) -> P:
        """A little further, since the level of rounding error is only an upper bound."""
        limits = Limits(self._tolerance(pull), min(_POLISHING_STEPS, self._max_steps))
        point, steps, _ = descend(self._solver, self.memory, objective, point, limits)
        self.steps[objective.copy] += steps
        return point

    def give_up(self) -> None:
        raise Unsolved


class _Line(NamedTuple):
    """What lies at the end of the line through two values of y.

    Attributes:
        noise: The larger residual over the pull.
        is_drowned: A smaller sigma would be lost in rounding.
        correction: To first order, how much f(z) would change if z were solved exactly.
    """

    z: LossPoint
    upper: LossPoint
    bend: float
    noise: float
    is_drowned: bool
    may_grow: bool
    correction: float
    doubt: float


class _Persistent(Accurate):
    """Aims for more digits, and goes on from a solve that has reached its cap."""

    bends, is_capped = (0.015, 0.001), False

    def give_up(self) -> None:
        self.is_capped = True


def accurate_hypergradient(problem: Problem, sigma: float | None) -> list[Tensor]:
    """Leaves the solved z in the model, and no other trace. A given `sigma` is used as it is."""
    # Accuracy is the aim here, so twice the usual history and fifty times the usual cap.
    accurate = _Persistent(problem, LBFGS(history=60), 2000, sigma)
    estimate = accurate.estimate(accurate.start_from(problem.space.read()))
    # At f's own minimum h is all rounding error, but then it is rightly near 0.
    if accurate.is_capped or estimate.doubt > math.sqrt(problem.rounding) * max(
        abs(estimate.value), problem.rounding
    ):
        cause = "an inner solve took all its steps" if accurate.is_capped else "rounding hides it"
        warnings.warn(
            f"hypergradient() may be inaccurate: {cause}. Use float64, or scale the inputs so "
            "that the lower problem is better conditioned.",
            stacklevel=3,
        )
    with committing(problem):
        problem.space.load(estimate.z.weights)
        problem.passes.rewind()
    return estimate.h
