"""Label Studio's JSON export, in which each record is a task with a list of annotations."""

from pathlib import Path
from typing import Any

from torch_af2ba.cli.cells import name_key
from torch_af2ba.cli.console import listing
from torch_af2ba.cli.errors import InputError

Record = dict[str, Any]


def is_export(records: list[Record], label: str) -> bool:
    """False also if the user has named a label among the tasks' own fields."""
    kinds = {(type(task.get("data")), type(task.get("annotations"))) for task in records}
    named = label.partition(".")[0]
    return kinds == {(dict, list)} and (named == "annotations" or named not in records[0])


def as_rows(path: Path, tasks: list[Record], label: str, notes: list[str]) -> list[Record]:
    """Each task's id, the fields of its data, and its choice under the name `label`."""
    try:
        control = _control(path, tasks, label)
        labels = [_choice(task["annotations"], control) for task in tasks]
    except (AttributeError, KeyError, TypeError):
        labels = []
    if not any(labels):
        raise InputError(f"{path} looks like a Label Studio export, but no task has Choices")
    notes.append(f"a Label Studio export: kept each task's id, data and choice in {control!r}")
    # A label that was imported with the data must not hide the annotated one.
    data = ({"data." * (k == label) + k: v for k, v in task["data"].items()} for task in tasks)
    rows = zip(tasks, data, labels, strict=True)
    return [{"id": task.get("id"), **fields, label: cell} for task, fields, cell in rows]


def _control(path: Path, tasks: list[Record], label: str) -> str:
    """The control that `label` names, or else the only Choices. One serves the whole file."""
    answers = [one for task in tasks for made in task["annotations"] for one in _answers(made)]
    usable = dict.fromkeys(_name(one) for one in answers if "choices" in one["value"])
    wanted = [name_key(label)] if name_key(label) in map(_name, answers) else list(usable)
    if usable and (len(wanted) > 1 or wanted[0] not in usable):
        raise InputError(
            f"{path} has no Choices control named {label!r}; name one of {listing(usable)} with "
            "--label, or with --trusted-label for a file of trusted rows"
        )
    return next(iter(wanted), label)


def _name(answer: Record) -> str:
    return name_key(answer.get("from_name"))


def _answers(annotation: Record) -> list[Record]:
    """A skipped annotation has none, and a relation between two regions has no value."""
    results = [] if annotation.get("was_cancelled") else annotation["result"] or []
    return [one for one in results if "value" in one]


def _choice(annotations: list[Record], control: str) -> Any:
    """From the ground truth or else the last annotation. Several choices stay a list."""
    done = [one for one in annotations if _answers(one)]
    chosen = ([one for one in done if one.get("ground_truth")] or done or [{"result": []}])[-1]
    named = [one for one in _answers(chosen) if _name(one) == control]
    choices = [choice for one in named for choice in one["value"].get("choices", [])]
    return choices[0] if len(choices) == 1 else choices or None
