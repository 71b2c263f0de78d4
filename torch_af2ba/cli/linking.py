"""Find the input's rows on a sheet that refers to them: by number, by id or by path."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torch_af2ba.cli.cells import as_text, is_missing, is_named_id, tidy, value_key
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.reading import folder
from torch_af2ba.cli.table import Column, Table
from torch_af2ba.cli.writing.delimited import unguard

INPUT_ROW = "input_row"


def linked_rows(table: Table, label: Column, sheet: Table) -> np.ndarray | None:
    """For each row of `sheet`, its row of `table`; None if `sheet` has rows of its own."""
    if table.path.is_dir():
        return None if sheet.path.is_dir() else _by_path(table, sheet)
    twins = [pair for pair in table.twins_in(sheet).items() if pair[0] is not label]
    numbers = sheet.find(INPUT_ROW)
    if numbers is not None and not table.named(INPUT_ROW):
        keys = [value_key(cell).replace(",", "") for cell in numbers.values()]
        if all(key.isdecimal() and 1 <= int(key) <= len(table) for key in keys):
            rows = np.array([int(key) - 1 for key in keys])
            if _are_same_rows(rows, twins[:50]):
                return rows
        sheet.notes.append(
            f"its {INPUT_ROW} numbers do not fit {table.path}, so it was read as a table of its own"
        )
    if len(twins) == 1 and is_named_id(twins[0][0].name):
        return _by_id(table, sheet, *twins[0])
    return None


def cell_key(cell: Any) -> str:
    """Equal for a cell, and what a spreadsheet or a data frame usually makes of it."""
    key = value_key(unguard(cell))
    try:
        return f"{float(key):.6g}" if "." in key else key
    except ValueError:
        return key


def _are_same_rows(rows: np.ndarray, twins: list[tuple[Column, Column]]) -> bool:
    """Whether every row agrees with the input in most of the columns that were left alone."""
    varied, intact = 0, []
    for ours, theirs in twins:
        keys, their_keys = (
            np.array(["" if is_missing(cell) else cell_key(cell) for cell in cells], dtype=object)
            for cells in (ours.take(rows).values(), theirs.values())
        )
        if len(set(keys)) > 1:
            varied += 1
            intact += [keys == their_keys] * bool((keys == their_keys).mean() >= 0.9)
    if 2 * len(intact) < varied:
        return False
    return not intact or bool((np.mean(intact, axis=0) > 2 / 3).all())


def _by_id(table: Table, sheet: Table, ours: Column, theirs: Column) -> np.ndarray:
    places: dict[str, list[int]] = {}
    for row, cell in enumerate(ours.values()):
        places.setdefault(value_key(cell), []).append(row)
    rows = []
    for cell, line in zip(theirs.values(), sheet.lines, strict=True):
        matches = places.get(value_key(cell), [])
        if len(matches) != 1:
            raise InputError(
                f"{sheet.path}, line {line}: {len(matches)} rows of {table.path} have the "
                f"{ours.name} {as_text(cell)!r}; a file of ids and labels needs exactly one"
            )
        rows += matches
    return np.array(rows)


def _by_path(images: Table, sheet: Table) -> np.ndarray:
    row_of = {tidy(path): row for row, path in enumerate(images.columns[0].values())}
    cells, rows = sheet.require(folder.PATH, "--trusted").values(), []
    for cell, line in zip(cells, sheet.lines, strict=True):
        path = Path(as_text(unguard(cell)).strip().replace("\\", "/"))
        places = (images.path / path, sheet.path.parent / path, path)
        relative = (tidy(Path(os.path.relpath(place, images.path)).as_posix()) for place in places)
        row = next((row_of[name] for name in relative if name in row_of), None)
        if row is None:
            raise InputError(f"{sheet.path}, line {line}: {images.path} has no image {str(path)!r}")
        rows.append(row)
    return np.array(rows)
