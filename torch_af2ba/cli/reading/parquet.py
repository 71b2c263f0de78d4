"""Parquet files. Columns keep their Arrow types."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torch_af2ba.cli import limits
from torch_af2ba.cli.errors import refusing
from torch_af2ba.cli.table import Column, Table

_BATCH_ROWS, _TEXT = 256, (pa.string(), pa.large_string())


def read_parquet(path: Path, data: bytes) -> Table:
    with refusing(f"{path} is not a readable Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(data))
        limits.check(path, file.metadata.num_rows, file.metadata.num_columns)
        _check_size(path, file)
        table = file.read()
    columns = [Column(*pair) for pair in zip(table.column_names, table.columns, strict=True)]
    with suppress(KeyError, TypeError, ValueError, AttributeError):  # Most files name no classes.
        features = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"]
        for column in (column for column in columns if column.holds("integer")):
            if features.get(column.name, {}).get("_type") == "ClassLabel":
                column.class_names = list(features[column.name]["names"])
    return Table(path, columns, np.arange(1, table.num_rows + 1))


def _check_size(path: Path, file: pq.ParquetFile) -> None:
    """Repeated text is stored once, so its size shows only in reading it, a few rows at a time."""
    groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
    chunks = [group.column(n) for group in groups for n in range(group.num_columns)]
    limits.check(path, bytes=sum(max(c.total_uncompressed_size, 4 * c.num_values) for c in chunks))
    texts = {c.path_in_schema.split(".list.")[0] for c in chunks if "BYTE" in c.physical_type}
    size = 0
    for batch in file.iter_batches(_BATCH_ROWS, columns=list(texts)) if texts else ():
        for cells in batch.columns:
            cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
            longest = pc.max(pc.utf8_length(cells)).as_py() if cells.type in _TEXT else 0
            limits.check(path, bytes=(size := size + cells.nbytes), characters=longest or 0)
