"""Images, and batches of rows."""

import argparse
import sys
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .datasets import Images, load_images
from .launch import RANK, RANKS


def images(args: argparse.Namespace) -> Images:
    try:
        return load_images("digits" if args.quick else args.dataset, args.data, args.seed)
    except (EOFError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def batches(
    rows: Sequence[Tensor], size: int, args: argparse.Namespace, chances: Tensor | None = None
) -> Iterator[list[Tensor]]:
    """Batches without end, on the device. Each rank takes its part of every batch.

    Rows are shuffled, or else drawn in proportion to their `chances`.
    """
    generator, count = torch.Generator().manual_seed(args.seed), len(rows[0])
    size = min(max(size, RANKS), count)
    while True:
        if chances is None:
            order = torch.randperm(count, generator=generator)
        else:
            order = torch.multinomial(chances.cpu(), count, replacement=True, generator=generator)
        for chosen in order.split(size):
            if len(chosen) == size:
                yield [tensor[chosen[RANK::RANKS]].to(args.device) for tensor in rows]


def join(*sets: Sequence[Tensor]) -> list[Tensor]:
    """Put sets of rows together, keeping the columns that all of them have."""
    return [torch.cat(column) for column in zip(*sets, strict=False)]
