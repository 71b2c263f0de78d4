"""Excel workbooks, in which text is always stored as text."""

import datetime
import math
import re
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from torch_af2ba.cli.cells import as_text
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.progress import tracked
from torch_af2ba.cli.table import Column, Table

_MAX_COLUMNS = 16_384 - 4  # the results need room too
_MAX_CELL_LENGTH = 32_767
_EXACT_DIGITS = 15
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_PLAIN_NUMBER = re.compile(r"0|-?[1-9]\d*|-?(?:0|[1-9]\d*)\.(\d+)", re.ASCII)


def check_fits(table: Table, path: Path) -> None:
    """Fail before the slow work if `path` is a workbook, and cannot hold the table's cells."""
    if path.suffix.lower() != ".xlsx":
        return
    import_module("openpyxl")
    advice = "more than a workbook holds; write .csv or .parquet instead"
    if len(table.columns) > _MAX_COLUMNS:
        raise InputError(f"{table.path} has {len(table.columns):,} columns, {advice}")
    for column in table.columns:
        for line, text in zip(table.lines, map(as_text, column.values()), strict=True):
            if len(text) > _MAX_CELL_LENGTH / 7 and len(_escape(text)) > _MAX_CELL_LENGTH:
                where = f"{table.path}, line {line}: a cell of {column.name!r}"
                raise InputError(f"{where} has {len(text):,} characters, {advice}")


def write_workbook(table: Table, file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.datavalidation import DataValidation

    book = Workbook(write_only=True)
    sheet = book.create_sheet("data")
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(table.columns))}{len(table) + 1}"
    for place, column in enumerate(table.columns, start=1):
        longest = max(
            len(as_text(c)) for c in [column.name, *column.values(0, 100), *column.choices]
        )
        sheet.column_dimensions[get_column_letter(place)].width = min(longest + 4, 70)

    def typed(text: str, data_type: str) -> Any:
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = data_type  # left alone, openpyxl makes a formula of "=1+1"
        return cell

    def to_cell(value: Any, is_numeric_text: bool) -> Any:
        if is_numeric_text and isinstance(value, str) and value:
            cell = typed(value, "n")
            if "." in value and value.endswith("0"):
                cell.number_format = "0." + "0" * len(value.partition(".")[2])
            return cell
        if isinstance(value, float) and math.isfinite(value):
            return typed(repr(value), "n")  # openpyxl would round to 16 digits
        if _is_native(value):
            return value
        return typed(_escape(text), "s") if (text := as_text(value)) else None

    header = [typed(_escape(column.name), "s") for column in table.columns]
    for cell in header:
        cell.font = Font(bold=True)
    sheet.append(header)
    numeric = [table.separator is not None and _is_numeric_text(c) for c in table.columns]
    for row in tracked(table.rows(), "Writing", "rows", len(table)):
        sheet.append([to_cell(*pair) for pair in zip(row, numeric, strict=True)])
    for place, column in enumerate(table.columns, start=1):
        if column.choices:
            choices = book.create_sheet(f"choices{place}")
            choices.sheet_state = "hidden"
            for choice in column.choices:
                choices.append([typed(_escape(as_text(choice)), "s")])
            source = f"{choices.title}!$A$1:$A${len(column.choices)}"
            menu, letter = DataValidation("list", source), get_column_letter(place)
            menu.add(f"{letter}2:{letter}{len(table) + 1}")
            sheet.data_validations.append(menu)
    book.save(file)


def _escape(text: str) -> str:
    """XML cannot hold control characters, so the format spells them _xHHHH_."""
    return _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _is_numeric_text(column: Column) -> bool:
    """Whether a sheet can hold every cell as a number and show it as it was written."""
    texts = (cell for cell in column.distinct()[0] if isinstance(cell, str) and cell)
    return all(
        _PLAIN_NUMBER.fullmatch(text) and sum(map(str.isdigit, text)) <= _EXACT_DIGITS
        for text in texts
    )


def _is_native(value: Any) -> bool:
    if isinstance(value, int | Decimal):
        return sum(map(str.isdigit, str(value))) <= _EXACT_DIGITS
    if isinstance(value, datetime.date) and value.year < 1900:
        return False
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    return is_time and getattr(value, "tzinfo", None) is None
