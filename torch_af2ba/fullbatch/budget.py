"""How many steps the full-batch inner loops get."""

from __future__ import annotations

from typing import NamedTuple

# A decrease below this share of the range that f has covered may be the hypergradient's fault.
_SMALL_DECREASE = 0.004
# The budget then grows by this factor, which leaves it alone after one poor step.
GROWTH = 1.4
# An error from z above this share of what x has done to f is too large to step on.
UNSETTLED = 0.5
# A loop that must reach a tolerance gets this many times the solver's usual cap.
_PATIENCE = 25


class Budget(NamedTuple):
    """Loops are short while f falls fast, since the next step goes on with the same solves."""

    fewest: int
    most: int

    @staticmethod
    def of(usual: tuple[int, int], cap: int | None, to_tolerance: bool) -> Budget:
        """`cap` and `to_tolerance` are the user's."""
        longest = cap or _PATIENCE * usual[1]
        return Budget(longest, longest) if cap or to_tolerance else Budget(*usual)

    def within(self, steps: float) -> float:
        return float(min(max(steps, self.fewest), self.most))

    def after(self, steps: float, decrease: float | None, covered: float) -> float:
        stalling = decrease is not None and decrease <= _SMALL_DECREASE * covered
        return self.within(GROWTH * steps if stalling else steps)
