"""The exceptions users can catch, and the checks on constants that raise them early."""

from __future__ import annotations

import math
from numbers import Integral, Real


class NonFiniteError(FloatingPointError):
    """A loss or gradient is NaN or infinite. The step that raised it changed nothing."""


class UnboundedError(NonFiniteError):
    """An inner problem has no minimum: its loss keeps falling as the weights grow."""


def non_finite(what: str) -> NonFiniteError:
    return NonFiniteError(
        f"{what} is NaN or infinite, so the step was undone. Look for NaNs in the data, and for "
        "a log, root or division at zero; catch FloatingPointError to skip a bad batch."
    )


def unbounded(what: str) -> UnboundedError:
    return UnboundedError(
        f"{what} is unbounded below: it keeps falling as the inner parameters grow. Check its "
        "sign, add a penalty on the weights, and keep hyperparameters that multiply a loss term "
        "positive (with exp, sigmoid or a constraint)."
    )


def check_real(name: str, value: object, *, above: float = 0.0, or_equal: bool = False) -> float:
    """Return `value` as a float if it is finite and above the bound."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > above or (or_equal and number == above)):
            return number
    bound = f"at least {above:g}" if or_equal else f"greater than {above:g}"
    raise ValueError(f"{name} must be a finite number {bound}, got {value!r}.")


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
