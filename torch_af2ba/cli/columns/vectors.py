"""Lists of numbers inside a cell, typed or as Python, NumPy, R or a database prints them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_af2ba.cli.cells import is_missing

_WRAPPING = re.compile(r"(?:dtype|device|grad_fn)=[^,)]*|\b[a-z][\w.]*+\(|[][(){},;|\"']")
_BRACKETS = re.compile(r"(?:[a-z]+\(|[\[({]).*[])}]", re.DOTALL)
# With no brackets, it takes decimal points or length to differ from a phone number or 1,234.5.
_BARE = re.compile(r"(?:-?\d*+\.[-+\de]++(?:[\s,;|]++|$)){3,}+|(?:[-+.\de]++[\s,;|]*+){8,}+")
_GAPS = re.compile(r"\b(?:null|None|NULL|NA)\b")


def as_vector(cell: Any) -> np.ndarray | None:
    """The cell's numbers in one row; None if it holds anything else."""
    if isinstance(cell, str) and (_BRACKETS.fullmatch(cell.strip()) or _BARE.fullmatch(cell)):
        cell = _GAPS.sub("nan", _WRAPPING.sub(" ", cell)).split()
    try:
        with np.errstate(over="ignore"):
            return np.array(cell, np.float32).ravel() if isinstance(cell, list) else None
    except (ValueError, TypeError, OverflowError):
        return None


def is_abridged(text: str) -> bool:
    """NumPy and torch print a long array with dots in place of its middle."""
    return "..." in text and as_vector(text.replace("...", " ")) is not None


def stack_vectors(cells: Iterable[Any], width: int) -> tuple[np.ndarray, int]:
    """A row a cell, NaN where it is empty or does not fit, and how many do not fit."""
    rows, misfits, gap = [], 0, np.full(width, np.nan, np.float32)
    for cell in cells:
        vector = as_vector(cell)
        fits = vector is not None and len(vector) == width
        misfits += not fits and not is_missing(cell) and cell not in ([], "[]")
        rows.append(vector if fits else gap)
    values = np.array(rows)
    return np.where(np.isfinite(values), values, np.nan), misfits
