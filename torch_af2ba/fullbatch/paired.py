"""The default for deterministic losses: y rides with z, and sigma and the budget are measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torch_af2ba.fullbatch import budget, flatness
from torch_af2ba.fullbatch.interface import Advance, AtY, AtZ, InnerRule, Measurement
from torch_af2ba.fullbatch.objectives import OneLoss, finite_norm, keep
from torch_af2ba.fullbatch.pair import Pair
from torch_af2ba.fullbatch.sigma import Ratios, measure_scales, sigma_factor, target_bias
from torch_af2ba.fullbatch.transaction import is_repeatable
from torch_af2ba.model import Problem
from torch_af2ba.report import Status
from torch_af2ba.solvers.descent import Limits
from torch_af2ba.solvers.interface import InnerSolver, SolverState

# A solve stops at this share of its first residual, which is well below sigma's bias.
DEFAULT_TOLERANCE = 0.003
# The curvature ratio costs a pass, and changes slowly.
MEASURE_EVERY = 6
# z's residual must also fall below this many tolerances of the pull that holds y away from it.
PULL_TOLERANCE = 10.0
# The solver starts with no memory, so the first step gets this many budgets.
FIRST_BUDGET = 2
# As z trains, g may flatten so fast that y - z exceeds this many times its target within a step.
MOST_EXCESS = 2.0
# f's tangent at z stands in for f, unless f has to choose among g's minimisers or sigma is fixed.
USES_TANGENT = True
# Residuals below this share of that pull leave h a correct digit.
_ACCURATE = 0.1
# The pull vanishes at f's own minimum, so it counts as at least this share of its peak.
_LEAST_PULL = 0.01


@dataclass
class PairedState:
    """y is kept as its offset from z, so weights that the user loads or edits carry y along.

    Attributes:
        merit: The last upper loss, corrected for the error in z.
        lowest: The least upper loss so far, and `highest` the greatest.
        slope: The last norm of f's gradient in the weights, and `peak_slope` the greatest.
        flat: Whether g has been found to have many minimisers, of which f prefers one.
        next_look: The first step that may test for that again, since the test is costly.
    """

    offset: Tensor
    solver: SolverState
    budget: float
    sigma: float = 0.0
    steps: int = 0
    merit: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf
    slope: float = 0.0
    peak_slope: float = 0.0
    flat: bool = False
    next_look: int = 0


@dataclass(frozen=True)
class Paired(InnerRule[PairedState]):
    """`sigma` and `tolerance` are the user's, if there are any."""

    name = "full_batch"

    solver: InnerSolver
    budget: budget.Budget
    sigma: float | None
    tolerance: float | None

    def init(self, problem: Problem) -> PairedState:
        return PairedState(problem.space.zeros(), {}, self.budget.fewest)

    def advance(self, problem: Problem, state: PairedState, predicted: float) -> Advance:
        pair = self._start(problem, state)
        self._solve(problem, pair, state, predicted or math.inf)
        if not problem.checked:
            problem.check_reads(pair.upper.evaluated, pair.z.evaluated)
        slid = False if self.sigma else self._tune_sigma(problem, pair, state)
        if self.sigma:
            state.offset = pair.next_offset()
        z, y = pair.z, pair.y
        keep(problem, y.weights if slid else z.weights, z)
        accurate, status = self._judge(pair, state)
        decrease = self._take_stock(problem, pair, state)
        return Advance(
            AtZ(z.evaluated.hyper_grads),
            AtY(y.lower_hyper_grads, y.upper_hyper_grads, pair.sigma),
            lambda h: Measurement(
                upper_loss=pair.upper.value,
                lower_loss=z.value,
                hypergradient_norm=finite_norm(h, y),
                sigma=pair.sigma,
                z_steps=pair.z_steps,
                y_steps=pair.y_steps,
                z_residual=z.residual,
                y_residual=y.residual,
                status=status,
                decrease=decrease,
                upper_error=abs(pair.correction),
                accurate=accurate and not slid,
            ),
        )

    def _start(self, problem: Problem, state: PairedState) -> Pair:
        z = problem.space.read()
        if not state.steps:
            curvature, unit_sigma, start = measure_scales(problem, z)
            state.solver = self.solver.init(problem.space, curvature)
            state.sigma = self._target(problem, state) * unit_sigma
        else:
            state.solver = self.solver.resume(state.solver)
            start = OneLoss(problem, "lower").evaluate(z)
        state.sigma = self.sigma or state.sigma
        return Pair(problem, self.solver, state.solver, start, self.tolerance or DEFAULT_TOLERANCE)

    def _solve(self, problem: Problem, pair: Pair, state: PairedState, predicted: float) -> None:
        """Go on while the error in z could change f as much as x has, or sigma is too large."""
        share = self.tolerance or DEFAULT_TOLERANCE
        tolerance = share * pair.z.residual
        if state.steps:
            # Where g is badly conditioned, only the pull on y says what a small residual is.
            tolerance = min(tolerance, PULL_TOLERANCE * share * state.sigma * self._slope(state))
        offset, tangent = state.offset, not (self.sigma or state.flat) and USES_TANGENT
        steps = int(self.budget.within(state.budget * (1 if state.steps else FIRST_BUDGET)))
        while steps > 0:
            pair.solve_z(Limits(tolerance, steps))
            pair.solve_y(state.sigma, offset, self.budget.most if state.flat else steps, tangent)
            covered = max(state.highest, pair.upper.value) - min(state.lowest, pair.upper.value)
            settled = abs(pair.correction) <= budget.UNSETTLED * min(covered, predicted)
            # The second step tests for many minimisers, and needs a long offset to see them.
            excess = pair.offset_ratio / self._target(problem, state) if state.steps > 1 else 1.0
            cut = excess if tangent and MOST_EXCESS < excess < math.inf else 1.0
            if not state.steps or pair.z_status is not Status.INNER_CAP or (settled and cut == 1):
                return
            state.sigma, offset = state.sigma / cut, pair.offset / cut
            steps = min(2 * steps, self.budget.most - pair.z_steps)

    def _tune_sigma(self, problem: Problem, pair: Pair, state: PairedState) -> bool:
        """Set the next sigma and offset. Returns whether y has slid to another minimiser of g."""
        due = state.flat or state.steps % MEASURE_EVERY == 1 % MEASURE_EVERY
        ratio = pair.curvature_ratio() if due else 0.0
        if ratio > flatness.SUSPECT and not state.flat and state.steps >= state.next_look:
            state.flat = flatness.is_flat(pair, self.budget.most)
            state.next_look, ratio = 2 * state.steps + 1, pair.curvature_ratio()
        if state.flat and ratio > flatness.UPPER_RULES:
            state.sigma, state.offset = pair.sigma, torch.zeros_like(pair.offset)
            return True
        pull = pair.sigma * pair.upper.residual
        ratios = Ratios(ratio, pair.offset_ratio, pair.gradient_noise() / pull if pull else 0.0)
        factor = sigma_factor(self._target(problem, state), ratios, problem.rounding, state.flat)
        state.sigma, state.offset = factor * pair.sigma, factor * pair.next_offset()
        return False

    def _target(self, problem: Problem, state: PairedState) -> float:
        return target_bias(state.budget / self.solver.step_budgets[0], problem.rounding)

    def _slope(self, state: PairedState) -> float:
        return max(state.slope, _LEAST_PULL * state.peak_slope)

    def _judge(self, pair: Pair, state: PairedState) -> tuple[bool, Status]:
        """Whether the solves are accurate, and if not, what stopped them."""
        state.slope = pair.upper.residual
        state.peak_slope = max(state.peak_slope, state.slope)
        allowed = _ACCURATE * pair.sigma * self._slope(state)
        accurate = max(pair.z.residual, pair.y.residual) <= allowed
        endings = pair.z_status, pair.y_status
        if Status.INNER_STALLED in endings and Status.INNER_CAP not in endings and not accurate:
            return False, Status.INNER_STALLED
        capped = Status.INNER_CAP in endings and state.budget >= self.budget.most
        return accurate, Status.INNER_CAP if capped else Status.RUNNING

    def _take_stock(self, problem: Problem, pair: Pair, state: PairedState) -> float | None:
        """Count the step and set the next budget. Returns the decrease, if it can be known."""
        upper_loss = pair.upper.value
        merit = upper_loss + pair.correction
        decrease = state.merit - merit if is_repeatable(problem) and state.steps else None
        state.budget = self.budget.after(state.budget, decrease, state.highest - state.lowest)
        state.lowest, state.highest = min(state.lowest, upper_loss), max(state.highest, upper_loss)
        state.merit, state.steps = merit, state.steps + 1
        return decrease

    def save(self, problem: Problem, state: PairedState) -> dict[str, Any]:
        space = problem.space
        solver = state.solver if state.steps else self.solver.init(space, 1.0)
        vectors = {"offset": space.export(state.offset), "solver": self.solver.save(solver, space)}
        return vars(state) | vectors

    def load(self, problem: Problem, saved: dict[str, Any]) -> PairedState:
        state = PairedState(**{field.name: saved[field.name] for field in fields(PairedState)})
        state.offset = problem.space.restore(saved["offset"])
        state.solver = self.solver.load(saved["solver"], problem.space)
        state.budget = self.budget.within(saved["budget"])
        return state
