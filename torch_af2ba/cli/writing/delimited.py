"""CSV and TSV in UTF-8, with formula-like text guarded."""

import csv
import io
import re
from dataclasses import replace
from typing import Any, BinaryIO

import pyarrow.compute as pc

from torch_af2ba.cli.cells import as_text
from torch_af2ba.cli.console import count
from torch_af2ba.cli.progress import tracked
from torch_af2ba.cli.table import Column, Table

_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]|[\t\r]")
_HARMLESS = re.compile(r"\s*(?:[-+]?[\d.,\s]*(?:\d[eE][-+]?\d+)?%?|-+|-inf)\s*")


def write_delimited(table: Table, file: BinaryIO, separator: str, verbatim: bool) -> list[str]:
    guarded = 0

    def spell(cell: Any) -> str:
        nonlocal guarded
        if not verbatim and isinstance(cell, str) and is_formula_like(cell):
            guarded += 1
            return "'" + cell
        return as_text(cell)

    encoding = "utf-8-sig" if table.wants_bom else "utf-8"
    text = io.TextIOWrapper(file, encoding, errors="backslashreplace", newline="")
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(spell(column.name) for column in table.columns)
    columns = [
        c if _is_plain(c) else Column(c.name, list(map(spell, c.values()))) for c in table.columns
    ]
    writer.writerows(tracked(replace(table, columns=columns).rows(), "Writing", "rows", len(table)))
    text.detach()
    if not guarded:
        return []
    return [f"put ' before {count(guarded, 'formula-like cell')}; --verbatim turns that off"]


def _is_plain(column: Column) -> bool:
    """Whether Arrow can tell that every cell is a number, which needs no look of its own."""
    if column.holds("string"):
        return bool(pc.all(pc.match_substring_regex(column.cells, r"^(-?\d[\d.]*)?$")).as_py())
    return column.holds("integer") or (
        column.holds("float32", "float64") and not pc.any(pc.is_nan(column.cells)).as_py()
    )


def is_formula_like(text: str) -> bool:
    """Whether a spreadsheet might run the cell. Signed numbers and lone signs are safe."""
    return bool(_FORMULA.match(text)) and not _HARMLESS.fullmatch(text)


def unguard(cell: Any) -> Any:
    """The cell as it was before it was guarded."""
    is_guarded = isinstance(cell, str) and cell.startswith("'") and is_formula_like(cell[1:])
    return cell[1:] if is_guarded else cell
