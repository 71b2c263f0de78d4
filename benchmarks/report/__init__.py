"""Turns stored results into Markdown and plots."""

from __future__ import annotations

import re
from pathlib import Path

from benchmarks.report import searches, tables
from benchmarks.store import Store

DOCS_PAGE = Path(__file__).parents[2] / "docs" / "results" / "full-batch-race.md"


def write_report(store: Store, page: Path | None = None) -> Path:
    """Write report.md beside the results, or fill in the marked parts of an existing `page`."""
    from benchmarks.report import plots  # matplotlib is slow to import, and only this needs it

    race, claims = store.read("race"), store.read("claims")
    if not race and not claims:
        raise FileNotFoundError(f"{store.folder} holds no results. Run the race first.")
    path = page or store.folder / "report.md"
    folder = path.parent / "plots"
    folder.mkdir(exist_ok=True)
    parts: dict[str, str] = {}
    if race:
        plots.race(race, folder / "race.png")
        parts |= {"summary": tables.summary(race), "tasks": tables.tasks(race)}
    if claims:
        plots.against_eps(claims, folder / "accuracy.png")
        plots.against_constants(claims, folder / "constants.png")
        parts["claims"] = tables.claims(claims)
    if page:
        text = fill(page.read_text(encoding="utf-8"), parts)
    else:
        sections = (f"## {name.title()}\n\n{part}\n" for name, part in parts.items())
        text = "\n".join(["# Benchmarks\n", *sections])
    path.write_text(text, encoding="utf-8")
    return path


def write_searches(store: Store) -> Path:
    path = store.folder / "searches.md"
    path.write_text(searches.page(store), encoding="utf-8")
    return path


def fill(text: str, parts: dict[str, str]) -> str:
    """Replace what stands between each `<!-- begin NAME -->` and `<!-- end NAME -->`."""
    for name, part in parts.items():
        found = re.search(f"<!-- begin {name} -->(.*?)<!-- end {name} -->", text, re.DOTALL)
        if not found:
            raise ValueError(f"The page has no <!-- begin {name} --> and <!-- end {name} -->.")
        text = f"{text[: found.start(1)]}\n{part}\n{text[found.end(1) :]}"
    return text
