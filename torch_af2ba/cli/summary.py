"""What the commands print: how the input was read, and what was found."""

from collections.abc import Sequence
from itertools import groupby

from torch_af2ba.cli.columns.kinds import Feature
from torch_af2ba.cli.console import complain, count, say, shorten
from torch_af2ba.cli.findings import Findings
from torch_af2ba.cli.labels import Labels
from torch_af2ba.cli.table import Table
from torch_af2ba.cli.task import Task

_MOST_SINGLE_COLUMNS = 40


def say_input(table: Table, labels: Labels) -> None:
    classes = len(set(labels.given) - {None})
    noun = "image" if table.path.is_dir() else "row"
    say(f"Read {table.path}: {count(len(table), noun)}, {count(classes, 'class')}", table.notes)


def say_what_was_read(task: Task, columns: Sequence[Feature]) -> None:
    say_input(task.table, task.labels)
    lines = describe_columns(columns)
    width = max((len(names) for names, _ in lines), default=0)
    for names, description in lines:
        say(f"  {names:<{width}}  {description}")
    source = task.trusted.table
    noun = "image" if task.table.path.is_dir() else "row"
    notes = [*(source.notes if source is not task.table else []), *task.trusted.notes]
    say(f"Trusted: {count(len(task.trusted_rows), noun)} from {source.path}", notes)
    complain("warning", *task.labels.notes)


def describe_columns(columns: Sequence[Feature]) -> list[tuple[str, str]]:
    """A line a column. In a wide table, neighbours that were read alike share one."""
    lines = []
    for description, group in groupby(columns, Feature.describe):
        names = [shorten(column.name.strip(), 32) or "(no name)" for column in group]
        if len(columns) > _MOST_SINGLE_COLUMNS and len(names) > 3:
            lines.append((f"{names[0]} … {names[-1]}", f"{description}, {len(names):,} columns"))
        else:
            lines += [(name, description) for name in names]
    return lines


def say_findings(findings: Findings) -> None:
    result, name = findings.result, findings.task.labels.name
    low, high = result.noise_rate_interval
    flagged, judged = int(findings.is_error.sum()), int(findings.is_judged.sum())
    say(
        f"Flagged {flagged:,} of {count(judged, 'label')} ({flagged / judged:.1%}); "
        f"estimated noise rate {result.noise_rate:.1%} ({low:.1%} to {high:.1%})"
    )
    if (sample := findings.sample).size:
        say(f"  {sample.sum():,} of {count(sample.size, 'checked label')} were wrong")
    for given, suggested, rows in findings.confusions()[:3]:
        say(f"  {shorten(name(given), 40)} -> {shorten(name(suggested), 40)}: {count(rows, 'row')}")
    if unlabelled := findings.suggestions_for_unlabelled:
        say(f"Suggested a label for {count(unlabelled, 'row')} that had none")
    say(
        f"Accuracy on the trusted rows: {result.trusted_accuracy_before:.1%} before cleaning, "
        f"{result.trusted_accuracy_after:.1%} after (cross-validated)"
    )
    say(f"  the trusted rows alone give {result.trusted_accuracy_alone:.1%}")
    complain("warning", *result.warnings)


def say_most_suspect(findings: Findings) -> None:
    task, name = findings.task, findings.task.labels.name
    say("Most suspect:")
    for row in findings.most_suspect(10):
        given, suggested = name(task.labels.given[row]), name(findings.suggested[row])
        change = shorten(given, 40) + f" -> {shorten(suggested, 40)}" * (given != suggested)
        say(f"  {findings.error_score[row]:.3f}  {task.table.place(row)}: {change}")
