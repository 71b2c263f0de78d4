"""When a full-batch run is over."""

from __future__ import annotations

from typing import NamedTuple

from torch_af2ba.fullbatch.interface import Measurement
from torch_af2ba.outer.interface import Proposal
from torch_af2ba.report import Status

# One small hypergradient may be chance, and two may straddle a turn.
_STREAK = 3


class Convergence(NamedTuple):
    """`streak` counts the latest moves that were within tolerance."""

    peak_slope: float = 0.0
    streak: int = 0

    def after(self, proposal: Proposal, tol: float) -> Convergence:
        if proposal.slope is None:
            return Convergence(self.peak_slope)
        peak = max(self.peak_slope, proposal.slope)
        small = tol > 0 and (proposal.slope <= tol * peak or proposal.stuck)
        # After one wild hypergradient, all others look small until the moves have caught up.
        return Convergence(peak, self.streak + 1 if small and not proposal.accelerating else 0)

    def status(self, measured: Measurement) -> Status:
        """A small hypergradient is no small error unless z and y were solved."""
        if self.streak >= _STREAK and measured.accurate:
            return Status.CONVERGED
        if self.streak >= _STREAK and measured.status is Status.INNER_STALLED:
            return Status.IMPRECISE
        return measured.status
