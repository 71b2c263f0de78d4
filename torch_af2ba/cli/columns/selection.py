"""Give each column of the input its part: a feature of some kind, or a reason to be left out."""

import difflib
from collections.abc import Sequence
from os.path import isfile

import numpy as np

from torch_af2ba.cli.cells import name_key, name_words
from torch_af2ba.cli.columns.kinds import AN_ID, LEFT_OUT, Feature, Source, left_out, read_feature
from torch_af2ba.cli.columns.numbers import decimal_mark
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.findings import earlier_results
from torch_af2ba.cli.linking import INPUT_ROW
from torch_af2ba.cli.progress import tracked
from torch_af2ba.cli.table import Column, Table
from torch_af2ba.cli.task import Task


def read_features(
    task: Task, ignore: Sequence[str], read_as: Sequence[tuple[str, str]], wants_images: bool
) -> list[Feature]:
    """One entry for each of the input's fields, in order."""
    table, extra = task.table, task.extra
    if table.path.is_dir():
        paths = [t.path / path for t in (table, extra) if t for path in t.columns[0].values()]
        return [Feature(table.columns[0].name, "image", np.array(paths, dtype=object))]
    kinds = {f: kind for name, kind in read_as for f in table.require(name, "--read-as").fields}
    reasons = dict.fromkeys(earlier_results(table), "an earlier result")
    reasons |= dict.fromkeys(_ignored(table, extra, ignore), "--ignore") | task.trusted.roles
    twins = table.twins_in(extra) if extra is not None else {}
    habits = [(decimal_mark(t), t.separator, t.path.parent) for t in (table, extra) if t]

    features = []
    for column in tracked(table.fields, "Parsing", "columns"):
        if column is task.label:
            feature = Feature(column.name, "the label")
        elif column in reasons:
            feature = left_out(column.name, reasons[column])
        elif extra is not None and column not in twins:
            feature = left_out(column.name, _absence(column, task, twins))
        else:
            shares = [column] if extra is None else [column, twins[column]]
            sources = [Source(share, *habit) for share, habit in zip(shares, habits, strict=True)]
            feature = read_feature(sources, kinds.get(column))
            if column not in kinds:
                feature = _vetted(feature, task)
        features.append(feature)
    asked = [f for c, f in zip(table.fields, features, strict=True) if kinds.get(c) == "image"]
    features = _with_one_image_column(features, asked, wants_images, task)
    if not any(feature.is_used for feature in features):
        why = [f"{f.name!r}: {f.remarks[0]}" for f in features if f.kind == LEFT_OUT]
        details = "; ".join(why[:4]) + "; …" * (len(why) > 4) or "it has only the label"
        details += "; --read-as keeps a column" * any(line.endswith(AN_ID) for line in why)
        raise InputError(f"{table.path} has no column to learn from ({details})")
    return features


def _with_one_image_column(
    features: list[Feature], asked: list[Feature], is_wanted: bool, task: Task
) -> list[Feature]:
    """Images need a download, so they are read only on request, or for want of other columns."""
    images = asked or [feature for feature in features if feature.kind == "image"]
    # Hugging Face stores an image as its bytes and its path, and either may lead nowhere.
    found = [sum(isinstance(one, bytes) or isfile(one) for one in f.values[:100]) for f in images]
    best = images[found.index(max(found))] if images else None
    if best and not (asked or is_wanted) and any(f.is_used and f.kind != "image" for f in features):
        task.labels.notes.append(f"no image was looked at; to do so: --read-as {best.name}=image")
        best = None
    return [f if f is best or f.kind != "image" else left_out(f.name, "images") for f in features]


def _ignored(table: Table, extra: Table | None, names: Sequence[str]) -> list[Column]:
    columns = []
    for given in names:
        for name in [given] if table.named(given) else filter(str.strip, given.split(",")):
            if table.named(name) or extra is None or not extra.named(name):
                columns += table.named(name) or [table.require(name, "--ignore")]
    return [field for column in columns for field in column.fields]


def _absence(column: Column, task: Task, twins: dict[Column, Column]) -> str:
    trusted = task.extra or task.table
    taken = {*twins.values(), *task.trusted.roles, *trusted.named(INPUT_ROW)}
    spare = {name_key(c.name): c.name for c in trusted.fields if c not in taken}
    nearest = difflib.get_close_matches(name_key(column.name), spare, n=1)
    hint = f", which has {spare[nearest[0]]!r}" if nearest else ""
    return f"not in {trusted.path.name}{hint}"


def _vetted(feature: Feature, task: Task) -> Feature:
    """Leave out what would let the model tell the trusted rows, or copy the given label."""
    if feature.kind not in ("number", "category", "date", "text"):
        return feature
    filled = ~feature.missing
    doubtful, trusted = (
        feature.values[rows[filled[rows]]] for rows in (task.doubtful_rows, task.trusted_rows)
    )
    if not len(trusted) and len(doubtful) > len(task.doubtful_rows) / 2:
        return left_out(feature.name, "empty in the trusted rows")
    if not len(doubtful):
        return left_out(feature.name, "filled only in the trusted rows")
    if feature.kind != "text" and len(trusted) >= 10 and _are_apart(doubtful, trusted):
        return left_out(feature.name, "its values in the trusted rows are unlike all the others")
    given = task.labels.given
    rows = task.labelled_sample
    values, classes = feature.values[rows], set(given[rows])
    if feature.kind in ("date", "text") or len(set(values)) > len(classes) + 1:
        return feature
    pairs = set(zip(values, given[rows], strict=True))
    is_one_to_one = len(set(values)) == len(classes) == len(pairs) and len(rows) >= 20
    has_classes = classes <= set(values)
    is_named_so = {"label", "class", "target", *name_words(task.label.name)}.intersection(
        name_words(feature.name)
    )
    if is_one_to_one and (has_classes or is_named_so):
        return left_out(feature.name, "repeats the label")
    if is_one_to_one or (has_classes and (is_named_so or len(classes) > 2)):
        feature.remarks.append("may be another label: --ignore it if so")
    return feature


def _are_apart(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype == object:
        return set(first).isdisjoint(second)
    return bool(first.max() < second.min() or second.max() < first.min())
