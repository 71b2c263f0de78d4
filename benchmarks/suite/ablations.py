"""How to switch off each heuristic of the full-batch default. This alone reaches inside it."""

import math
from typing import Any

# The attribute, under torch_af2ba, and the value that turns it off.
SWITCHES: dict[str, tuple[str, Any]] = {
    "f's tangent stands in for f": ("fullbatch.paired.USES_TANGENT", False),
    "y starts a step ahead": ("solvers.lbfgs.LBFGS.predict", lambda *_: None),
    "y's residual is always cut": ("fullbatch.pair.FORCED_CUT", math.inf),
    "z's tolerance follows the pull on y": ("fullbatch.paired.PULL_TOLERANCE", math.inf),
    "A longer first solve": ("fullbatch.paired.FIRST_BUDGET", 1),
    "The budget grows when f stalls": ("fullbatch.budget.GROWTH", 1.0),
    "Solves go on until z is settled": ("fullbatch.budget.UNSETTLED", math.inf),
    "y is solved again if sigma is far too large": ("fullbatch.paired.MOST_EXCESS", math.inf),
    "A long history for few weights": ("solvers.lbfgs.LONG_HISTORY", 30),
    "Damping for the tangent": ("fullbatch.damping.TANGENT_DAMPING", 0.0),
    "Damping for z's residual": ("fullbatch.damping.RESIDUAL_DAMPING", 0.0),
    "Less damping for a long offset": ("fullbatch.damping.OFFSET_REACH", 0.0),
    "Sigma keeps clear of the gradient's rounding": ("fullbatch.sigma.NOISE_MARGIN", 0),
    "Sigma tightens with the budget": ("fullbatch.sigma.TIGHT_BIAS", 0.05),
    "The curvature ratio is measured rarely": ("fullbatch.paired.MEASURE_EVERY", 1),
    "The test for many minimisers": ("fullbatch.flatness.SUSPECT", math.inf),
    "The radius heeds the actual decrease": ("outer.trust_radius.ENOUGH_DECREASE", -math.inf),
    "A move is at most twice the recent ones": ("outer.trust_radius.LONGEST_MOVE", math.inf),
    "Outliers in h are cut": ("outer.trust_radius.LONGEST_ELEMENT", math.inf),
    "A bolder first radius for many elements": ("outer.trust_radius.BOLD_RADIUS", 1.0),
    "A smaller first radius for small values": ("outer.trust_radius.SMALL_VALUE", 0.0),
}
