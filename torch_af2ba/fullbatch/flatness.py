"""Finds out whether g has many minimisers, of which f prefers one: the paper's PŁ case."""

from __future__ import annotations

import torch

from torch_af2ba.fullbatch.pair import Pair
from torch_af2ba.report import Status
from torch_af2ba.solvers.descent import Limits

# Curvature ratios above which f bends too much for its tangent, and above which f rules y.
SUSPECT, UPPER_RULES = 0.3, 1.0
# Six cuts of a tenth take sigma to the limit of float32.
_CUT, _MOST_CUTS = 0.1, 6


def is_flat(pair: Pair, budget: int) -> bool:
    """Solve y well with f itself, and again with less sigma for as long as f rules it.

    Where g curves, y - z shrinks with sigma and the curvature ratio falls. If the ratio rises, y
    lies among g's minimisers, at the one that f prefers, and z belongs there too.
    """
    pair.solve_z(Limits(0.0, budget))
    if pair.z_status is Status.INNER_CAP:
        # Short of a minimum, as a network usually is, every direction may look flat.
        pair.solve_y(pair.sigma, pair.offset, budget, tangent=True)
        return False
    pair.solve_y(pair.sigma, torch.zeros_like(pair.offset), budget, tangent=False)
    ratio = pair.curvature_ratio()
    for _ in range(_MOST_CUTS):
        if ratio <= SUSPECT:
            break
        pair.solve_y(_CUT * pair.sigma, _CUT * pair.offset, budget, tangent=False)
        earlier, ratio = ratio, pair.curvature_ratio()
        if ratio > 2 * max(earlier, UPPER_RULES) and pair.y_status is not Status.INNER_CAP:
            return True
    return False
