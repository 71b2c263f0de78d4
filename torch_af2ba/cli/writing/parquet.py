"""Parquet. Columns that came from Parquet keep their types."""

from contextlib import suppress
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from torch_af2ba.cli.cells import as_text, encodable
from torch_af2ba.cli.table import Column, Table


def write_parquet(table: Table, file: BinaryIO) -> None:
    arrays = [_to_arrow(column) for column in table.columns]
    pq.write_table(pa.table(arrays, names=list(map(encodable, table.unique_names()))), file)


def _to_arrow(column: Column) -> Any:
    """A column holds one type, so one that mixes types becomes text."""
    if not isinstance(column.cells, list):
        return column.cells
    types = {type(cell) for cell in column.cells} - {type(None)}
    if len(types) <= 1 or types == {int, float}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            array = pa.array(column.cells)
            if "struct<>" not in str(array.type):  # Parquet cannot hold an empty object
                return array
    texts = [None if cell is None else encodable(as_text(cell)) for cell in column.cells]
    return pa.array(texts, pa.string())
