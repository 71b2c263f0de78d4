"""How large a share each source may have, so that its rows do not come round too often."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_af2ba.learning.mixing.sources import Source

# Up to about four epochs, repeated text is nearly as good as new text (Muennighoff et al., 2023).
_HARMLESS_REPEATS = 4
# In a longer run, a row may come round this many times as often as it would in the pooled data.
MOST_OVERSAMPLING = 8


def numbers(values: Sequence[float]) -> Tensor:
    """The mixer's own numbers stay on the CPU, so that drawing a batch never waits for a GPU."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")


class Limits:
    """The cap on repeats, as a ceiling on each share.

    Args:
        max_repeats: The user's cap, or None for the default.
        chosen: The starting shares, if the user chose them. The default cap leaves room for them.
    """

    def __init__(self, max_repeats: float | None, chosen: Tensor | None) -> None:
        self.max_repeats, self._chosen = max_repeats, chosen

    def ceilings(self, sources: Sequence[Source], taken: Sequence[int], to_come: int) -> Tensor:
        """What is left of each source's allowance, spread evenly over the rows still to come."""
        sizes, drawn = numbers([source.size or math.inf for source in sources]), numbers(taken)
        allowed = (sizes * (self.max_repeats or _HARMLESS_REPEATS)).floor()
        ceilings = (allowed - drawn).clamp(min=0) / to_come
        if self.max_repeats is None:
            # A stream that has not ended has at least the rows that were drawn from it.
            pooled = sizes / torch.where(sizes.isinf(), drawn, sizes).sum()
            ceilings = ceilings.maximum(MOST_OVERSAMPLING * pooled)
            ceilings = ceilings if self._chosen is None else ceilings.maximum(self._chosen)
        for number, source in enumerate(sources):
            if source.size and not source.can_repeat:
                left = (source.size - taken[number]) / to_come
                ceilings[number] = min(float(ceilings[number]), left)
        return ceilings


def capped(shares: Tensor, ceilings: Tensor) -> Tensor:
    """Cut shares to their ceilings, and give what is over to the others in proportion."""
    full = torch.zeros_like(shares, dtype=torch.bool)
    while (over := (shares > ceilings) & ~full).any():
        full |= over
        spare, others = (1 - ceilings[full].sum()).clamp(min=0), shares[~full].sum()
        shares = torch.where(full, ceilings, shares * (spare / others if others else 0.0))
    return shares
