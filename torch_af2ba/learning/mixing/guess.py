"""A first guess at the shares, from how much each source's inputs look like the trusted ones.

Each source gets a crude model: a unigram model if its rows are tokens, and a Gaussian round its
mean if they are features. That needs no pass, so it can read far more rows than the probes will.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_af2ba.learning.mixing.trusted import Collate

# So much is read of each source, and among many sources less: seconds of reading, not minutes.
_TOKENS, _ROWS, _FULLY_READ_SOURCES = 1 << 15, 256, 64
# Longer rows of features, such as images, are thinned to about this many.
_FEATURES = 4096
# Each source's counts are smoothed with this many tokens of the average source.
_SMOOTHING = 100
_MOST_ITERATIONS = 200
# A guess must raise the likelihood of the held-out trusted rows by this many standard errors.
_LEAST_EVIDENCE = 3.0
# The guess cannot see order or labels, so this part of the mixture stays as it was, for the probes.
_KEPT = 0.1


class _Sample(NamedTuple):
    """Tokens in one line, or a matrix of features, and how many rows they came from."""

    inputs: Tensor
    rows: int


class _Evidence(NamedTuple):
    """How likely each source makes each trusted token or row, and how often each half has it."""

    likelihoods: Tensor
    halves: list[Tensor]
    items_a_row: Tensor | float = 1.0


def first_guess(
    sources: Iterable[Iterator[Any]],
    trusted_halves: Iterable[Iterator[Any]],
    collate: Collate,
    batch_size: int,
    start: Tensor,
) -> Tensor:
    """The mixture of the sources' models under which the trusted inputs are likeliest.

    It is `start` if that is about as good, or if the inputs are neither tokens nor features.
    """
    halves = [_read(rows, collate, batch_size, 1.0) for rows in trusted_halves]
    if not all(half.rows and _are_alike(half, halves[0]) for half in halves):
        return start
    part = min(_FULLY_READ_SOURCES / len(start), 1.0)
    samples = [_read(rows, collate, batch_size, part) for rows in sources]
    if not all(sample.rows and _are_alike(sample, halves[0]) for sample in samples):
        return start
    model: Callable[..., _Evidence] = _unigrams if halves[0].inputs.dim() == 1 else _gaussians
    evidence = model(samples, [half.inputs for half in halves])
    # A fit to tokens is in shares of the tokens, and the mixer's shares are of the rows.
    if (fitted := _fitted(evidence, start * evidence.items_a_row)) is None:
        return start
    shares = fitted / evidence.items_a_row
    return (shares / shares.sum()).lerp(start, _KEPT)


def _fitted(evidence: _Evidence, start: Tensor) -> Tensor | None:
    """Expectation-maximisation, for as many iterations as help each half to predict the other.

    Three fits run side by side: to each half, and to both. A NaN never counts as an improvement.
    """
    likelihoods, (first, second), _ = evidence
    wanted, shares = (
        torch.stack([first, second, first + second]),
        (start / start.sum()).expand(3, -1),
    )
    counts, before = torch.cat([second, first]), (shares[2] @ likelihoods).log()
    best, chosen = 0.0, None
    for _ in range(_MOST_ITERATIONS):
        mixtures = shares @ likelihoods
        rises = (mixtures[:2].log() - before).flatten()
        if (rise := float(counts @ rises)) > best:
            error = float(counts @ (rises - rise / counts.sum()).square()) ** 0.5
            if rise > _LEAST_EVIDENCE * error:
                best, chosen = rise, shares[2]
        shares = shares * ((wanted / mixtures) @ likelihoods.T) / wanted.sum(1, keepdim=True)
    return chosen


def _unigrams(samples: list[_Sample], halves: list[Tensor]) -> _Evidence:
    vocabulary = torch.cat(halves).unique()

    def counted(tokens: Tensor) -> Tensor:
        """The last count is that of all tokens that the trusted rows lack."""
        places = torch.searchsorted(vocabulary, tokens)
        places[~torch.isin(tokens, vocabulary)] = len(vocabulary)
        return places.bincount(minlength=len(vocabulary) + 1).double()

    table = torch.stack([counted(sample.inputs) for sample in samples])
    lengths = table.sum(1) / table.new_tensor([sample.rows for sample in samples])
    table += _SMOOTHING * table.sum(0) / table.sum()
    known = table.sum(0) > 0  # A token that no source has says nothing about them.
    models = (table / table.sum(1, keepdim=True))[:, known]
    return _Evidence(models, [counted(half)[known] for half in halves], lengths)


def _gaussians(samples: list[_Sample], halves: list[Tensor]) -> _Evidence:
    """All sources share one variance, which is the same in every direction."""
    means = torch.stack([sample.inputs.mean(0) for sample in samples])
    scatter = sum(sample.inputs.var(0, correction=0).mean() * sample.rows for sample in samples)
    variance = scatter / sum(sample.rows - 1 for sample in samples)
    distances = torch.cdist(means.double(), torch.cat(halves).double()).square()
    is_first = torch.arange(distances.shape[1], device="cpu") < len(halves[0])
    likelihoods = (-distances / (2 * variance)).softmax(0)
    return _Evidence(likelihoods, [is_first.double(), (~is_first).double()])


def _read(rows: Iterator[Any], collate: Collate, batch_size: int, part: float) -> _Sample:
    """This part of the usual amount. It has no rows if the inputs are of no known kind."""
    pieces: list[Tensor] = []
    count = items = 0
    while batch := list(islice(rows, batch_size)):
        inputs = _inputs_of(collate(batch))
        if (
            inputs is None
            or not inputs.numel()
            or (pieces and inputs.shape[1:] != pieces[0].shape[1:])
        ):
            return _Sample(torch.zeros(0), 0)
        pieces.append(inputs.cpu())
        count, items = count + len(batch), items + len(inputs)
        if items >= part * (_TOKENS if inputs.dim() == 1 else _ROWS):
            break
    return _Sample(torch.cat(pieces) if pieces else torch.zeros(0), count)


def _inputs_of(batch: Any) -> Tensor | None:
    """`input_ids` without their padding, `pixel_values`, or a batch's first item."""
    mask = None
    if isinstance(batch, Mapping):
        batch, mask = batch.get("input_ids", batch.get("pixel_values")), batch.get("attention_mask")
    elif isinstance(batch, list | tuple) and batch:
        batch = batch[0]
    if not isinstance(batch, Tensor) or batch.dim() < 2 or batch.layout != torch.strided:
        return None
    if batch.is_floating_point():
        features = batch.detach().flatten(1)
        return features[:, :: features.shape[1] // _FEATURES + 1].to(torch.float32, copy=True)
    if batch.dim() > 2 or batch.dtype not in (torch.int32, torch.int64):
        return None
    if isinstance(mask, Tensor) and mask.shape == batch.shape:
        return batch[mask.bool()].long()
    return batch.flatten().long()


def _are_alike(one: _Sample, other: _Sample) -> bool:
    return one.inputs.shape[1:] == other.inputs.shape[1:]
