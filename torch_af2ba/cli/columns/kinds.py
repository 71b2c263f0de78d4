"""Decide what a column holds, judging the training and the trusted file together."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from os.path import isfile
from pathlib import Path
from typing import Any

import numpy as np

from torch_af2ba.cli.cells import (
    NO,
    YES,
    as_text,
    is_missing,
    is_named_id,
    name_key,
    name_words,
    tidy,
    value_key,
)
from torch_af2ba.cli.columns import dates, vectors
from torch_af2ba.cli.columns.numbers import Parsed, align_percentages, parse_numbers
from torch_af2ba.cli.console import count, listing
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.reading.folder import IMAGE_ENDINGS
from torch_af2ba.cli.reading.grid import ROW_NAMES
from torch_af2ba.cli.table import Column

LEFT_OUT = "left out"
AN_ID = "an id"
_IMAGE_BYTES = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|BM|RIFF.{4}WEBP|II\*\0|MM\0\*", re.DOTALL)

_COUNTER_WORDS = {"number", "num", "no", "nr"}
_COUNTER_NAMES = re.compile(r"|#|index|idx|row|unnamed:\d+|indexlevel\d+")
_FIT = 0.9  # the share of cells that must be numbers, or dates, for the column to be


@dataclass
class Source:
    """One file's share of a column, and that file's habits."""

    column: Column
    decimal_mark: str | None = None
    separator: str | None = None
    folder: Path = Path()  # What the paths in the column are relative to.


@dataclass
class Feature:
    name: str
    kind: str  # number, date, category, text, vector, image or LEFT_OUT
    values: np.ndarray = field(default_factory=lambda: np.empty(0))  # NaN or "" where missing
    remarks: list[str] = field(default_factory=list)

    @property
    def is_used(self) -> bool:
        return len(self.values) > 0

    @property
    def missing(self) -> np.ndarray:
        return self.values == "" if self.values.dtype == object else np.isnan(self.values)

    def describe(self) -> str:
        return f"{self.kind} ({'; '.join(self.remarks)})" if self.remarks else self.kind


def left_out(name: str, reason: str) -> Feature:
    return Feature(name, LEFT_OUT, remarks=[reason])


def read_feature(sources: Sequence[Source], kind: str | None = None) -> Feature:
    """Read a column as `kind`, or as whatever it seems to hold. The first source is the input."""
    name = sources[0].column.name
    if kind is None:
        feature = _infer(name, sources)
    else:
        feature = _READERS[kind](name, sources)
        if kind in ("number", "date") and np.isnan(feature.values).all():
            raise InputError(f"--read-as: no cell of the column {name!r} is a {kind}")
    if feature.kind in (LEFT_OUT, "vector", "image"):
        return feature
    values, missing = feature.values, feature.missing
    if missing.all():
        return left_out(name, "empty")
    if not missing.any() and (values == values[0]).all():
        return left_out(name, "the same in every row")
    if missing.any():
        feature.remarks.append(f"{missing.sum():,} missing")
    return feature


def _infer(name: str, sources: Sequence[Source]) -> Feature:
    column = sources[0].column
    spread = _spread(column)
    if _mostly(list(filter(None, spread.values())), _is_image):
        return _image(name, sources)
    if "binary" in str(getattr(column.cells, "type", "")):
        return left_out(name, "binary data")
    if name == ROW_NAMES:
        return left_out(name, AN_ID)
    sample = _sample(column)
    if vector := _vector(name, sources, sample):
        return vector
    if _is_date(name, [sample, *(_sample(source.column) for source in sources[1:])]):
        return _date(name, sources)
    if flag := _flag(name, sources):
        return flag

    # The sample spares a column of prose from being parsed whole.
    trial = parse_numbers(spread, sources[0].decimal_mark, sources[0].separator)
    if trial.fitting >= len(trial.misfits):
        parts = [parse_numbers(s.column, s.decimal_mark, s.separator) for s in sources]
        if parts[0].fitting >= _FIT * (parts[0].fitting + len(parts[0].misfits)):
            if _is_numeric_id(name, parts[0].values):
                return left_out(name, AN_ID)
            is_code = is_named_id(name) and len(set(sample)) > 2
            return _category(name, sources) if is_code else _joined(name, "number", parts)

    feature = _category(name, sources)
    keys = [key for key in feature.values[: len(column)] if key]
    kinds = len(set(keys))
    if kinds > max(20, len(keys) / 5) and is_named_id(name):
        return left_out(name, AN_ID)
    if kinds > max(10, 0.9 * len(keys)) and _mostly(sample, _looks_like_code):
        return left_out(name, AN_ID)
    is_wordy = _mostly(sample, lambda text: text.count(" ") >= 2 or len(text) >= 30, share=0.5)
    is_varied = kinds > len(keys) / 2 and (is_wordy or kinds > 10)
    if is_varied or (kinds > 20 and (is_wordy or kinds > max(100, len(keys) / 5))):
        return _text(name, sources)
    return feature


def _spread(column: Column) -> Column:
    return column.take(np.unique(np.linspace(0, len(column) - 1, 200).astype(int)))


def _sample(column: Column) -> list[str]:
    """Some filled cells, from all over the column."""
    return [text for text in map(tidy, _spread(column).values()) if not is_missing(text)]


def _is_date(name: str, samples: list[list[str]]) -> bool:
    """A spreadsheet's day counts are dates only if the name or the other file says so."""
    if _mostly(samples[0], dates.looks_like_date):
        return True
    is_said = "date" in name_words(name) or any(_mostly(s, dates.looks_like_date) for s in samples)
    return is_said and _mostly(
        samples[0], lambda text: dates.SERIAL.fullmatch(text) or dates.looks_like_date(text)
    )


def _flag(name: str, sources: Sequence[Source]) -> Feature | None:
    """Yes or no, which one file may write as TRUE and the other as 1."""
    tops = {value_key(cell) for source in sources for cell in source.column.values(0, 20)}
    words = {key for key in tops if not is_missing(key)}
    if not words <= YES | NO or words <= {"0", "1"}:
        return None
    values = _strings(sources, value_key)
    answers = set(values) - {""}
    # Y, N and T together, or 1 beside F, are codes of some other kind.
    if not answers <= YES | NO or (len(answers) > 2 and answers & set("tfyn")):
        return None
    if not (answers & YES and answers & NO):
        return None
    values = np.array([key and ("yes" if key in YES else "no") for key in values], dtype=object)
    return Feature(name, "category", values, ["yes or no"])


def _mostly(sample: list[Any], test: Callable[[Any], Any], share: float = _FIT) -> bool:
    return bool(sample) and sum(bool(test(text)) for text in sample) >= share * len(sample)


def _looks_like_code(text: str) -> bool:
    return text.isascii() and " " not in text and any(map(str.isdigit, text))


def _is_numeric_id(name: str, values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    if len(values) < 10 or (values != np.round(values)).any():
        return False
    kinds, last_word = len(np.unique(values)), set(name_words(name)[-1:])
    if is_named_id(name) or _COUNTER_NAMES.fullmatch(name_key(name)):
        return kinds > len(values) / 5
    if last_word & _COUNTER_WORDS and kinds > max(20, len(values) / 3):
        return True
    counts_rows = (np.diff(values) == 1).mean() > 0.95 and kinds > len(values) / 3
    return bool(counts_rows or (kinds == len(values) >= 30 and np.ptp(values) < 1.5 * kinds))


def _number(name: str, sources: Sequence[Source]) -> Feature:
    parts = [parse_numbers(s.column, s.decimal_mark, s.separator) for s in sources]
    return _joined(name, "number", parts)


def _date(name: str, sources: Sequence[Source]) -> Feature:
    orders = (dates.is_day_first(source.column) for source in sources)
    day_first = next((order for order in orders if order is not None), None)
    return _joined(name, "date", [dates.parse_dates(s.column, day_first) for s in sources])


def _joined(name: str, kind: str, parts: list[Parsed]) -> Feature:
    align_percentages(parts)
    remarks = list(dict.fromkeys(part.remark for part in parts if part.remark))
    if misfits := [text for part in parts for text in part.misfits]:
        examples = listing(dict.fromkeys(misfits), 2)
        remarks.append(f"{count(len(misfits), 'other cell')} taken as missing: {examples}")
    return Feature(name, kind, np.concatenate([part.values for part in parts]), remarks)


def _category(name: str, sources: Sequence[Source]) -> Feature:
    # "None" is an answer here, as in "garage: None", and differs from no answer.
    values = _strings(sources, value_key, keep="none")
    return Feature(name, "category", values, [count(len(set(values) - {""}), "value")])


def _text(name: str, sources: Sequence[Source]) -> Feature:
    return Feature(name, "text", _strings(sources, tidy))


def _strings(sources: Sequence[Source], spell: Callable[[Any], str], keep: str = "") -> np.ndarray:
    parts = []
    for source in sources:
        cells, codes = source.column.distinct()
        texts = [text if text == keep or not is_missing(text) else "" for text in map(spell, cells)]
        parts.append(np.array(texts, dtype=object)[codes])
    return np.concatenate(parts)


def _vector(name: str, sources: Sequence[Source], sample: list[str]) -> Feature | None:
    """A column whose cells are equally long lists of numbers, such as embeddings."""
    if _mostly(sample[:5], vectors.is_abridged):
        return left_out(name, "arrays that were saved with ... in place of most numbers")
    widths = [0 if (v := vectors.as_vector(text)) is None else len(v) for text in sample[:20]]
    width = max(widths, key=widths.count, default=0)
    if not width or widths.count(width) < 0.8 * len(widths):
        return None
    if width == 1 and sample[0].startswith("("):  # an accountant's negative number
        return None
    values, misfits = vectors.stack_vectors((c for s in sources for c in s.column.stream()), width)
    odd = [f"{count(misfits, 'other cell')} taken as missing"] * bool(misfits)
    return Feature(name, "vector", values, [count(width, "number"), *odd])


def _is_image(cell: Any) -> bool:
    if isinstance(cell, bytes):
        return bool(_IMAGE_BYTES.match(cell))
    return isinstance(cell, str) and Path(cell.strip()).suffix.lower() in IMAGE_ENDINGS


def _image(name: str, sources: Sequence[Source]) -> Feature:
    """Each row's encoded image, or its file: beside the table, or else in the working folder."""

    def find(cell: Any, folder: Path) -> Path:
        path = Path(as_text(cell).strip().replace("\\", "/"))
        return path if isfile(path) and not isfile(folder / path) else folder / path

    cells = ((cell, source.folder) for source in sources for cell in source.column.stream())
    images = [cell if isinstance(cell, bytes) else find(cell, folder) for cell, folder in cells]
    return Feature(name, "image", np.array(images, dtype=object))


_READERS = {"number": _number, "date": _date, "category": _category, "text": _text, "image": _image}
