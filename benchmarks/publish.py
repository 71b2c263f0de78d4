"""Stores a benchmark's results, and copies its tables into the manual."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.store import PUBLISHED, Store

PAGES = Path(__file__).parents[1] / "docs" / "results"


def markdown(table: Sequence[Mapping[str, Any]]) -> str:
    rows = [list(table[0]), ["---"] * len(table[0])]
    rows += [[_cell(value) for value in row.values()] for row in table]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(value: object) -> str:
    """Three significant digits, with no exponent for a large number."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"


def publish(folder: Path, name: str, record: dict[str, Any], tables: Mapping[str, str]) -> None:
    """Write `name`.json. For the published folder, also refresh the page of the same name."""
    lines = {title: table.splitlines() for title, table in tables.items()}
    Store(folder).write(name, record | {"tables": lines})
    if folder.resolve() == PUBLISHED.resolve():
        page = PAGES / f"{name}.md"
        page.write_text(with_tables(page.read_text(encoding="utf-8"), tables), encoding="utf-8")


def with_tables(page: str, tables: Mapping[str, str]) -> str:
    """Replace the Markdown table under each `<!-- table: TITLE -->` whose title is in `tables`."""

    def refreshed(match: re.Match[str]) -> str:
        return f"{match[1]}{tables[match[2]]}\n" if match[2] in tables else match[0]

    return re.sub(r"(<!-- table: (.*) -->\n\n)(?:\|.*\n)+", refreshed, page)
