"""Saves and restores the Python objects and tensors that a forward pass may change."""

from __future__ import annotations

import math
import operator
import random
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from types import NoneType
from typing import Any

import torch
from torch import Tensor, nn

from torch_af2ba.model.space import copy_all

# A tensor of more elements is usually data, a mask or frozen weights.
SMALL = 1 << 14
# A longer container is usually data or a history. Of such a list, only the length is saved.
_LONG = 1 << 10
# A record may hold others, as a configuration holds a schedule. One level more would admit loggers.
_DEEPEST_RECORD = 2
_ATOMS = frozenset({NoneType, bool, int, float, str, bytes, torch.dtype, torch.device})
_PLAIN = (nn.Parameter, NoneType)
_CONTAINERS = (list, dict, set, deque, OrderedDict, defaultdict, Counter)
_TORCHS_OWN = frozenset(vars(nn.Module()))
# A first call may add a layer or a hook, and set a flag to say so. Both are undone, or neither.
_REGISTRIES = ("_buffers", "_parameters", "_modules", "_forward_hooks", "_forward_pre_hooks")


class Snapshot:
    """Tensors' values, containers' contents and generators' states at one moment.

    Attributes:
        uncopied: The large tensors that were left out, with their version counters.
    """

    def __init__(self, spare_elements: int = 0) -> None:
        self._spare = spare_elements
        self._seen: set[int] = set()
        self._buffers: list[tuple[Any, str, Tensor]] = []
        self._attributes: list[tuple[Any, Any]] = []
        self._collections: list[tuple[Any, Any]] = []
        self._setters: list[Callable[[], object]] = []
        self.copies: list[tuple[Tensor, Tensor]] = []
        self.uncopied: list[tuple[Tensor, int]] = []

    def add_tensor(self, tensor: Tensor, limit: float = SMALL) -> None:
        """Copy a tensor of up to `limit` elements, or a larger one while some are to spare."""
        writable = tensor.layout == torch.strided and not tensor.is_inference()
        if id(tensor) in self._seen or tensor.requires_grad or not writable or 0 in tensor.stride():
            return
        self._seen.add(id(tensor))
        if (size := tensor.numel()) <= max(limit, self._spare):
            self._spare -= size * (size > limit)
            self.copies.append((tensor, tensor.clone()))
        else:
            self.uncopied.append((tensor, tensor._version))

    def add_buffers(self, modules: Iterable[nn.Module], limit: float) -> None:
        """A forward pass may write to a buffer, or put another tensor in its place."""
        for table in (module._buffers for module in modules if module._buffers):
            for name, buffer in table.items():
                if buffer is not None:
                    self._buffers.append((table, name, buffer))
                    self.add_tensor(buffer, limit)

    def add_attributes(self, modules: Sequence[nn.Module]) -> None:
        for module in modules:
            held = vars(module)
            # Quantised weights keep their scales in attributes of their own.
            special = [vars(p) for p in held["_parameters"].values() if type(p) not in _PLAIN]
            for table in (held, *map(held.__getitem__, _REGISTRIES), *special):
                if isinstance(table, dict):  # TorchScript has wrappers in their place.
                    self._attributes.append((table, dict(table)))
        self.add(
            vars(module)[name]
            for module in modules
            if not module.__module__.startswith("torch.")
            for name in vars(module).keys() - _TORCHS_OWN
        )

    def add(self, things: Iterable[Any]) -> None:
        for thing in things:
            if type(thing) in _ATOMS or id(thing) in self._seen:
                continue
            if isinstance(thing, Tensor):
                self.add_tensor(thing)
                continue
            self._seen.add(id(thing))
            if isinstance(thing, (tuple, *_CONTAINERS)):
                self._add_container(thing)
            elif setter := generator_setter(thing):
                self._setters.append(setter)
            elif is_array(thing):
                with suppress(TypeError, ValueError):  # torch cannot view an array of text.
                    self.add_tensor(torch.from_numpy(thing))
            elif _is_record(thing):
                self._add_container(vars(thing))

    def add_changing(self, thing: Any) -> None:
        """Copy a tensor or a container, however large."""
        if isinstance(thing, Tensor):
            self.add_tensor(thing, math.inf)
        else:
            self._seen.add(id(thing))
            self._add_container(thing, math.inf)

    def _add_container(self, container: Any, limit: float = _LONG) -> None:
        if (size := len(container)) > max(limit, self._spare):
            if isinstance(container, list):
                self._setters.append(partial(container.__delitem__, slice(size, None)))
            return
        self._spare -= size * (size > limit)
        contents = dict(container) if isinstance(container, dict) else list(container)
        # Subclasses from elsewhere may refuse to be written to.
        if type(container) in _CONTAINERS:
            self._collections.append((container, contents))
        if size <= _LONG:
            self.add(_items(contents))

    def restore(self, attributes: bool = True) -> None:
        if attributes:
            for container, contents in (*self._attributes, *self._collections):
                if (container or contents) and _differ(container, contents):
                    _refill(container, contents)
            for setter in self._setters:
                setter()
        for table, name, buffer in self._buffers:
            table[name] = buffer
        for tensor, value in self.copies:
            if tensor.shape != value.shape:  # A quantisation observer resizes its buffers.
                tensor.data = torch.empty_like(value)
        copy_all([tensor.data for tensor, _ in self.copies], [value for _, value in self.copies])

    def changed(self) -> list[Any]:
        """The tensors and containers that differ from their copies, but for lists that grew."""
        return [tensor for tensor, value in self.copies if not torch.equal(tensor, value)] + [
            now
            for now, before in self._collections
            if not (isinstance(now, list) and len(now) > len(before)) and _differ(now, before)
        ]

    def attributes_differ(self) -> bool:
        return any(_differ(*pair) for pair in (*self._attributes, *self._collections))

    def gained_tensors(self) -> bool:
        """Whether an attribute or a container now holds a tensor that it did not."""

        def tensors(container: Any) -> set[int]:
            return {id(t) for t in _items(container) if isinstance(t, Tensor) and t.is_leaf}

        pairs = (*self._attributes, *self._collections)
        return any(tensors(now) - tensors(before) for now, before in pairs)


def _items(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _differ(now: Any, before: Any) -> bool:
    """Whether a container holds other objects than its copy does, or under other keys."""
    if len(now) != len(before) or not all(map(operator.is_, now, before)):
        return True
    return isinstance(now, dict) and not all(map(operator.is_, now.values(), before.values()))


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.extend if isinstance(container, list | deque) else container.update)(contents)


def generator_setter(thing: Any) -> Callable[[], object] | None:
    if isinstance(thing, torch.Generator):
        return partial(thing.set_state, thing.get_state())
    if isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
        return partial(thing.setstate, thing.getstate())
    if numpy := sys.modules.get("numpy"):
        if isinstance(thing, numpy.random.RandomState):
            return partial(thing.set_state, thing.get_state())
        if isinstance(thing, numpy.random.Generator):
            return partial(setattr, thing.bit_generator, "state", thing.bit_generator.state)
    return None


def is_array(thing: Any) -> bool:
    numpy = sys.modules.get("numpy")
    return bool(numpy and isinstance(thing, numpy.ndarray) and thing.flags.writeable)


def _is_record(thing: object, depth: int = _DEEPEST_RECORD) -> bool:
    """Plain data, such as a meter. An object that holds more may be a logger or a trainer."""
    if (
        not depth
        or isinstance(thing, nn.Module | type)
        or type(getattr(thing, "__dict__", None)) is not dict
    ):
        return False
    kinds = (Tensor, tuple, *_CONTAINERS)
    return all(
        type(value) in _ATOMS
        or isinstance(value, kinds)
        or is_array(value)
        or generator_setter(value)
        or (not callable(value) and _is_record(value, depth - 1))
        for value in vars(thing).values()
    )
