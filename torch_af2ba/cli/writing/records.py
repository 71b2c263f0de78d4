"""JSON, as one list of records or as one record a line."""

import json
import math
from typing import Any, BinaryIO

from torch_af2ba.cli.cells import as_text
from torch_af2ba.cli.progress import tracked
from torch_af2ba.cli.table import Table


def write_records(table: Table, file: BinaryIO, as_list: bool) -> None:
    names = table.unique_names()
    opening, between, closing = (b"[\n", b",\n", b"\n]\n") if as_list else (b"", b"\n", b"\n")
    file.write(opening)
    for number, row in enumerate(tracked(table.rows(), "Writing", "rows", len(table))):
        record = dict(zip(names, map(_valid, row), strict=True))
        text = json.dumps(record, ensure_ascii=False, default=as_text)
        # Half a surrogate pair has no UTF-8 form, and this handler writes JSON's escape for it.
        file.write((between if number else b"") + text.encode("utf-8", "backslashreplace"))
    file.write(closing)


def _valid(cell: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    if isinstance(cell, list | tuple):
        return [_valid(item) for item in cell]
    if isinstance(cell, dict):
        return {key: _valid(item) for key, item in cell.items()}
    return cell
