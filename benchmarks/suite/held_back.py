"""Families that had no say in the defaults, and are reported apart."""

from __future__ import annotations

from dataclasses import replace

import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.suite.families import (
    Family,
    in_units,
    random_matrix,
    some_answer,
    some_free,
    tracking,
    uniform,
)
from benchmarks.suite.problem import Problem, normal, zeros


def curved_minimisers(generator: Generator) -> Problem:
    """g's minimisers are a curved surface, on which f prefers one point."""
    answer = some_answer(generator)
    count, preferred = len(answer), normal(generator, 2)
    bend = random_matrix(generator, count, 2)

    def position(w: Tensor) -> Tensor:
        return w[:count] + bend.to(w) @ w[count:].sin()

    def upper(x: Tensor, w: Tensor) -> Tensor:
        missed = (position(w) - 2 * answer.to(w)).square().sum() + x.square().sum()
        return missed + (w[count:] - preferred.to(w)).square().sum()

    return Problem(
        f=upper,
        g=lambda x, w: (position(w) - x).square().sum(),
        x0=answer + 2 * normal(generator, count),
        w0=normal(generator, count + 2),
        solution=lambda x: torch.cat([x - bend @ preferred.sin(), preferred]),
        answer=answer,
    )


def ball(generator: Generator) -> Problem:
    """The constraint is a function that projects on the unit ball, and the answer is on its rim."""
    answer = some_answer(generator, 2)
    answer = answer / answer.norm()
    slope = -generator.uniform(0.1, 3) * answer
    problem = tracking(generator, answer, free=some_free(generator), slope=slope)
    start = uniform(generator, -0.4, 0.4, len(answer))
    return replace(problem, x0=start, constraint=lambda x: x / x.norm().clamp(min=1))


def zero_sum_game(generator: Generator) -> Problem:
    """g = -f, and f is convex in x only after w has replied."""
    answer = some_answer(generator)
    matrix = 2 * random_matrix(generator, len(answer) + 2, len(answer), 0.7)

    def payoff(x: Tensor, w: Tensor) -> Tensor:
        away = x - answer.to(x)
        return w @ (matrix.to(w) @ away) - w @ w / 2 - 0.02 * away @ away

    return Problem(
        f=payoff,
        g=lambda x, w: -payoff(x, w),
        x0=answer + 3 * normal(generator, len(answer)),
        w0=zeros(len(matrix)),
        solution=lambda x: matrix @ (x - answer),
        answer=answer,
    )


def prices(generator: Generator) -> Problem:
    """A seller prices goods whose costs span four decades, and a buyer answers."""
    count = int(generator.integers(2, 5))
    cost = 10 ** uniform(generator, 0, 4, count)
    reserve, slope = (
        cost * uniform(generator, 1.5, 4, count),
        cost / uniform(generator, 1, 30, count),
    )
    return Problem(
        f=lambda x, w: -((x - cost.to(x)) * w).sum(),
        g=lambda x, w: (slope.to(w) / 2 * w.square() - (reserve.to(w) - x) * w).sum(),
        x0=1.1 * cost,
        w0=zeros(count),
        solution=lambda x: (reserve - x) / slope,
        answer=(reserve + cost) / 2,
    )


def source_shares(generator: Generator) -> Problem:
    """The weights are the mean of some sources under a softmax. One source lies far off."""
    answer = some_answer(generator, 2) / 2
    centres = 3 * random_matrix(generator, len(answer), len(answer) + 1)
    far = generator.uniform(0, 5)
    centres[0], answer[0] = centres[0] * torch.e**far, answer[0] - far
    goal = answer.softmax(0) @ centres
    return Problem(
        f=lambda x, w: (w - goal.to(w)).square().sum(),
        g=lambda x, w: x.softmax(0) @ (w - centres.to(w)).square().sum(1),
        x0=zeros(len(answer)),
        w0=zeros(len(goal)),
        solution=lambda x: x.softmax(0) @ centres,
        answer=answer,
        widest_gap=1.0,
    )


def robust_upper(generator: Generator) -> Problem:
    """f is a smoothed absolute value, so phi is nearly linear until it is near the answer."""
    answer = some_answer(generator)
    inner = tracking(generator, answer, decades=1.0)
    goal, width = inner.w_star(answer), 10 ** generator.uniform(-1.5, 0)
    return replace(
        inner,
        f=lambda x, w: ((w - goal.to(w)).square() + width**2).sqrt().sum(),
        x0=answer + 10 * normal(generator, len(answer)),
    )


def curved_valley(generator: Generator) -> Problem:
    """f is a Rosenbrock function of two weights that follow x, in mixed units."""
    steepness, mixing = 10 ** generator.uniform(0, 2), random_matrix(generator, 2, 2)
    problem = Problem(
        f=lambda x, w: steepness * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2,
        g=lambda x, w: (mixing.to(w) @ (w - x)).square().sum(),
        x0=uniform(generator, -2, 0.5, 2),
        w0=zeros(2),
        solution=lambda x: x,
        answer=zeros(2) + 1,
    )
    return in_units(problem, 10 ** uniform(generator, -1, 1, 2))


def many_elements(generator: Generator) -> Problem:
    """x has 25 to 40 elements, whose units span two decades."""
    answer = normal(generator, int(generator.integers(25, 41)))
    return in_units(tracking(generator, answer), 10 ** uniform(generator, -1, 1, len(answer)))


HELD_BACK_FAMILIES: list[Family] = [
    curved_minimisers,
    ball,
    zero_sum_game,
    prices,
    source_shares,
    robust_upper,
    curved_valley,
    many_elements,
]
