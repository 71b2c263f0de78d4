"""What the harness needs to know about a method: how it steps, and what can be tuned."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

from benchmarks.problem import Task, Trait

Setting = dict[str, float]


# The gradient calls of each outer step: backward passes through either loss, and Hessian products.
Steps = Iterator[int]


class Axis(NamedTuple):
    """The values of one argument, in order.

    Attributes:
        start: Where the search starts.
        fine: It is searched only for the peers that lead.
        limits: Ends that the argument cannot pass, such as one step. They are not edges.
    """

    values: tuple[float, ...]
    start: float
    fine: bool = False
    limits: tuple[float, ...] = ()

    def is_edge(self, value: float) -> bool:
        return value in {self.values[0], self.values[-1]} - {*self.limits}

    def cut_down(self, keep: bool) -> Axis:
        """The start alone, or with the value below it."""
        at = self.values.index(self.start)
        return self._replace(values=self.values[max(at - keep, 0) : at + 1])


def rates(start: float) -> Axis:
    """1, 2, 5, 10 and so on: for inner rates, where the best lies close to divergence."""
    return Axis(tuple(float(f"{m}e{e}") for e in range(-5, 3) for m in (1, 2, 5)), start)


def scales(start: float) -> Axis:
    """1, 3, 10 and so on."""
    return Axis(tuple(float(f"{m}e{e}") for e in range(-4, 8) for m in (1, 3)), start)


def counts(start: int) -> Axis:
    return Axis((1, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000), start, limits=(1,))


@dataclass(frozen=True)
class Method:
    """A contestant.

    Attributes:
        entry: "module:function". The function takes a problem, its task and a setting as keywords,
            and steps until it is done. It is loaded late, because its library may be missing.
        grid: The axes to search on a task.
        package: The distribution that it needs.
        needs: It enters only the tasks that have all of these.
        keeps_history: Its memory grows after the first steps.
        patience: It gets this many times the task's budget. With more than 1 it runs one seed.
    """

    name: str
    title: str
    entry: str
    grid: Callable[[Task], dict[str, Axis]] = lambda task: {}
    package: str | None = None
    needs: tuple[Trait, ...] = ()
    keeps_history: bool = False
    patience: int = 1

    def load(self) -> Callable[..., Steps]:
        module, function = self.entry.split(":")
        return getattr(import_module(module), function)

    def reason_to_skip(self, task: Task) -> str | None:
        for trait in self.needs:
            if trait not in task.traits:
                return trait.value
        try:
            self.load()
        except ImportError as error:
            if self.package is None:
                raise
            return f"{self.package} cannot be imported ({error})"
        return None
