"""The damping that keeps y's problem bounded."""

from __future__ import annotations

from torch_af2ba.solvers.interface import Point

# Where g is flat, y then strays from z by ten times the weights' norm, which sigma's rule can see.
TANGENT_DAMPING = 0.1
# Short of a minimum a network's g may curve downwards, by about z's residual over its norm.
RESIDUAL_DAMPING = 1.0
# An offset that sigma's rule has let grow is damped no more than one of a tenth of the weights.
OFFSET_REACH = 10.0


def damping(z: Point, pull: float, length: float) -> float:
    """`pull` is the slope of sigma times f's tangent, and `length` that of y - z so far."""
    slope = TANGENT_DAMPING * pull + RESIDUAL_DAMPING * z.residual
    return slope / (max(z.size, OFFSET_REACH * length) or 1.0)
