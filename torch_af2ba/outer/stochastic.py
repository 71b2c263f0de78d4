"""The step on x for noisy hypergradients. It reads nothing from the device."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_af2ba.constraints import typical_step
from torch_af2ba.outer.interface import Hyperparameter, OuterRule, Proposal, RuleState

# On noise alone an element wanders about twice this far, and hardly further in a long run.
_BASE_RADIUS = 0.24
# Steps start as short as after this many visits, so that the first few cannot settle a contest.
_PRIOR_VISITS = 10
# An element that is hardly ever in a batch must move this far in its few visits.
_LONGEST_STEP = 2.0
# Full evidence adds this much to the step. Any faster, and x outruns the model's response to it.
_GAIN = 0.2
# That lag would keep x swinging round an optimum, so after this many probes the gain fades.
_FADING_PROBES = 400
# Hypergradients change size within about ten visits. Their sign is tested over about twenty.
_SIZE_MEMORY, _SIGN_MEMORY = 0.9, 0.95
# Evidence begins this far beyond chance. With half of it, equally good sources drift apart.
_MARGIN = 2.0
# One batch counts for at most this many times the usual size.
_CLIP = 1.5
# An element whose mean square is below this share of the tensor's no longer matters, and slows.
_NEGLIGIBLE = 1e-6


class Stochastic(OuterRule):
    """x -= lr * (0.12 * d / sqrt(visits + 10) + 0.1 * evidence * trend(d)), with d = h / rms(h).

    The first term is AdaGrad's. `evidence` is how far the recent hypergradients' t-statistic lies
    beyond chance, up to 1, so x travels steadily while they agree, and rests when they do not.
    Elements that a batch leaves out do not move or count, and rarely seen ones take longer steps.
    """

    skips_zeros = True

    def init(self, x: Tensor) -> RuleState:
        vectors = ("mean_square", "visits", "signal", "noise")
        scalars = ("tensor_squares", "tensor_visits")
        return {
            "probes": 0,
            **{name: torch.zeros_like(x) for name in vectors},
            **{name: x.new_zeros(()) for name in scalars},
        }

    def propose(self, parts: Sequence[Hyperparameter], decrease: float | None) -> Proposal:
        return Proposal(
            [
                p.moved(self._change(p.h, p.state, p.size), typical_step(p.projection, p.x))
                for p in parts
            ]
        )

    def _change(self, h: Tensor, state: RuleState, size: int) -> Tensor:
        seen = (h != 0).to(h.dtype)
        state["probes"] += 1
        visits = state["visits"].add_(seen)
        direction = _normalised(h, seen, state)
        evidence = _evidence(state)
        memory = 1 - (1 - _SIGN_MEMORY) * seen
        state["signal"].mul_(memory).add_(direction)
        state["noise"].mul_(memory.square_()).addcmul_(direction, direction)
        frequency = (
            state["tensor_visits"]
            * (1 - _SIZE_MEMORY)
            / (1 - _SIZE_MEMORY ** state["probes"])
            / size
        )
        radius = (_BASE_RADIUS / frequency).clamp(max=_LONGEST_STEP * _PRIOR_VISITS**0.5)
        gain = _GAIN / max(state["probes"] / _FADING_PROBES, 1.0) ** 0.5
        steady = gain * evidence * _trend(direction, seen, state)
        return -(radius * (visits + _PRIOR_VISITS).rsqrt() * direction + steady)


def _normalised(h: Tensor, seen: Tensor, state: RuleState) -> Tensor:
    """h over its own recent size. The tensor's stands in until an element has been seen often."""
    squared, tiny = h.square(), torch.finfo(h.dtype).tiny
    own = state["mean_square"].lerp_(squared, (1 - _SIZE_MEMORY) * seen)
    total = state["tensor_squares"].mul_(_SIZE_MEMORY).add_(squared.sum())
    count = state["tensor_visits"].mul_(_SIZE_MEMORY).add_(seen.sum())
    shared = (_SIZE_MEMORY ** state["visits"] + _NEGLIGIBLE) * (total / count.clamp(min=tiny))
    return (h / (own + shared).sqrt_().clamp_(min=tiny**0.5)).clamp_(-_CLIP, _CLIP)


def _trend(direction: Tensor, seen: Tensor, state: RuleState) -> Tensor:
    """The direction's projection on the elements' recent signs.

    Equally good sources then rise together. Left to each batch, the one ahead would pull away.
    """
    tiny = torch.finfo(direction.dtype).tiny
    signs = (state["signal"] * state["noise"].clamp(min=tiny).rsqrt()).clamp_(-1, 1).mul_(seen)
    return signs * ((signs * direction).sum() / signs.square().sum().clamp(min=tiny))


def _evidence(state: RuleState) -> Tensor:
    """The root mean square of the elements' t-statistics, less what chance would give.

    Elements count by the size of their hypergradients, so one that has been dropped keeps no other
    moving. Chance gives 1, with a margin that narrows as more elements count.
    """
    tiny = torch.finfo(state["noise"].dtype).tiny
    shares = state["mean_square"] / state["mean_square"].sum().clamp(min=tiny)
    statistic = (shares * state["signal"].square() / state["noise"].clamp(min=tiny)).sum().sqrt()
    return (statistic - 1 - _MARGIN * torch.linalg.vector_norm(shares)).clamp(0, 1)
