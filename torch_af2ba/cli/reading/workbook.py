"""Excel workbooks (.xlsx)."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import column_index_from_string
from openpyxl.utils.escape import unescape

from torch_af2ba.cli import limits
from torch_af2ba.cli.cells import name_key
from torch_af2ba.cli.console import count, listing
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.reading.grid import HEADER_SEARCH, Header, Merged, Row, build_table, filled
from torch_af2ba.cli.table import Table

_UNCALCULATED = re.compile(rb"</f>(?:<v\s*/>|<v></v>)?</c>")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")


def read_workbook(path: Path, data: bytes, header: Header, name: str | None) -> Table:
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.check(path, bytes=sum(member.file_size for member in archive.infolist()))
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet, notes = _choose_sheet(path, book.worksheets, header, name)
    rows = _rows(path, sheet)
    source = archive.read(sheet._worksheet_path)  # A read-only sheet does not list merged cells.
    if _UNCALCULATED.search(source):
        formulas = load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
        rows = _with_formulas(rows, sheet, formulas, notes)
    merged: Merged = defaultdict(dict)
    for letters, top, bottom in (one for one in _MERGED.findall(source) if one[1] != one[2]):
        merged[int(top)][column_index_from_string(letters.decode()) - 1] = int(bottom)
    table = build_table(path, _unmerged(rows, merged, header, notes), header, merged=merged)
    table.notes[:0] = notes
    cells = (cell for column in table.columns for cell in (column.name, *column.cells))
    table.wants_bom = any(isinstance(cell, str) and not cell.isascii() for cell in cells)
    return table


def _choose_sheet(
    path: Path, sheets: list[Any], header: Header, name: str | None
) -> tuple[Any, list[str]]:
    if name is not None:
        if named := [sheet for sheet in sheets if name_key(sheet.title) == name_key(name)]:
            return named[0], []
        titles = listing([sheet.title for sheet in sheets], 12)
        raise InputError(f"{path} has no sheet {name!r}; its sheets are {titles}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    sizes, labelled = {}, {}
    for sheet in visible:
        top = [cells for _, cells in islice(_rows(path, sheet), HEADER_SEARCH)]
        sizes[sheet] = sum(map(filled, top))
        if any(filled(cells) > 1 and header.label_place(cells) is not None for cells in top):
            labelled[sheet] = sizes[sheet]
    # A sheet that describes the columns names the label too, but is far smaller than the data.
    large = (sheet for sheet, size in labelled.items() if size > max(labelled.values()) / 4)
    chosen = next(large, max(visible, key=sizes.__getitem__))
    others = [sheet.title for sheet in visible if sheet is not chosen]
    return chosen, [f"read the sheet {chosen.title!r}, not {listing(others)}"] * bool(others)


def _rows(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = 0
    for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
        values = [unescape(cell) if isinstance(cell, str) else cell for cell in cells]
        while values and values[-1] is None:
            values.pop()
        limits.check(path, rows - HEADER_SEARCH, len(values))
        rows += bool(values)
        yield line, values


def _unmerged(
    rows: Iterator[Row], merged: Merged, header: Header, notes: list[str]
) -> Iterator[Row]:
    """Only the top row of a merged cell stores its value, but every row that it spans shows it."""
    spans: dict[int, tuple[int, Any]] = {}
    for line, values in rows:
        cells = dict(enumerate(values))
        if line in merged and header.label_place(values) is None:
            spans |= {place: (bottom, cells.get(place)) for place, bottom in merged[line].items()}
        if spans and filled(values):
            cells |= {place: value for place, (bottom, value) in spans.items() if line <= bottom}
            values = [cells.get(place) for place in range(max(cells) + 1)]
        yield line, values
    notes += ["a merged cell was repeated in each row that it spans"] * bool(spans)


def _with_formulas(
    rows: Iterator[Row], sheet: Any, formulas: Any, notes: list[str]
) -> Iterator[Row]:
    """Put the text of a formula where the workbook holds no result for it."""
    formulas.reset_dimensions()
    restored = 0
    for (line, values), results, sources in zip(
        rows, sheet.iter_rows(), formulas.iter_rows(), strict=True
    ):
        cells = [*values, *[None] * (len(sources) - len(values))]
        for place, (result, source) in enumerate(zip(results, sources, strict=True)):
            if source.data_type == "f" and result.value is None and result.data_type == "n":
                cells[place] = getattr(source.value, "text", source.value)
                restored += 1
        yield line, cells
    if restored:
        notes.append(
            f"{count(restored, 'formula')} with no saved result, read as text; to use the "
            "results, open the workbook in a spreadsheet and save it"
        )
