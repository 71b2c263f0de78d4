"""What the probes of a run have found, in bounded memory, and how sure that is."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_af2ba.batches import map_tensors
from torch_af2ba.learning.mixing.gains import Measurement

# When this many periods are full, neighbours are merged. That is still enough for a plot.
_MOST_PERIODS = 128
# Successive probes share most of their direction, so they are not independent. The interval comes
# from the means of this many stretches of the run, which nearly are: the method of batch means.
_STRETCHES = 12
# The chance that any source of a run is called helpful or harmful when none is.
_FALSE_ALARMS = 0.05
# A source's loss is a running mean over its last few probes.
_LOSS_MEMORY = 0.7


class History:
    """The run in periods of equally many probes.

    Attributes:
        steps: The batches that had been trained on when each period ended, and `shares` the shares.
        losses: Each source's recent loss, or NaN before its first probe.
        rows: How many rows of each source the probes have read.
    """

    def __init__(self, initial: Tensor) -> None:
        self.steps: list[int] = []
        self.shares: list[Tensor] = []
        self.losses, self.rows = torch.full_like(initial, math.nan), torch.zeros_like(initial)
        self.trusted_loss, self.probes = math.nan, 0
        # For each period, the sum of each source's effects and the number of them.
        self._sums: list[Tensor] = []
        self._period = 1

    def record(self, found: Measurement, step: int, shares: Tensor) -> None:
        if self.probes == _MOST_PERIODS * self._period:
            self._sums = [a + b for a, b in zip(self._sums[::2], self._sums[1::2], strict=True)]
            self.steps, self.shares = self.steps[1::2], self.shares[1::2]
            self._period *= 2
        if self.probes % self._period == 0:
            self._sums.append(shares.new_zeros(2, len(shares)))
            self.steps.append(step)
            self.shares.append(shares)
        self.steps[-1], self.shares[-1] = step, shares
        self.probes += 1
        sources = found.sources
        self._sums[-1][0, sources] += found.gains.mean() - found.gains
        self._sums[-1][1, sources] += 1
        self.rows[sources] += found.rows
        recent = found.losses.lerp(self.losses[sources], _LOSS_MEMORY)
        self.losses[sources] = torch.where(recent.isnan(), found.losses, recent)
        recent_trusted = found.trusted_loss + _LOSS_MEMORY * (
            self.trusted_loss - found.trusted_loss
        )
        self.trusted_loss = found.trusted_loss if self.probes == 1 else recent_trusted

    def effects(self, distinct_rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's mean effect, and the half-width of intervals that hold for all at once."""
        if not self._sums:
            return torch.full_like(self.rows, math.nan), torch.full_like(self.rows, math.inf)
        stretches = torch.stack(self._sums).tensor_split(min(_STRETCHES, len(self._sums)))
        sums, visits = torch.stack([stretch.sum(0) for stretch in stretches]).unbind(1)
        means, seen = sums.sum(0) / visits.sum(0), (visits > 0).sum(0)
        variances = (sums - visits * means).square().sum(0) / visits.sum(0) ** 2 * seen / (seen - 1)
        # Reading the same rows again says nothing new of where they came from.
        variances *= (self.rows / distinct_rows).clamp(min=1)
        tail = _FALSE_ALARMS / len(means)
        factors = {count: student_quantile(tail, count - 1) for count in set(seen.tolist())}
        widths = variances.sqrt() * means.new_tensor([factors[count] for count in seen.tolist()])
        return means, widths.nan_to_num(math.inf, math.inf)

    def state_dict(self) -> dict[str, Any]:
        return _copied({name.lstrip("_"): value for name, value in vars(self).items()})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(_copied({name: state[name.lstrip("_")] for name in vars(self)}))


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    return map_tensors(state, lambda tensor: tensor.to("cpu", copy=True))


def student_quantile(tail: float, freedom: int) -> float:
    """The t that Student's distribution exceeds in size with this probability.

    With t = sqrt(freedom) * tan(angle), the angle's density is cos(angle) ** (freedom - 1).
    """
    if freedom < 1:
        return math.inf
    # The grid runs inwards from a right angle, and is finest there, where the tail is.
    gaps = torch.logspace(-9, math.log10(math.pi / 2), 20_000, dtype=torch.float64, device="cpu")
    mass = torch.cumulative_trapezoid(gaps.sin() ** (freedom - 1), gaps)
    return math.sqrt(freedom) / math.tan(gaps[torch.searchsorted(mass, tail * mass[-1])])
