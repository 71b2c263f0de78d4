"""One self-contained HTML page of the findings. It has no script and loads nothing."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from torch_af2ba import __version__
from torch_af2ba.cli.cells import as_text, encodable
from torch_af2ba.cli.columns.kinds import Feature
from torch_af2ba.cli.console import count, shorten
from torch_af2ba.cli.destinations import replacing
from torch_af2ba.cli.findings import Findings
from torch_af2ba.cli.summary import describe_columns

_MOST_ROWS, _MOST_IMAGES = 100, 60
_MOST_COLUMNS = 8
_MOST_PAIRS, _MOST_CLASSES = 10, 12
_BINS = 20


def write_report(
    path: Path, findings: Findings, columns: Sequence[Feature], unreadable: Sequence[str]
) -> None:
    pages = Environment(loader=PackageLoader(__name__, "."), autoescape=True)
    pages.undefined, pages.trim_blocks, pages.lstrip_blocks = StrictUndefined, True, True
    pages.filters.update(percent="{:.1%}".format, number="{:,}".format)
    pages.filters.update(counted=count, short=shorten)
    task = findings.task
    images = next((column for column in columns if column.kind == "image"), None)
    used = [] if images else [place for place, column in enumerate(columns) if column.is_used]
    # Text says most about a row, so it comes first.
    shown = sorted(used, key=lambda place: columns[place].kind != "text")[:_MOST_COLUMNS]
    tables = dict.fromkeys([task.table, task.trusted.table])
    page = pages.get_template("page.html").render(
        name=task.table.path.resolve().name,
        version=__version__,
        is_images=images is not None,
        result=findings.result,
        flagged=int(findings.is_error.sum()),
        judged=int(findings.is_judged.sum()),
        unlabelled=findings.suggestions_for_unlabelled,
        trusted=findings.trusted_count,
        warnings=[*findings.result.warnings, *task.labels.notes],
        bins=_histogram(findings),
        pairs=findings.confusions()[:_MOST_PAIRS],
        labels=task.labels,
        sizes=Counter(task.labels.given),
        matrix=_matrix(findings),
        headings=[columns[place].name for place in shown],
        hidden_columns=len(used) - len(shown),
        suspects=_suspects(findings, shown, images),
        columns=describe_columns(columns),
        notes=[f"{t.path.name}: {note}" for t in tables for note in t.notes] + task.trusted.notes,
        unreadable=unreadable,
    )
    with replacing(path) as file:
        file.write(encodable(page).encode())


def _suspects(findings: Findings, shown: list[int], images: Feature | None) -> list[dict[str, Any]]:
    task, name = findings.task, findings.task.labels.name
    rows = findings.most_suspect(_MOST_IMAGES if images else _MOST_ROWS)
    fields = [task.table.fields[place].take(rows).values() for place in shown]
    suspects = [
        {
            "place": task.table.place(row),
            "score": findings.error_score[row],
            "given": name(task.labels.given[row]),
            "suggested": name(findings.suggested[row]) if findings.is_error[row] else None,
            "cells": [shorten(as_text(cells[number]), 400) for cells in fields],
        }
        for number, row in enumerate(rows)
    ]
    if images:
        from torch_af2ba.cli.images.files import thumbnail_uri

        for suspect, path in zip(suspects, images.values[rows], strict=True):
            suspect["thumbnail"] = thumbnail_uri(path)
    return suspects


def _histogram(findings: Findings) -> list[dict[str, Any]]:
    scores, flagged = (a[findings.is_judged] for a in (findings.error_score, findings.is_error))
    rows, edges = np.histogram(scores, _BINS, (0, 1))
    errors, _ = np.histogram(scores[flagged], edges)
    return [
        {"low": low, "high": high, "rows": n, "flagged": bad, "unit": 1 / rows.max()}
        for low, high, n, bad in zip(edges, edges[1:], rows, errors, strict=False)
    ]


def _matrix(findings: Findings) -> dict[str, Any]:
    """Given against suggested label, for the classes that take part in the most errors."""
    labels, judged = findings.task.labels, findings.is_judged
    counts = Counter(zip(labels.given[judged], findings.suggested[judged], strict=True))
    sizes, involved = Counter(labels.given[judged]), Counter(dict.fromkeys(labels.cells, 0))
    for given, other, rows in findings.confusions():
        involved.update({given: rows, other: rows})
    keys = sorted(key for key, _ in involved.most_common(_MOST_CLASSES))
    return {
        "classes": len(labels.cells),
        "names": [labels.name(key) for key in keys],
        "rows": [[(counts[a, b], counts[a, b] / max(sizes[a], 1)) for b in keys] for a in keys],
    }
