"""Setting: binds a number that training reads, and maps its range to a scale without units."""

from __future__ import annotations

import math
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_af2ba.errors import check_real

# A position runs from -3 to 3 along a logistic curve, stretched so that it ends on the bounds.
# Steps near a bound are then small, yet a setting that starts on one can leave it.
_EDGE = 1 / (1 + math.exp(3))
# No value is tried or learned on a bound itself, where a temperature or mixup's strength may be 0.
_FURTHEST = 2.95


class Setting:
    """A number that training reads, to be learned in place. No gradient in it is needed.

    Pass settings in `hyperparams`, alone or beside tensors. Each starts from the value it finds.

    Examples:
        >>> import torch
        >>> Setting(torch.nn.Dropout(0.1), "p", 0, 0.8)
        Setting(Dropout.p = 0.1, from 0 to 0.8)

    Args:
        owner: An object, a dict, a torch optimizer or one of its `param_groups`, or a list of
            owners that share one value. Of an optimizer, only `weight_decay` can be learned, and
            groups that are exempt, with a decay of 0 beside others that have one, stay exempt.
        name: The attribute or key.
        low: The least value.
        high: The greatest value.
        log: Move on a logarithmic scale, for a range that spans orders of magnitude.

    Attributes:
        history: The step and the new value, for the start and for each change.
    """

    def __init__(
        self, owner: Any, name: str, low: float, high: float, *, log: bool = False
    ) -> None:
        self.name, self.log = name, bool(log)
        self.low = check_real("low", low, above=0.0 if log else -math.inf)
        self.high = check_real("high", high, above=self.low)
        owners = list(owner) if isinstance(owner, list | tuple) else [owner]
        if not owners:
            raise ValueError(f"Setting {name!r} needs at least one owner, got an empty list.")
        self._places = [place for one in owners for place in _places_in(one, name)]
        self.label = f"{type(owners[0]).__name__}.{name}".removeprefix("dict.")
        values = {self._checked(_read(table, name)) for table in self._tables()}
        if len(values) > 1:
            raise ValueError(
                f"The owners of {self.label} must start from one value, got {sorted(values)}. "
                "Make them equal, or give each owner or parameter group a Setting of its own."
            )
        for table in self._tables():  # An owner that cannot be changed must fail now, not later.
            _write(table, name, _read(table, name))
        self.history: list[tuple[int, float]] = [(0, self.value)]

    @property
    def value(self) -> float:
        return float(_read(self._tables()[0], self.name))

    @value.setter
    def value(self, value: float) -> None:
        for table in self._tables():
            _write(table, self.name, value)

    def __repr__(self) -> str:
        return f"Setting({self.label} = {self.value:.4g}, from {self.low:g} to {self.high:g})"

    def _tables(self) -> list[Any]:
        """A group is looked up each time, since an optimizer's `load_state_dict` replaces it."""
        return [
            owner if index is None else owner.param_groups[index] for owner, index in self._places
        ]

    def _checked(self, value: object) -> float:
        if not isinstance(value, Real) or isinstance(value, bool):
            cure = " Pass a tensor in `hyperparams` as it is." if isinstance(value, Tensor) else ""
            raise TypeError(f"{self.label} must be a plain number, got {value!r}.{cure}")
        # Zero is how people say "none", and on a logarithmic scale it counts as the low end.
        if not (self.low <= float(value) <= self.high or (self.log and value == 0)):
            raise ValueError(
                f"{self.label} is {value}, outside its range from {self.low:g} to {self.high:g}."
            )
        return float(value)


def position_of(setting: Setting) -> float:
    scale = math.log if setting.log else float
    value = min(max(setting.value, setting.low), setting.high)
    share = (scale(value) - scale(setting.low)) / (scale(setting.high) - scale(setting.low))
    share = _EDGE + (1 - 2 * _EDGE) * share
    return math.log(share / (1 - share))


def value_at(setting: Setting, position: float) -> float:
    position = min(max(position, -_FURTHEST), _FURTHEST)
    share = (1 / (1 + math.exp(-position)) - _EDGE) / (1 - 2 * _EDGE)
    low, high = setting.low, setting.high
    return low * (high / low) ** share if setting.log else low + (high - low) * share


@contextmanager
def trying(setting: Setting, position: float) -> Iterator[None]:
    """Give the setting another value inside the block."""
    before = [(table, _read(table, setting.name)) for table in setting._tables()]
    try:
        setting.value = value_at(setting, position)
        yield
    finally:
        for table, value in before:
            _write(table, setting.name, value)


def decayed_by(setting: Setting) -> list[Tensor]:
    """The parameters, if the setting is an optimizer's weight decay, and otherwise none."""
    return [p for table in setting._tables() if _is_group(table) for p in table["params"]]


def in_evaluation_mode(setting: Setting) -> bool:
    return all(isinstance(table, nn.Module) and not table.training for table in setting._tables())


def anchor(setting: Setting, optimizers: list[Optimizer]) -> bool:
    """Hold bare parameter groups through their optimizers. Returns whether all of them are."""
    homes = {
        tuple(map(id, group["params"])): (optimizer, index)
        for optimizer in optimizers
        for index, group in enumerate(optimizer.param_groups)
    }
    setting._places = [
        homes.get(tuple(map(id, place[0]["params"])), place) if _is_group(place[0]) else place
        for place in setting._places
    ]
    return not any(_is_group(owner) for owner, _ in setting._places)


def targets(setting: Setting) -> set[tuple[int, str]]:
    return {(id(table), setting.name) for table in setting._tables()}


def _places_in(owner: Any, name: str) -> list[tuple[Any, int | None]]:
    """The owner, with the index of a parameter group if it is an optimizer."""
    if (isinstance(owner, Optimizer) or _is_group(owner)) and name != "weight_decay":
        raise ValueError(
            f"Of an optimizer only weight_decay can be learned, not {name!r}. A probe looks a few "
            "steps ahead, where a smaller learning rate or less momentum always looks better, so "
            "training would stall. Use a schedule for those."
        )
    places: list[tuple[Any, int | None]] = [(owner, None)]
    tables = owner.param_groups if isinstance(owner, Optimizer) else [owner]
    for table in tables:
        if not (name in table if isinstance(table, MutableMapping) else hasattr(table, name)):
            raise ValueError(f"{type(owner).__name__} has no attribute or key {name!r}.")
    if isinstance(owner, Optimizer):
        decaying = [index for index, group in enumerate(tables) if group[name]]
        places = [(owner, index) for index in decaying or range(len(tables))]
    return places


def _is_group(table: object) -> bool:
    return isinstance(table, dict) and isinstance(table.get("params"), list) and "lr" in table


def _read(table: Any, name: str) -> Any:
    return table[name] if isinstance(table, MutableMapping) else getattr(table, name)


def _write(table: Any, name: str, value: float) -> None:
    if isinstance(table, MutableMapping):
        table[name] = value
    else:
        setattr(table, name, value)
