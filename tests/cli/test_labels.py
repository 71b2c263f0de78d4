import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.cli.fish import CLASSES, TRUSTED, changed, save
from torch_af2ba.cli.labels import match_labels


@pytest.mark.parametrize(
    "spellings",
    [["Sea Bass", " sea  bass", "SEA\xa0BASS"], [1, 1.0, "1", "1.0", "1,0", "1.000e+00", "1E+00"]],
)
def test_spellings_of_one_class_are_merged_aloud(spellings):
    labels = match_labels(spellings, spellings[-1:])
    assert len({*labels.given, *labels.checked}) == 1
    assert "--exact-labels" in labels.notes[0]


def test_what_differs_stays_apart():
    cells = ["1.1", "1.10", "-1", "1", "C", "C++", "C#", str(2**53), str(2**53 + 1)]
    assert len(set(match_labels(cells, cells).given)) == len(cells)
    assert len(set(match_labels(["a", "A"], ["a"], exact=True).given)) == 2


@pytest.mark.parametrize("word", ["NA", "None", "null"])
def test_a_class_called_na_is_kept_or_dropped_aloud(word):
    kept, dropped = match_labels(["EU", word], [word]), match_labels(["EU", word], ["EU"])
    assert kept.name(kept.given[1]) == word and "read as a class" in kept.notes[0]
    assert dropped.given[1] is None and f"{word!r} (1 row) was read as no label" in dropped.notes[0]
    assert match_labels(["EU", word], ["EU"], missing=[]).given[1] is not None
    assert match_labels(["EU", word], [word], missing=[word]).given[1] is None


@pytest.mark.parametrize("mark", [-1, "-1", -1.0, "-1.0", -100, "-999"])
def test_a_negative_mark_is_dropped_or_kept_aloud(mark):
    dropped, kept = match_labels([0, 1, mark], [0, 1]), match_labels([0, 1, mark], [0, mark])
    assert dropped.given[2] is None and "read as no label" in dropped.notes[0]
    assert kept.given[2] is not None and "--missing-labels=" in kept.notes[0]
    assert match_labels([0, 1, mark], [0, 1], missing=[]).given[2] is not None


@pytest.mark.parametrize("scale", [[-1, 1], [-2, -1, 0, 1, 2]])
def test_minus_one_in_a_scale_is_a_class(scale):
    labels = match_labels(scale, scale[::2])
    assert None not in labels.given and not labels.notes


@pytest.mark.parametrize("kind", ["ClassLabel", "Value"])
def test_hugging_face_says_when_minus_one_is_no_label(af2ba, calls, kind):
    features = {"label": {"names": ["no", "yes"], "_type": kind}, "x": {"_type": "ClassLabel"}}
    about = {"huggingface": json.dumps({"info": {"features": features}})}
    table = pa.table({"x": [0.5, 1.5, 2.5, 0.1] * 3, "label": [0, 1, -1] * 4}, metadata=about)
    for name in "ab":
        pq.write_table(table, f"{name}.parquet")
    af2ba("clean a.parquet --trusted b.parquet")
    third = None if kind == "ClassLabel" else "-1"
    assert calls[0].labels == ["0", "1", third] * 4
    assert set(calls[0].trusted_labels) == {"0", "1", third} - {None}


def save_class_labels(path, **columns):
    """Each column is given as its class names and its numbers."""
    features = {key: {"names": list(c[0]), "_type": "ClassLabel"} for key, c in columns.items()}
    about = {"huggingface": json.dumps({"info": {"features": features}})}
    cells = {"x": [0.5, 1.5, 2.5, 0.1] * 2} | {key: c[1] * 2 for key, c in columns.items()}
    pq.write_table(pa.table(cells, metadata=about), path)


@pytest.mark.parametrize("column", ["label", "gold"])
@pytest.mark.parametrize(
    ("names", "numbers", "note"),
    [("CAB", "201", "by name"), ("bcd", "123", "'d' as 3"), ("xyz", "012", "by number")],
)
def test_class_labels_are_matched_by_name(af2ba, calls, column, names, numbers, note):
    save_class_labels("a.parquet", label=("abc", [0, 1, 2, 0]))
    save_class_labels("b.parquet", **{column: (names, [0, 1, 2, -1])})
    assert note in af2ba(f"clean a.parquet --trusted b.parquet --trusted-label {column}")
    assert calls[0].trusted_labels == list(numbers) * 2


def test_class_labels_of_one_file_are_matched_but_written_unchanged(af2ba, calls):
    save_class_labels("a.parquet", label=("ab", [0, 1, 0, 1]), gold=("ba", [1, 0, None, None]))
    af2ba("clean a.parquet --trusted-label gold --out out.parquet")
    assert calls[0].trusted_labels == ["0", "1"] * 2
    assert pq.read_table("out.parquet")["gold"].to_pylist()[:2] == [1, 0]


def test_the_command_says_when_the_trusted_classes_are_named_differently(af2ba):
    following = dict(zip(CLASSES, CLASSES[1:] + CLASSES[:1], strict=True))
    save("trusted.csv", changed(TRUSTED, label=following.get))
    said = af2ba("clean train.csv --trusted trusted.csv --ignore note caught port wild")
    assert "named differently" in said and "'féra' is 'cod'" in said


def test_a_slip_in_a_checked_label_is_pointed_out():
    assert "is it 'Gentoo'?" in match_labels(["Gentoo", "Adelie"], ["Gento", "Adelie"]).notes[0]
