"""What Algorithm 1 asks of the part that moves z and y."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torch_af2ba.model import Gradients, Problem
from torch_af2ba.report import Status

S = TypeVar("S")


class Measurement(NamedTuple):
    """What a step found. `StepReport` explains the first fields.

    Attributes:
        decrease: The fall of the upper loss since the last step, if the two can be compared.
        is_stalled: The upper loss has hardly fallen since the last step.
    """

    upper_loss: float
    lower_loss: float
    hypergradient_norm: float
    sigma: float
    z_steps: int
    y_steps: int
    z_residual: float
    y_residual: float
    status: Status = Status.RUNNING
    decrease: float | None = None
    is_stalled: bool = False


class AtZ(NamedTuple):
    """The gradient of g in x."""

    lower: Gradients


class AtY(NamedTuple):
    """The gradients of g and f in x, and the sigma that y was solved for."""

    lower: Gradients
    upper: Gradients
    sigma: float


class Advance(NamedTuple):
    """`measure` takes the hypergradient, and raises unless it is finite."""

    z: AtZ
    y: AtY
    measure: Callable[[list[Tensor]], Measurement]


class InnerRule(ABC, Generic[S]):
    """Holds constants only. z stays in the user's model; y and all else is in the state, S."""

    #: The key of its state in a checkpoint, so it must not change.
    name: ClassVar[str]

    @abstractmethod
    def init(self, problem: Problem) -> S: ...

    @abstractmethod
    def advance(self, problem: Problem, state: S, predicted: float) -> Advance:
        """Runs inside a transaction. Replace the state's fields, and never edit their values.

        `predicted` is the decrease of f that x's moves have predicted so far, or 0 if unknown.
        """

    @abstractmethod
    def save(self, problem: Problem, state: S) -> dict[str, Any]:
        """Has the same keys and shapes before the first step, so it can be loaded in place."""

    @abstractmethod
    def load(self, problem: Problem, saved: dict[str, Any]) -> S: ...
