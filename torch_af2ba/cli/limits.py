"""The largest inputs that the commands take."""

from pathlib import Path

from torch_af2ba.cli.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 100_000_000
MAX_CHARACTERS = 10_000_000  # of one line, record or cell
MAX_CLASSES = 5_000


def check(
    path: Path, rows: int = 0, columns: int = 0, *, bytes: int = 0, characters: int = 0
) -> None:
    for size, most, unit in (
        (bytes, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
        (characters, MAX_CHARACTERS, "characters in one line or cell"),
    ):
        if size > most:
            raise InputError(
                f"{path} is over the limit of {most:,} {unit}; split it, or call "
                "find_label_errors from Python"
            )
