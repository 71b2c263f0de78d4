"""The rows of one run of ``af2ba clean``: which are doubtful, which trusted, and their labels."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_af2ba.cli.cells import as_text, value_key
from torch_af2ba.cli.classes import check_classes, check_trusted
from torch_af2ba.cli.console import count
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.labels import Labels, match_labels
from torch_af2ba.cli.reading import folder, read_table
from torch_af2ba.cli.reading.decoding import better_page
from torch_af2ba.cli.table import Column, Table
from torch_af2ba.cli.trusted import Trusted, find_trusted


@dataclass
class Task:
    """Features have a row for each input row, and then one for each row of `extra`."""

    table: Table
    label: Column
    labels: Labels
    trusted: Trusted
    extra: Table | None  # the trusted rows that are not rows of the input
    trusted_rows: np.ndarray  # their places among the features
    trusted_labels: np.ndarray
    trusted_given: np.ndarray | None  # their labels before the check, where that is known

    @cached_property
    def doubtful_rows(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.table)), self.trusted_rows)

    @cached_property
    def labelled_sample(self) -> list[int]:
        """A few thousand doubtful rows that have a label, from all over the input."""
        rows = [row for row in self.doubtful_rows.tolist() if self.labels.given[row] is not None]
        return rows[:: len(rows) // 2000 + 1]


def read_input(options: Namespace) -> tuple[Table, Column]:
    """The input, and its column of labels."""
    name = options.label or folder.LABEL
    how = {"sheet": options.sheet, "encoding": options.encoding}
    table = read_table(options.input, [name], has_header=not options.no_header, **how)
    return table, table.require(folder.LABEL if table.path.is_dir() else name, "--label")


def load_task(options: Namespace) -> Task:
    table, label = read_input(options)
    trusted = find_trusted(table, label, options)
    if page := _page_shown_by_labels(table, label, trusted):
        task = load_task(Namespace(**vars(options) | {"encoding": page}))
        legacy = task.table if table.guessed_encoding else task.trusted.table
        legacy.notes.append(f"is not UTF-8; read as {page}, under which the labels match")
        return task
    labels = match_labels(
        label.values(),
        trusted.labels,
        options.missing_labels,
        options.exact_labels,
        is_column=trusted.input_rows is not None and len(trusted.input_rows) == len(table),
        counts_from_zero=bool(label.class_names),
    )
    check_classes(labels, table, label.name, options.exact_labels)
    check_trusted(labels, table, trusted.table)
    kept = np.flatnonzero([key is not None for key in labels.checked])
    if unlabelled := len(labels.checked) - len(kept):
        trusted.notes.append(f"{count(unlabelled, 'row')} with no label did not count as trusted")
    if trusted.input_rows is None:
        extra, rows = trusted.table.take(kept), len(table) + np.arange(len(kept))
    else:
        extra, rows = None, trusted.input_rows[kept]
        if len(rows) == len(table):
            raise InputError(f"every row of {table.path} is trusted, so none is left to check")
    given = None if trusted.given is None else labels.keys_of(trusted.given)[kept]
    return Task(table, label, labels, trusted, extra, rows, labels.checked[kept], given)


def _page_shown_by_labels(table: Table, label: Column, trusted: Trusted) -> str | None:
    """If just one file is Unicode, its labels can correct the guess at the other's code page."""
    ours, theirs = table.guessed_encoding, trusted.table.guessed_encoding
    page = ours or theirs
    if page is None or (ours and theirs):
        return None
    guessed, known = (label.values(), trusted.labels)[:: 1 if ours else -1]
    keys = set(map(value_key, set(map(as_text, known))))
    return better_page(set(map(as_text, guessed)), page, lambda text: value_key(text) in keys)
