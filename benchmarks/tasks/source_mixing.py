"""A softmax over five sources of minibatches for a CNN. Three of the sources have bad labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.problem import Problem, Workload
from benchmarks.tasks.classification import CLASSES, classifier_problem, random_layer, split

SOURCES, CLEAN_SOURCES, BATCH = 5, 2, 64


def cnn(weights: Sequence[Tensor], inputs: Tensor) -> Tensor:
    hidden = F.conv2d(inputs, weights[0], weights[1], stride=2, padding=1).relu()
    hidden = F.conv2d(hidden, weights[2], weights[3], stride=2, padding=1).relu()
    return F.linear(hidden.flatten(1), *weights[4:])


def lower(weights: Sequence[Tensor], x: Tensor, batch: Sequence[Tensor]) -> Tensor:
    inputs, labels, source = batch
    losses = F.cross_entropy(cnn(weights, inputs), labels, reduction="none")
    return SOURCES * (x.softmax(0)[source] * losses).mean()


def build(workload: Workload, seed: int) -> Problem:
    generator, device = torch.Generator().manual_seed(seed), workload.device
    train, trusted, test = split(workload, 10_000, 1000, lambda images: images)
    source = torch.randint(SOURCES, train.labels.shape, generator=generator)
    # Sources 2 and 3 label at random, and source 4 always names the next class.
    random = torch.randint(CLASSES, train.labels.shape, generator=generator)
    labels = torch.where(source < CLEAN_SOURCES, train.labels, random)
    labels = torch.where(source == SOURCES - 1, (train.labels + 1) % CLASSES, labels)
    _, channels, height, width = train.inputs.shape
    start = [
        *random_layer(generator, 8, channels, 3, 3),
        *random_layer(generator, 16, 8, 3, 3),
        *random_layer(generator, CLASSES, 16 * (height // 4) * (width // 4)),
    ]
    ideal = torch.where(torch.arange(SOURCES) < CLEAN_SOURCES, 0.0, -20.0)
    trusted, draws = trusted.to(device), torch.Generator().manual_seed(seed)

    def sample(columns: Sequence[Tensor]) -> tuple[Tensor, ...]:
        rows = torch.randint(len(columns[0]), (BATCH,), generator=draws).to(device)
        return tuple(column[rows] for column in columns)

    columns = [part.to(device) for part in (train.inputs, labels, source)]
    by_source, sizes = columns[2].argsort(stable=True), columns[2].bincount(minlength=SOURCES)
    firsts, slots = sizes.cumsum(0) - sizes, torch.arange(BATCH, device=device)

    def batch_by_shares(shares: Tensor) -> tuple[Tensor, ...]:
        """Systematic sampling: each source gets its share of the batch, to within one row."""
        uniform = torch.rand(BATCH + 1, generator=draws).to(device)
        edges = shares.cumsum(0)
        # A point that rounded up to 1 would fall in the last source, even if that has no share.
        points = ((slots + uniform[-1]) / BATCH).clamp(max=1 - 1e-6) * edges[-1]
        chosen = torch.searchsorted(edges[:-1], points, right=True)
        rows = by_source[firsts[chosen] + (uniform[:-1] * sizes[chosen]).long()]
        return tuple(column[rows] for column in columns)

    return replace(
        classifier_problem(cnn, start, lower, ideal, trusted, test),
        upper_batch=partial(sample, trusted),
        lower_batch=partial(sample, columns),
        batch_by_shares=batch_by_shares,
        rows=(columns, trusted),
    )
