"""The step on a setting. It works on Python numbers, since each setting is one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple


class Memory(NamedTuple):
    """What the rule keeps of one setting.

    Attributes:
        visits: How many hypergradients it has had, and `mean_square` their recent size.
        idle: How many visits have found no effect on the loss.
        pending: How many steps wait for the next move, and `pending_sum` their total.
    """

    visits: int = 0
    mean_square: float = 0.0
    idle: int = 0
    pending: int = 0
    pending_sum: float = 0.0


@dataclass(frozen=True)
class Rule:
    """position -= length * d / sqrt(1 + visits / fading), where d is h over its recent size.

    A setting gets only a few dozen visits in a short run, too few to wait for evidence as the rule
    for tensors does. Its range bounds the harm of a wrong step instead.

    Attributes:
        difference: The loss is compared at this distance on either side. Dropout changes only the
            units whose draws lie between the two rates, so a short distance would be noisy.
        length: The first steps are this long, on a scale where the whole range is 6.
        fading: After this many visits the steps shorten, so that a long run settles.
        window: The size of h is averaged over this many visits.
        clip: One batch counts for at most this many times the usual size.
        haste: A step down from the upper half of the range is longer by this much for each unit
            of position. Too much regularisation wastes the steps that train fastest, whereas too
            little can be made up for later.
        haste_visits: The haste fades over this many visits, or noise would keep a setting low.
    """

    difference: float = 1.0
    length: float = 0.45
    fading: float = 30.0
    window: float = 10.0
    clip: float = 1.5
    haste: float = 2.0
    haste_visits: float = 6.0

    def after(self, memory: Memory, h: float, position: float) -> Memory:
        if not h:
            return memory._replace(idle=memory.idle + 1)
        visits = memory.visits + 1
        mean_square = memory.mean_square + (h * h - memory.mean_square) / min(visits, self.window)
        direction = min(max(h / (math.sqrt(mean_square) or abs(h)), -self.clip), self.clip)
        change = -self.length * direction / math.sqrt(1 + visits / self.fading)
        if change < 0 < position:
            change *= 1 + self.haste * position * math.exp(-visits / self.haste_visits)
        pending = memory.pending + 1, memory.pending_sum + change
        return Memory(visits, mean_square, memory.idle, *pending)
