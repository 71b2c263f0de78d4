"""Dates as people write them, as days since 1970."""

import re
import warnings
from dataclasses import replace

import numpy as np

from torch_af2ba.cli.cells import is_missing, tidy
from torch_af2ba.cli.columns.numbers import Parsed
from torch_af2ba.cli.table import Column

_TIME = r"(?:,?[T ]\d{1,2}:\d\d[\d:.,]*(?: ?[AP]M)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:([-/.])\d\d?\1\d\d?{_TIME}|-[01]\d)", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:\d{{4}}|\d\d){_TIME}", re.IGNORECASE)
_IN_WORDS = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d\d?[-. ]+{_MONTH}|{_MONTH} \d\d?),?[- ](?:\d{{4}}|\d\d){_TIME}",
    re.IGNORECASE,
)
SERIAL = re.compile(r"[1-7]\d{4}(?:[.,]\d+)?")  # a spreadsheet's day count, 1927 to 2119
_SERIAL_OF_1970 = 25569


def looks_like_date(text: str) -> bool:
    return any(shape.fullmatch(text) for shape in (_YEAR_FIRST, _YEAR_LAST, _IN_WORDS))


def parse_dates(column: Column, day_first_elsewhere: bool | None = None) -> Parsed:
    cells, codes = column.distinct()
    texts = [tidy(cell) for cell in cells]
    day_first, remark = is_day_first(column), ""
    if day_first is None:
        day_first = day_first_elsewhere
    doubtful = next(filter(None, map(_YEAR_LAST.fullmatch, texts)), None)
    if day_first is None and doubtful:
        day_first = doubtful[2] != "/"
        order = "day" if day_first else "month"
        remark = f"{doubtful[0]!r} is ambiguous, and was read {order} first"

    days = np.full(len(texts), np.nan)
    for shape in (_YEAR_FIRST, _YEAR_LAST, _IN_WORDS):
        if places := [n for n, text in enumerate(texts) if shape.fullmatch(text)]:
            is_reversed = shape is _YEAR_LAST and bool(day_first)
            days[places] = _days([texts[n] for n in places], is_reversed)
    for place, text in enumerate(texts):
        if SERIAL.fullmatch(text):
            days[place] = float(text.replace(",", ".")) - _SERIAL_OF_1970
    days = np.round(days * 86400) / 86400
    values = [d if d == d or is_missing(t) else None for d, t in zip(days, texts, strict=True)]
    return replace(Parsed.from_distinct(cells, values, codes), remark=remark)


def is_day_first(column: Column) -> bool | None:
    """The order that dates like 31/01/2024 show, if any do."""
    matches = [m for cell in column.distinct()[0] if (m := _YEAR_LAST.fullmatch(tidy(cell)))]
    balance = sum((int(match[1]) > 12) - (int(match[3]) > 12) for match in matches)
    return balance > 0 if balance else None


def _days(texts: list[str], day_first: bool) -> np.ndarray:
    import pandas as pd  # slow to load, and most tables have no dates

    with warnings.catch_warnings(action="ignore"):  # about the order of day and month
        moments = pd.to_datetime(
            texts, format="mixed", dayfirst=day_first, utc=True, errors="coerce"
        )
    seconds = moments.tz_localize(None).to_numpy().astype("datetime64[s]")
    return (seconds - np.datetime64(0, "s")) / np.timedelta64(1, "D")
