"""Numbers as people write them: 1,234.5 and 1.234,5, (12), 5%, $3 and 7 kg."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_af2ba.cli.cells import is_missing, tidy
from torch_af2ba.cli.table import Column, Table

_WRITTEN = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?:[$€£¥₹] ?)?(?P<late_sign>-)?"
    r"(?P<digits>(?:\d{1,3}(?:[ ']\d{3})+|\d*)[\d.,]*)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<trailing_sign>-)? ?(?P<unit>[%$€£¥₹]|°?[^\W\d_]{1,4}(?:/[^\W\d_]{1,2})?)?(?(open)\))",
    re.UNICODE,
)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_DIGITS = {
    ".": re.compile(r"(?:[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+"),
    ",": re.compile(r"(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d*)?|,\d+"),
}
_LARGEST = 1e150  # past this, squares overflow, and the number is a mark for no data
_COMMON_GAPS = pa.array(["", "NA", "N/A", "n/a", "?", "null", "NULL", "None", "#N/A"])


@dataclass
class Parsed:
    """One file's column, read as numbers or as dates."""

    values: np.ndarray  # NaN where a cell is missing or does not fit
    misfits: list[str] = field(default_factory=list)  # one entry for each cell that does not fit
    remark: str = ""
    unit: str = ""

    @classmethod
    def from_distinct(
        cls, cells: Sequence[Any], values: Sequence[float | None], codes: np.ndarray
    ) -> Self:
        """Spread the values of the distinct cells over the rows. None marks a misfit."""
        misfit = np.array([value is None for value in values], dtype=bool)
        texts = {code: tidy(cells[code]) for code in np.flatnonzero(misfit).tolist()}
        return cls(np.array(values, dtype=float)[codes], [texts[c] for c in codes[misfit[codes]]])

    @property
    def fitting(self) -> int:
        return int(np.isfinite(self.values).sum())


def decimal_mark(table: Table) -> str | None:
    """The mark that the top of the table uses, for columns that give no sign of their own."""
    return _vote(cell for column in table.columns[:200] for cell in column.values(0, 50))


def parse_numbers(column: Column, table_mark: str | None, separator: str | None) -> Parsed:
    if (values := _plain_numbers(column, table_mark, separator)) is not None:
        return Parsed(np.where(np.abs(values) < _LARGEST, values, np.nan))
    cells, codes = column.distinct()
    mark = _vote(cells) or table_mark
    doubtful = None if mark else next((cell for cell in cells if len(_marks(cell)) == 2), None)
    if doubtful is not None and "," in doubtful:
        mark = "," if separator == ";" else "."
    pairs = [_number(cell, mark or ".") for cell in cells]
    units = Counter(unit for value, unit in pairs if value is not None and unit)
    usual_unit = units.most_common(1)[0][0] if units else ""
    numbers = [value if unit in ("", usual_unit) else None for value, unit in pairs]
    parsed = Parsed.from_distinct(cells, numbers, codes)
    parsed.unit = usual_unit
    if doubtful is not None and ("," in doubtful or separator == ";"):
        value = _number(doubtful, mark or ".")[0]
        parsed.remark = f"{tidy(doubtful)!r} is ambiguous, and was read as {value:g}"
    elif mark == "," and any(isinstance(cell, str) and "," in cell for cell in cells):
        parsed.remark = "decimal commas"
    return parsed


def align_percentages(parts: list[Parsed]) -> None:
    """Where one file has 5%, the other may have 5, or 0.05 as a workbook stores it."""
    sizes = [(part, np.nanmean(np.abs(part.values))) for part in parts if part.fitting]
    plain = next((size for part, size in sizes if part.unit != "%"), np.inf)
    for part, size in sizes:
        if part.unit == "%" and size > 10 * plain:
            part.values = (part.values / 100).round(14)


def _plain_numbers(column: Column, table_mark: str | None, separator: str | None) -> Any:
    """The whole column at Arrow's speed, or None if some cell needs a closer look."""
    cells = column.cells
    if column.holds("string", "large_string"):
        if table_mark == "," or (table_mark is None and separator == ";"):
            return None
        cells = pc.if_else(pc.is_in(cells, _COMMON_GAPS), None, cells)
    elif not column.holds("integer", "floating"):
        return None
    try:
        return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _marks(cell: Any) -> list[str]:
    """The decimal marks under which a cell with a point or comma in it is a number."""
    match = _WRITTEN.fullmatch(tidy(cell)) if isinstance(cell, str) else None
    digits = re.sub("[ ']", "", match["digits"]) if match else ""
    if digits.isdecimal():
        return []
    marks = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits)]
    # Thousands marks and an exponent never meet.
    return [m for m in marks if m in digits] if match and match["exponent"] else marks


def _vote(cells: Iterable[Any]) -> str | None:
    votes: Counter[str] = Counter()
    for marks in map(_marks, cells):
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes.total() == 1000:
                break
    return votes.most_common(1)[0][0] if votes else None


def _number(cell: Any, mark: str) -> tuple[float | None, str]:
    """The value and its unit. The value is NaN if it is missing, and None if it is no number."""
    if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        return _finite(float(str(cell))), ""  # a huge int overflows in float(), its text does not
    text = tidy(cell)
    if clock := _CLOCK.fullmatch(text):
        return float(clock[1]) + int(clock[2]) / 60 + float(clock[3] or 0) / 3600, ""
    match = _WRITTEN.fullmatch(text)
    if match is None or not any(map(str.isdecimal, match["digits"])):
        is_gap = is_missing(text) or text.casefold().lstrip("+-") in ("inf", "infinity", "∞")
        return math.nan if is_gap else None, ""
    digits = re.sub("[ ']", "", match["digits"])
    mark = next((m for m in (mark, ".", ",") if _DIGITS[m].fullmatch(digits)), "")
    if not mark:
        return None, ""
    digits = digits.replace("," if mark == "." else ".", "").replace(",", ".")
    value = float(digits + (match["exponent"] or ""))
    if match["open"] or "-" in match.group("sign", "late_sign", "trailing_sign"):
        value = -value
    return _finite(value), (match["unit"] or "").casefold()


def _finite(value: float) -> float:
    return value if abs(value) < _LARGEST else math.nan
