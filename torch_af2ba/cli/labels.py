"""Match labels across rows and files, and tell a class from a mark for "no label"."""

import difflib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_af2ba.cli.cells import MAYBE_NO_VALUE, NO_VALUE, as_text, is_number, value_key
from torch_af2ba.cli.console import count, listing
from torch_af2ba.cli.writing.delimited import unguard

_MARKS = {"-1", "-99", "-100", "-999"}  # The usual ways to write "no label" among numbers.


@dataclass
class Labels:
    given: np.ndarray  # a class key, or None, for each input row
    checked: np.ndarray  # the same for each row that may be trusted
    cells: dict[str, Any]  # how the input usually writes each class
    notes: list[str]
    key_of: Callable[[Any], str]

    def name(self, key: str | None) -> str:
        return "" if key is None else as_text(self.cells[key])

    def keys_of(self, cells: Sequence[Any]) -> np.ndarray:
        """For more labels, each one's class, or None if it is none of them."""
        keys = (self.key_of(_exact_key(cell)) for cell in cells)
        return np.array([key if key in self.cells else None for key in keys], dtype=object)


def match_labels(
    given: Sequence[Any],
    checked: Sequence[Any] | None,
    missing: Sequence[str] | None = None,
    exact: bool = False,
    is_column: bool = False,
    counts_from_zero: bool = False,
) -> Labels:
    """Give every spelling of a class one key.

    `missing` lists the labels that mean no label. `is_column` says that `checked` has a cell for
    every input row. With no `checked` yet, a word like NA is a class.
    """
    key_of = _exact_key if exact else value_key
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    cell_of: dict[str, Any] = {}
    sides = []
    for cells in (given, checked or []):
        texts = [_exact_key(cell) for cell in cells]
        key_of_text = {text: key_of(text) for text in dict.fromkeys(texts)}
        for text, cell in zip(texts, cells, strict=True):
            cell_of.setdefault(text, text if isinstance(cell, str) else cell)
            spellings[key_of_text[text]][text] += 1
        sides.append([key_of_text[text] for text in texts])
    in_input = set(map(_exact_key, given))
    usual = {
        key: max(uses, key=lambda text: (text in in_input, uses[text]))
        for key, uses in spellings.items()
    }

    if missing is None:
        confirmed = set(sides[0]) & set(sides[0 if checked is None else 1])
        if is_column and sides[1]:  # there, NA in most rows marks those that were not checked
            confirmed.discard(Counter(sides[1]).most_common(1)[0][0])
        gaps, notes = _gaps(spellings, usual, confirmed - {"-1"} if counts_from_zero else confirmed)
    else:
        gaps, notes = {"", *map(key_of, missing)}, []
    classes = sorted(spellings.keys() - gaps)
    if merged := [key for key in classes if len(spellings[key]) > 1]:
        examples = "; ".join(listing(spellings[key], 3) for key in merged[:3])
        notes.append(
            f"merged the spellings of {count(len(merged), 'class')} ({examples}); "
            "--exact-labels keeps them apart"
        )
    ours, theirs = (np.array([None if k in gaps else k for k in side], object) for side in sides)
    labels = Labels(ours, theirs, {key: cell_of[usual[key]] for key in classes}, notes, key_of)
    notes += _likely_slips(labels)
    return labels


def _gaps(
    spellings: dict[str, Counter[str]], usual: dict[str, str], confirmed: set[str]
) -> tuple[set[str], list[str]]:
    """The labels that mean no label, and a note on each one that could be read both ways."""
    gaps, notes = {""}, []
    negative = {key for key in map(value_key, spellings) if key.startswith("-") and is_number(key)}
    is_scale = not negative <= _MARKS or spellings.keys() - gaps == {"-1", "1"}
    doubtful = MAYBE_NO_VALUE if is_scale else MAYBE_NO_VALUE | _MARKS
    for key in sorted(spellings.keys() - gaps):
        label = f"the label {usual[key]!r} ({count(spellings[key].total(), 'row')}) was read as"
        flag = "pass --missing-labels"
        if value_key(key) in doubtful and key in confirmed:
            notes.append(f"{label} a class; if it means no label, {flag}={usual[key]!r}")
        elif value_key(key) in doubtful | NO_VALUE:
            gaps.add(key)
            notes.append(f"{label} no label; if it is a class, {flag} with no value")
    return gaps, notes


def _likely_slips(labels: Labels) -> list[str]:
    """Checked labels are often typed, and a slip makes a new class."""
    known = set(labels.given) - {None}
    return [
        f"only trusted rows have the label {labels.name(key)!r}; is it {labels.name(near)!r}?"
        for key in sorted(set(labels.checked) - known - {None})[:5]
        for near in difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    ]


def _exact_key(cell: Any) -> str:
    return as_text(unguard(cell)).strip()
