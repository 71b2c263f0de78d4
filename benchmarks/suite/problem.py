"""A small bilevel problem, with answers that are worked out without the optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from torch_af2ba import BilevelOptimizer

Function = Callable[[Tensor, Tensor], Tensor]

# Each is a way to pose the same problem. `upper` and `lower` are a scale and a shift of that loss.
VARIANTS: dict[str, dict[str, Any]] = {
    "plain": {},
    "upper x 1e-3": {"upper": (1e-3,)},
    "upper x 1e3": {"upper": (1e3,)},
    "lower x 1e-3": {"lower": (1e-3,)},
    "lower x 1e3": {"lower": (1e3,)},
    "upper + 100": {"upper": (1.0, 100.0)},
    "lower + 100": {"lower": (1.0, 100.0)},
    "solved start": {"solved": True},
}


@dataclass
class Problem:
    """f and g take (x, w).

    Attributes:
        solution: Maps x to w*. Without it, Newton's method finds w* in float64.
        answer: Where phi is least. Without it, SciPy searches with the options in `reference`.
        widest_gap: A gap is a share of at most this, or after a steep start any would look small.
    """

    f: Function
    g: Function
    x0: Tensor
    w0: Tensor
    solution: Callable[[Tensor], Tensor] | None = None
    constraint: Any = None
    reference: dict[str, Any] = field(default_factory=dict)
    answer: Tensor | None = None
    widest_gap: float = math.inf

    def w_star(self, x: Tensor) -> Tensor:
        if self.solution:
            return self.solution(x)
        # g is strictly convex here, so the last answer serves as a start.
        w, slope = vars(self).get("_last", self.w0), torch.func.grad(self.g, 1)
        for _ in range(100):
            if (gradient := slope(x, w)).norm() < 1e-11:
                break
            step = torch.linalg.solve(torch.func.jacrev(slope, 1)(x, w), gradient)
            while not self.g(x, w - step) <= self.g(x, w) + 1e-12:
                step = step / 2
            w = w - step
        self._last = w
        return w

    def phi(self, x: Tensor) -> float:
        x = x.detach().cpu().double()
        return float(self.f(x, self.w_star(x)))

    def exact_hypergradient(self, x: Tensor) -> Tensor:
        """The pseudo-inverse formula, from second derivatives."""
        x = x.detach().cpu().double()
        w = self.w_star(x)
        f_x, f_w = torch.func.grad(self.f, (0, 1))(x, w)
        g_wx, g_ww = torch.func.jacrev(torch.func.grad(self.g, 1), (0, 1))(x, w)
        return f_x - g_wx.T @ torch.linalg.pinv(g_ww, rtol=1e-12, hermitian=True) @ f_w

    @cached_property
    def first_and_least_phi(self) -> tuple[float, float]:
        if self.answer is not None:
            return self.phi(self.x0), self.phi(self.answer)

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            x = torch.from_numpy(values)
            return self.phi(x), self.exact_hypergradient(x).numpy()

        options = {"method": "L-BFGS-B", "bounds": [(-15, 15)] * len(self.x0), **self.reference}
        start = options.pop("start", self.x0).numpy()
        least = scipy.optimize.minimize(objective, start, jac=True, tol=1e-11, **options).fun
        return self.phi(self.x0), least

    def gap_left(self, x: Tensor) -> float:
        """The share of the way from phi(x0) to the minimum that remains at x."""
        first, least = self.first_and_least_phi
        return (self.phi(x) - least) / min(first - least, self.widest_gap)


class Loss(nn.Module):
    def __init__(
        self, function: Function, x: Tensor, w: Tensor, scale: float = 1.0, shift: float = 0.0
    ) -> None:
        super().__init__()
        self.function, self.x, self.w, self.scale, self.shift = function, x, w, scale, shift

    def forward(self) -> Tensor:
        return self.scale * self.function(self.x, self.w) + self.shift


def build(
    problem: Problem,
    dtype: torch.dtype = torch.float32,
    *,
    device: torch.device | str = "cpu",
    upper: tuple[float, ...] = (),
    lower: tuple[float, ...] = (),
    solved: bool = False,
    make: Callable[..., BilevelOptimizer] = BilevelOptimizer,
    **options: Any,
) -> tuple[BilevelOptimizer, Loss]:
    """Returns the optimizer and the lower loss, which holds x and w."""
    start = problem.w_star(problem.x0) if solved else problem.w0
    x, w = (nn.Parameter(value.to(device, dtype, copy=True)) for value in (problem.x0, start))
    losses = Loss(problem.f, x, w, *upper), Loss(problem.g, x, w, *lower)
    return make(*losses, [x], constraint=problem.constraint, **options), losses[1]


def zeros(count: int) -> Tensor:
    return torch.zeros(count, dtype=torch.float64)


def normal(generator: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(generator.standard_normal(shape))
