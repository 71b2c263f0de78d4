"""Label Studio's JSON export, in which each record is a task with a list of annotations."""

from pathlib import Path
from typing import Any

from torch_af2ba.cli.errors import InputError

Record = dict[str, Any]


def is_export(records: list[Record], label: str) -> bool:
    """False also if the user has named a label among the tasks' own fields."""
    kinds = {(type(task.get("data")), type(task.get("annotations"))) for task in records}
    named = label.partition(".")[0]
    return kinds == {(dict, list)} and (named == "annotations" or named not in records[0])


def as_rows(path: Path, tasks: list[Record], label: str) -> list[Record]:
    """Each task's id, the fields of its data, and its choice under the name `label`."""
    try:
        labels = [_choice(task["annotations"], label) for task in tasks]
    except (AttributeError, KeyError, TypeError):
        labels = []
    if not any(labels):
        raise InputError(f"{path} looks like a Label Studio export, but no task has Choices")
    # A label that was imported with the data must not hide the annotated one.
    data = ({"data." * (k == label) + k: v for k, v in task["data"].items()} for task in tasks)
    rows = zip(tasks, data, labels, strict=True)
    return [{"id": task.get("id"), **fields, label: cell} for task, fields, cell in rows]


def _choice(annotations: list[Record], control: str) -> Any:
    """From the ground truth or else the last annotation. Several choices stay a list."""
    done = [one for one in annotations if not one.get("was_cancelled") and one["result"]]
    results = ([one for one in done if one.get("ground_truth")] or done or [{"result": []}])[-1]
    named = [one for one in results["result"] if one.get("from_name") == control]
    choices = [c for one in named or results["result"] for c in one["value"].get("choices", [])]
    return choices[0] if len(choices) == 1 else choices or None
