"""How the shares move after a probe: exponentiated gradient ascent on the sources' gains."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_af2ba.learning.mixing.gains import Measurement


class ShareRule:
    """log share += step / sqrt(1 + visits / patience) * (gain / rms(gains) - cost * oversampling).

    Attributes:
        step: How far a typical gain moves the logarithm of a share, at first.
        patience: After this many visits to a source, its steps fade as AdaGrad's do.
        cost: The price of drawing a source more often than at the start. Gains are greedy: they
            do not see that rows which come round again teach less.
        floor: No share falls below this part of its start, so a dropped source can come back.
        memory: The size of the gains is a running mean over about ten probes.
        clip: One probe counts for at most this many times the typical gain.
    """

    step, patience, cost, floor, memory, clip = 0.4, 10, 0.04, 0.01, 0.9, 3.0

    def __init__(self, initial: Tensor) -> None:
        self._initial, self._visits = initial, torch.zeros_like(initial)
        self._square, self._probes = 0.0, 0

    def moved(self, shares: Tensor, found: Measurement) -> Tensor:
        sources, gains = found.sources, found.gains - found.gains.mean()
        self._probes += 1
        weight = max(1 / self._probes, 1 - self.memory)
        self._square += weight * (float(gains.square().mean()) - self._square)
        if not self._square:
            return shares
        oversampling = (shares / self._initial).nan_to_num()[sources]
        direction = (gains / self._square**0.5).clamp(-self.clip, self.clip)
        direction -= self.cost * (oversampling - oversampling.mean())
        steps = self.step * (1 + self._visits[sources] / self.patience).rsqrt()
        self._visits[sources] += 1
        shares = shares.clone()
        shares[sources] *= (steps * direction.clamp(-self.clip, self.clip)).exp()
        shares = (shares / shares.sum()).maximum(self.floor * self._initial)
        return shares / shares.sum()

    def state_dict(self) -> dict[str, Any]:
        return {"visits": self._visits.clone(), "square": self._square, "probes": self._probes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._visits = state["visits"].cpu().clone()
        self._square, self._probes = state["square"], state["probes"]
