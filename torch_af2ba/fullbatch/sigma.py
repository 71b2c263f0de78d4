"""The penalty parameter of the full-batch methods.

The hypergradient's relative bias is about the larger of two ratios, both proportional to sigma: the
curvature of sigma * f over that of g along y - z, and |y - z| / |z|. Rounding error grows as
1 / sigma, so sigma should be as large as a chosen bias allows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_af2ba.errors import NonFiniteError
from torch_af2ba.fullbatch.objectives import LossPoint, OneLoss, both_losses
from torch_af2ba.model import Problem

# The bias aimed for while inner loops are at their shortest, and the least that is ever aimed for.
_LOOSE_BIAS, TIGHT_BIAS = 0.05, 0.01
# y - z should be this many units in the last place of z, and never fewer than the second number
# unless that is more than the largest bias. Half precision is held at that.
_USUAL_ULPS, _FEWEST_ULPS, _LARGEST_BIAS = 40, 300, 0.3
# The pull on y should be this many times the rounding error in g's gradient.
NOISE_MARGIN = 100
# One measurement may be a poor one. Too large a sigma is the worse error, so it falls faster.
_MOST_GROWTH, _MOST_SHRINK = 2.0, 0.1
# A difference of gradients is taken over eps^(1/3), the usual length, and shortened if not finite.
_DIFFERENCE, _BACKTRACK, _MOST_BACKTRACKS = 3.0, 8.0, 8
# Weights of a smaller norm have been set to zero or near it, and say nothing of their scale.
_NEGLIGIBLE_SIZE = 1e-3


class Scales(NamedTuple):
    """`curvature` is g's. `unit_sigma` is the sigma at which the bias would be about 100%."""

    curvature: float
    unit_sigma: float
    lower: LossPoint


def measure_scales(problem: Problem, z: Tensor) -> Scales:
    """Measure both curvatures at z, by differences of gradients along the upper gradient."""
    upper, lower = both_losses(problem, z)
    if upper.residual or lower.residual:
        steeper = upper if upper.residual else lower
        direction = steeper.gradient / steeper.residual
    else:
        direction = torch.full_like(z, problem.space.whole_size**-0.5)
    size = lower.size if lower.size > _NEGLIGIBLE_SIZE else 1.0
    length = _DIFFERENCE * problem.rounding ** (1 / 3) * size
    for tries_left in reversed(range(_MOST_BACKTRACKS)):
        try:
            near = z - length * direction
            lower_near = OneLoss(problem, "lower").evaluate(near, lower)
            upper_change = OneLoss(problem, "upper").evaluate(near, upper).move.squared_change
            break
        except NonFiniteError:
            if not tries_left:
                raise
            length /= _BACKTRACK
    # Not at z, where weights of zero would give any rows the same loss.
    problem.passes.check_repeats(lower_near.value)
    # A flat loss has no curvature, so let its slope over the size of the weights stand in.
    reach = max(lower.size, 1.0)
    curvature = math.sqrt(lower_near.move.squared_change) / length or lower.residual / reach or 1.0
    upper_curvature = max(math.sqrt(upper_change) / length, upper.residual / reach) or curvature
    return Scales(curvature, curvature / upper_curvature, lower)


def target_bias(effort: float, rounding: float) -> float:
    """`effort` is the inner budget over its least. It grows when h no longer leads downhill."""
    return max(_LOOSE_BIAS / effort, TIGHT_BIAS, min(_USUAL_ULPS * rounding, _LARGEST_BIAS))


class Ratios(NamedTuple):
    """What y - z says of sigma.

    Attributes:
        curvature: That of sigma * f over that of g, or 0 if it was not measured.
        offset: |y - z| / |z|.
        noise: The rounding error in g's gradient, over the pull on y.
    """

    curvature: float
    offset: float
    noise: float


def sigma_factor(target: float, ratios: Ratios, rounding: float, flat: bool) -> float:
    """What to multiply sigma by."""
    if not 0 < ratios.offset < math.inf:
        return 1.0
    clear = max(
        _FEWEST_ULPS * rounding / ratios.offset, 0.0 if flat else NOISE_MARGIN * ratios.noise
    )
    least = min(clear, _LARGEST_BIAS / ratios.offset)
    bias = max(ratios.curvature, 0.0 if flat else ratios.offset)
    wanted = target / bias if bias else math.inf
    most = _MOST_GROWTH if ratios.curvature or least > 1 else 1.0
    return min(max(wanted, min(least, 1.0) if flat else least, _MOST_SHRINK), most)
