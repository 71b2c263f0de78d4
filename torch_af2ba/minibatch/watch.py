"""Warns early of a run that cannot learn."""

from __future__ import annotations

import warnings

from torch_af2ba.model.keys import Keyed
from torch_af2ba.outer.interface import RuleState

# A run this long without one trusted batch has probably forgotten them.
_PATIENCE = 100
# One hypergradient may be zero by chance, as when a batch holds none of the weighted rows.
_IDLE_PROBES = 10
# On the defaults this many probes take about 300 steps, in which a small data set comes round.
REVISIT_PROBES = 40


class Watch:
    def __init__(self) -> None:
        self._idle = 0

    def waited(self, step: int) -> None:
        """No probe has been made yet, for want of a trusted batch."""
        if step == _PATIENCE:
            _warn(
                f"{_PATIENCE} steps have had no trusted batch, so no hyperparameter is being "
                "learned. Pass upper_loader= to the optimizer, or upper_batch= to each call."
            )

    def probed(self, upper_norm: float, hypergradient_norm: float) -> None:
        self._idle = 0 if upper_norm and hypergradient_norm else self._idle + 1
        if self._idle != _IDLE_PROBES:
            return
        cause = (
            "The lower loss does not depend on them and on the weights together. That happens "
            "when its weights are normalised over a batch of one row, or have saturated."
            if upper_norm
            else "The upper loss has no gradient. Check that the trusted rows have labels, and "
            "that these are not all padding (-100)."
        )
        _warn(f"{_IDLE_PROBES} probes in a row learned nothing of the hyperparameters. {cause}")

    def revisits(self, table: Keyed, state: RuleState) -> None:
        if table.is_by_row and "visits" in state and state["visits"].max() == 1:
            _warn(
                f"No probe has met a row of {type(table).__name__} twice. A row's weight is "
                "learned when a probe meets it, and counts from its next epoch on, so a run of "
                "one epoch gains nothing, and one of a few epochs little. Unless many are to "
                "come, use GroupWeights or LossWeightNet, whose weights the rows share."
            )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
