"""Losses that are functions: what they refer to, and copies of them that refer to other things."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any


def referenced_by(loss: Callable[..., Any]) -> list[Any]:
    """A partial's arguments, and a function's free variables and globals."""
    found = [*getattr(loss, "args", ()), *getattr(loss, "keywords", {}).values()]
    for cell in getattr(loss, "__closure__", None) or ():
        with suppress(ValueError):  # the enclosing scope has not set this name yet
            found.append(cell.cell_contents)
    if code := getattr(loss, "__code__", None):
        found += [loss.__globals__.get(name) for name in code.co_names]
    return found


def deep_copy_with_functions(loss: Any, memo: dict[int, Any]) -> Any:
    """`copy.deepcopy` leaves a function as it is, and it would go on reading the original model."""
    return rebound(loss, memo) if isinstance(loss, FunctionType) else copy.deepcopy(loss, memo)


def rebound(thing: Any, copies: dict[int, Any], met: frozenset[int] = frozenset()) -> Any:
    """`thing`, made to refer to the copies that `copy.deepcopy` has made, which it never does."""
    if id(thing) in copies or id(thing) in met:
        return copies.get(id(thing), thing)
    again = partial(rebound, copies=copies, met=met | {id(thing)})
    if type(thing) in (list, tuple, dict):
        items = list(thing.values() if isinstance(thing, dict) else thing)
        if _same(new := list(map(again, items)), items):
            return thing
        return dict(zip(thing, new, strict=True)) if isinstance(thing, dict) else type(thing)(new)
    if isinstance(thing, partial):
        return partial(again(thing.func), *again(thing.args), **again(thing.keywords))
    if not isinstance(thing, FunctionType):
        return thing

    def of_same_module(value: Any) -> Any:
        foreign = getattr(value, "__globals__", thing.__globals__) is not thing.__globals__
        return value if foreign else again(value)

    names = _global_names(thing.__code__) & thing.__globals__.keys()
    replaced = {name: of_same_module(thing.__globals__[name]) for name in names}
    untouched = all(value is thing.__globals__[name] for name, value in replaced.items())
    cells = []
    for cell in thing.__closure__ or ():
        with suppress(ValueError):
            if (contents := again(cell.cell_contents)) is not cell.cell_contents:
                cell = CellType(contents)
        cells.append(cell)
    scope = thing.__globals__ if untouched else thing.__globals__ | replaced
    twin = FunctionType(thing.__code__, scope, None, again(thing.__defaults__), tuple(cells))
    twin.__kwdefaults__ = again(thing.__kwdefaults__)
    return twin


def _same(left: list[Any], right: list[Any]) -> bool:
    return all(one is other for one, other in zip(left, right, strict=True))


def _global_names(code: CodeType) -> set[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_global_names, nested))
