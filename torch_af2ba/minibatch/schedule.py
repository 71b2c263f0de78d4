"""Which minibatch steps are probes."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

# A probe makes one whole pass and two forward passes, which count a third each. The last third is
# for its sweeps over the weights, and for a third forward pass now and then.
_STEPS_A_PROBE = 2
# A run starts by probing at every step, so that a short one still learns. The mean gap grows by one
# in this many steps, which at the default overhead costs about 17 more probes in all.
_RAMP_STEPS = 10


@dataclass
class Schedule:
    """Every step earns some credit, and a probe costs 1 on average.

    The price is random, or all probes could meet the same source of data that comes in turns.
    """

    overhead: float
    warmup: int
    credit: float = 0.0

    def rate(self, step: int) -> float:
        """The probes that a step earns, at most 1. Steps count from 0."""
        steady = self.overhead / _STEPS_A_PROBE
        ramp = 1 / (1 + (step - self.warmup) // _RAMP_STEPS) if step >= self.warmup else 0.0
        return min(max(steady, ramp), 1.0) if steady else 0.0

    def is_due(self, step: int) -> bool:
        return self.credit + self.rate(step) >= 1

    def advance(self, step: int, probed: bool) -> None:
        """A probe that has had to wait for a trusted batch earns no others meanwhile."""
        rate = self.rate(step)
        self.credit = min(self.credit, 1.0) + rate
        if probed:
            self.credit = max(self.credit - 1, 0.0) % 1 + (1 - rate) * (chance(step) - 0.5)


def chance(step: int, purpose: str = "gap") -> float:
    """A number from 0 to 1 that looks random, is the same on all ranks, and uses no generator."""
    digest = hashlib.blake2b(f"{purpose} {step}".encode(), digest_size=4).digest()
    return int.from_bytes(digest) / 2**32
