"""Batches: in several parts, copied, and in endless streams."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from itertools import count, islice
from types import MappingProxyType, SimpleNamespace
from typing import Any

from torch import Tensor, nn

from torch_af2ba.errors import check_real


class MicroBatches:
    """Several batches that count as one: gradient accumulation.

    Pass it as `lower_batch` or `upper_batch`. The loss is the weighted mean over the parts, which
    run one at a time. `weights` defaults to equal; give the row counts if the parts differ in size.
    """

    def __init__(self, batches: Iterable[Any], weights: Iterable[float] | None = None) -> None:
        self.batches = list(batches)
        if not self.batches:
            raise ValueError("MicroBatches needs at least one batch, got none.")
        given = [1.0] * len(self.batches) if weights is None else list(weights)
        if len(given) != len(self.batches):
            raise ValueError(f"Got {len(self.batches)} batches but {len(given)} weights.")
        total = sum(check_real("A micro-batch weight", weight) for weight in given)
        self.weights = [weight / total for weight in given]


def parts_of(batch: Any) -> list[tuple[Any, float]]:
    """Each part of a batch, with its weight."""
    if isinstance(batch, MicroBatches):
        return list(zip(batch.batches, batch.weights, strict=True))
    return [(batch, 1.0)]


def copied(batch: Any) -> Any:
    """A batch that a loss may change as it likes."""
    return None if batch is None else map_tensors(batch, Tensor.clone)


def map_tensors(batch: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a batch's containers and arrays, with a function applied to its tensors."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, tuple):
        items = [map_tensors(item, function) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    if type(batch).__module__.partition(".")[0] in ("numpy", "pandas") and hasattr(batch, "copy"):
        return batch.copy()
    if isinstance(batch, MappingProxyType):
        return MappingProxyType(map_tensors(dict(batch), function))
    if isinstance(batch, dict | list | deque):
        twin = copy.copy(batch)
        for key, value in batch.items() if isinstance(batch, dict) else enumerate(batch):
            twin[key] = map_tensors(value, function)
        return twin
    # A graph's batch may be callable too, but a module or function in a batch is not data.
    is_code = isinstance(batch, nn.Module | type) or inspect.isroutine(batch)
    attributes = {} if is_code else _attributes(batch)
    is_record = isinstance(batch, MutableMapping | SimpleNamespace | MicroBatches) or (
        dataclasses.is_dataclass(batch) or _holds_tensors(attributes)
    )
    if not (is_record and attributes):
        return batch
    twin = copy.copy(batch)
    for name, value in attributes.items():
        object.__setattr__(twin, name, map_tensors(value, function))
    return twin


def _attributes(thing: object) -> dict[str, Any]:
    """Those in its `__dict__`, and in the slots of all its classes."""
    state: Any = object.__getstate__(thing)
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state or {}


def _holds_tensors(thing: object) -> bool:
    if isinstance(thing, Mapping | list | tuple):
        return any(map(_holds_tensors, thing.values() if isinstance(thing, Mapping) else thing))
    return isinstance(thing, Tensor)


def endless(loader: Iterable[Any] | None, name: str, accumulate: int = 1) -> Iterator[Any]:
    """Go through a loader again and again, so that it reshuffles and nothing is cached."""
    stream = _epochs(loader, name)
    while True:
        yield next(stream) if accumulate == 1 else MicroBatches(islice(stream, accumulate))


def _epochs(loader: Iterable[Any] | None, name: str) -> Iterator[Any]:
    for epoch in count():
        sampler = getattr(loader, "sampler", None)
        if epoch and sampler is not None and hasattr(sampler, "set_epoch"):
            sampler.set_epoch(getattr(sampler, "epoch", epoch - 1) + 1)
        empty = True
        for batch in [None] if loader is None else loader:
            empty = False
            yield batch
        if empty:
            raise out_of_batches(name, epoch)


def out_of_batches(name: str, epoch: int) -> ValueError:
    why = "ran out and cannot start again" if epoch else "is empty"
    return ValueError(f"{name} {why}. Pass a DataLoader or a list that holds batches.")
