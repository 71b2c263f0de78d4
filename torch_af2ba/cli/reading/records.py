"""JSON Lines, or one JSON list of records."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_af2ba.cli import limits
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.progress import tracked
from torch_af2ba.cli.reading import label_studio
from torch_af2ba.cli.table import Column, Table

# Whatever may stand between two records: commas, comments and the fence of a pasted block.
_BETWEEN = re.compile(r"(?:[\s,\ufeff]+|(?://|#|```)[^\r\n]*)*")
_LINE_END = re.compile(r"\r\n?|\n")


def read_records(path: Path, text: str, label: str) -> Table:
    least = _count_quickly(text)
    lines, records = [], []
    names: dict[str, None] = {}
    for line, record in tracked(_records(path, text), "Reading", "rows"):
        if not isinstance(record, dict):
            raise InputError(f'{path}, line {line}: a row must be an object, like {{"label": "a"}}')
        if record:
            lines.append(line)
            records.append(record)
            names.update(dict.fromkeys(record))
            limits.check(path, max(least, len(records)), len(names))
    notes: list[str] = []
    if label_studio.is_export(records, label):
        records = label_studio.as_rows(path, records, label, notes)
        names = dict.fromkeys(name for record in records for name in record)
    if len(records) == 1 and any(isinstance(cell, list | dict) for cell in records[0].values()):
        raise InputError(f"{path} holds one object; save one record a line, or a list of records")
    columns = [Column(name, [record.get(name) for record in records]) for name in names]
    return Table(path, columns, np.array(lines), notes)


def _count_quickly(text: str) -> int:
    """At most the number of records, so that a huge file is refused before it is parsed."""
    if text.startswith("[{") and text.count("[") == 1:
        return text.count('},{"') + text.count('}, {"') + text.startswith('[{"')
    start = re.match(r"\s*?(?:\[\s*?)?([ \t]*\{)", text)  # Nested records are indented further.
    opening = f"\n{start[1] if start else '{'}"
    return text.count(opening) - text.count(opening + "}") + text.startswith('{"')


def _records(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    decoder = json.JSONDecoder(strict=False)
    line, counted, place = 1, 0, _skip(text, 0)
    in_list = text.startswith("[", place)
    place += in_list
    while (place := _skip(text, place)) < len(text):
        line += len(_LINE_END.findall(text, counted, place))
        counted = place
        if in_list and text[place] == "]":
            in_list, place = False, place + 1
            continue
        try:
            record, place = decoder.raw_decode(text, place)
        except (ValueError, RecursionError) as error:
            reason = getattr(error, "msg", "too deep or too long")
            raise InputError(f"{path}, line {line}: not valid JSON ({reason})") from None
        limits.check(path, characters=place - counted)
        yield line, record
    if in_list:
        raise InputError(f"{path} ends before its list does; it may have been cut short")


def _skip(text: str, place: int) -> int:
    return next(_BETWEEN.finditer(text, place)).end()
