"""Families of random problems. Each problem is built around its answer, so no search is needed.

A family is a function of a NumPy generator. In every one, phi has no local minimum but the answer.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from benchmarks.suite.problem import Problem, normal, zeros
from torch_af2ba import Box, Simplex

Family = Callable[[Generator], Problem]


def uniform(generator: Generator, low: float, high: float, *shape: int) -> Tensor:
    return torch.as_tensor(generator.uniform(low, high, shape))


def random_matrix(generator: Generator, rows: int, columns: int, decades: float = 0.5) -> Tensor:
    """Its singular values fall from 1, over so many decades."""
    left, values, right = torch.linalg.svd(normal(generator, rows, columns), full_matrices=False)
    return left * torch.logspace(0, -decades, len(values), dtype=torch.float64) @ right


def tracking(
    generator: Generator,
    answer: Tensor,
    *,
    misfit: Callable[[Tensor, Tensor], Tensor] = lambda got, wanted: (got - wanted).square(),
    decades: float = 0.5,
    free: int = 0,
    slope: Tensor | None = None,
) -> Problem:
    """g is least where A w = B x, and f is a squared distance, so phi is a convex quadratic.

    Args:
        answer: Where phi is least. It starts a standard normal step away.
        misfit: Each equation's part of g. It must be least where its two arguments are equal.
        decades: The spread of A's singular values. g's condition number is its square.
        free: How many directions g leaves for f to choose.
        slope: The gradient of phi at the answer, where a constraint holds it.
    """
    count = len(answer)
    rows = count + int(generator.integers(0, 5))
    left = random_matrix(generator, rows, rows + free, decades)
    reach = 2 * random_matrix(generator, rows, count, generator.uniform(0, 1))
    inverse = torch.linalg.pinv(left)
    basis = torch.linalg.svd(left, full_matrices=False).Vh.T
    reach = basis @ reach
    right, miss = left @ reach, normal(generator, rows + free)
    miss = miss - reach @ torch.linalg.pinv(reach) @ miss
    goal, tilt = reach @ answer + miss, zeros(count) if slope is None else slope
    return Problem(
        f=lambda x, w: (w - goal.to(w)).square().sum() + tilt.to(w) @ x,
        g=lambda x, w: misfit(left.to(w) @ w, right.to(w) @ x).sum(),
        x0=answer + normal(generator, count).sign() * uniform(generator, 0.5, 2, count),
        w0=normal(generator, rows + free) * int(generator.integers(2)),
        solution=lambda x: goal + inverse @ (right @ x - left @ goal),
        answer=answer,
    )


def some_answer(generator: Generator, fewest: int = 1) -> Tensor:
    return normal(generator, int(generator.integers(fewest, 6)))


def some_free(generator: Generator) -> int:
    """A third of the time, g has many minimisers."""
    return int(generator.choice([0, 0, 0, 0, 1, 4]))


def in_units(problem: Problem, units: Tensor) -> Problem:
    """The same problem, with each element of x measured in a unit of its own."""
    assert problem.answer is not None
    return replace(
        problem,
        f=lambda x, w: problem.f(x / units.to(x), w),
        g=lambda x, w: problem.g(x / units.to(x), w),
        solution=lambda x: problem.w_star(x / units),
        x0=problem.x0 * units,
        answer=problem.answer * units,
    )


def conditioning(generator: Generator) -> Problem:
    """The lower Hessian has a condition number of up to 30,000."""
    return tracking(generator, some_answer(generator), decades=generator.uniform(0.5, 2.25))


def rank(generator: Generator) -> Problem:
    """g has a subspace of minimisers, of which f prefers one."""
    free = int(generator.integers(1, 7))
    return tracking(generator, some_answer(generator), decades=generator.uniform(0, 1.3), free=free)


def units(generator: Generator) -> Problem:
    """The units span six decades. Half of the starts are at zero, and give no hint of them."""
    problem = tracking(generator, some_answer(generator, 2), free=some_free(generator))
    problem.x0 = problem.x0 * int(generator.integers(2))
    return in_units(problem, 10 ** uniform(generator, -3, 3, len(problem.x0)))


def far_start(generator: Generator) -> Problem:
    """The start or the answer lies up to 10,000 from zero."""
    answer, distance = some_answer(generator), 10 ** generator.uniform(1, 4)
    far_answer = bool(generator.integers(2))
    problem = tracking(generator, answer * distance**far_answer, free=some_free(generator))
    problem.x0 = normal(generator, len(answer)) * distance ** (not far_answer)
    return replace(problem, widest_gap=10.0)


def steep_start(generator: Generator) -> Problem:
    """The weights follow exp(x), and one element starts up to eight above its answer."""
    levels = uniform(generator, -1, 1, int(generator.integers(1, 5)))
    inner = tracking(generator, levels.exp())
    start = levels + normal(generator, len(levels))
    start[0] = levels[0] + generator.uniform(3, 8)
    return Problem(
        f=inner.f,
        g=lambda x, w: inner.g(x.exp(), w),
        x0=start,
        w0=inner.w0,
        solution=lambda x: inner.w_star(x.exp()),
        answer=levels,
        widest_gap=1.0,
    )


def box(generator: Generator) -> Problem:
    """About half of the answer's elements lie on a bound. Half of the boxes have mixed units."""
    answer = (1.5 * some_answer(generator, 2)).clamp(-1, 1)
    slope = -answer.trunc() * uniform(generator, 0, 2, len(answer))
    problem = tracking(generator, answer, free=some_free(generator), slope=slope)
    problem.x0 = uniform(generator, -1, 1, len(answer))
    widths = 10 ** (uniform(generator, -2, 2, len(answer)) * int(generator.integers(2)))
    return replace(in_units(problem, widths), constraint=Box(-widths, widths))


def simplex(generator: Generator) -> Problem:
    """The answer lies inside the simplex, or on a face of it."""
    answer = Simplex()(some_answer(generator, 3) / 2)
    slope = (answer == 0) * uniform(generator, 0, 1, len(answer)) + generator.normal()
    problem = tracking(generator, answer, free=some_free(generator), slope=slope)
    return replace(problem, x0=normal(generator, len(answer)).softmax(0), constraint=Simplex())


def nonconvex(generator: Generator) -> Problem:
    """t^2 + 3 sin^2 t is Polyak-Łojasiewicz and not convex."""

    def misfit(got: Tensor, wanted: Tensor) -> Tensor:
        return (got - wanted).square() + 3 * (got - wanted).sin().square()

    return tracking(generator, some_answer(generator), misfit=misfit, free=some_free(generator))


def logistic(generator: Generator) -> Problem:
    """g is a cross-entropy against soft labels that x sets."""

    def misfit(got: Tensor, wanted: Tensor) -> Tensor:
        return F.softplus(got) - wanted.sigmoid() * got

    return tracking(generator, some_answer(generator), misfit=misfit, free=some_free(generator))


def exponential(generator: Generator) -> Problem:
    """g is a Poisson loss against rates that x sets."""

    def misfit(got: Tensor, wanted: Tensor) -> Tensor:
        return got.exp() - wanted.exp() * got

    return tracking(generator, some_answer(generator), misfit=misfit, free=some_free(generator))


def decays(generator: Generator) -> Problem:
    """A log decay for each principal direction of a ridge fit. phi levels off on both sides."""
    count = int(generator.integers(1, 5))
    rotation, answer = random_matrix(generator, count, count, 0), normal(generator, count)
    signal = normal(generator, count).sign() * uniform(generator, 1, 3, count)

    def solution(x: Tensor) -> Tensor:
        return rotation.T @ (signal / (1 + x.exp()))

    def lower(x: Tensor, w: Tensor) -> Tensor:
        turned = rotation.to(w) @ w
        return ((turned - signal.to(w)).square() + x.exp() * turned.square()).sum()

    goal, start = solution(answer), answer + uniform(generator, -6, 6, count)
    return Problem(
        lambda x, w: (w - goal.to(w)).square().sum(),
        lower,
        start,
        zeros(count),
        solution,
        answer=answer,
    )


def draw(family: Family, seed: int) -> Problem:
    """One problem. Each loss is scaled by up to 1,000 either way, and may get a constant."""
    generator = np.random.default_rng([seed, zlib.crc32(family.__name__.encode())])
    problem = family(generator)
    (of_f, of_g), (to_f, to_g) = 10 ** generator.uniform(-3, 3, 2), generator.choice([0, 0, 30], 2)
    return replace(
        problem,
        f=lambda x, w: float(of_f) * (problem.f(x, w) + float(to_f)),
        g=lambda x, w: float(of_g) * (problem.g(x, w) + float(to_g)),
        widest_gap=of_f * problem.widest_gap,
    )


# The defaults were chosen on these.
FAMILIES: list[Family] = [
    conditioning,
    rank,
    units,
    far_start,
    steep_start,
    box,
    simplex,
    nonconvex,
    logistic,
    exponential,
    decays,
]
