import datetime
import json
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.cli.fish import HEADER, TRAIN, TRUSTED, changed, load, save
from tests.launch import ROOT
from torch_af2ba.cli.reading import read_table
from torch_af2ba.cli.writing import ENDINGS

CLEAN = "clean train.csv --trusted trusted.csv"
RESULTS = ["error_score", "is_error", "suggested_label", "weight"]
FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1"]
ODD = ["007", "1.50", "-5", "-1e-3", "NA", " padded ", 'a "b",\r\nc', "12345678901234567890"]
ODD += ["#N/A", "\x1b[0m", "_x0041_", "👩‍💻"]


@pytest.fixture
def odd_rows(af2ba):
    notes = iter(FORMULAS + ODD)
    rows = changed(TRAIN, note=lambda cell: next(notes, cell))
    save("train.csv", rows)
    return rows


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet", "json", "jsonl"])
def test_every_row_comes_out_in_order_and_unchanged(af2ba, calls, odd_rows, ending):
    af2ba(f"{CLEAN} --out out.{ending} --verbatim")
    table = read_table(Path(f"out.{ending}"), ["label"])
    assert [column.name for column in table.columns] == HEADER + RESULTS
    assert len(table) == len(odd_rows)
    for n, (row, written) in enumerate(zip(odd_rows, table.rows(), strict=True)):
        for cell, back in zip(row, written, strict=False):
            is_number = ending == "xlsx" and isinstance(back, int | float)
            assert float(cell) == back if is_number else cell == (back or "")
        assert str(written[-3]) == str(n % 4 == 0) == str(written[-2] != row[-1])


def test_json_is_a_list_of_records(af2ba, calls):
    af2ba(f"{CLEAN} --out out.json")
    results = dict(zip(RESULTS, [0.1, False, TRAIN[1][-1], 1.0], strict=True))
    records = json.loads(Path("out.json").read_bytes())
    assert records[1] == dict(zip(HEADER, TRAIN[1], strict=True)) | results


def test_csv_guards_formulas_and_nothing_else(af2ba, calls, odd_rows):
    assert "6 formula-like cells" in af2ba(f"{CLEAN} --out out.csv")
    notes = [row["note"] for row in load("out.csv")]
    assert notes[: len(FORMULAS + ODD)] == [f"'{text}" for text in FORMULAS] + ODD


def test_text_stays_text_in_a_workbook(af2ba, calls, odd_rows):
    save("train.csv", odd_rows, ["=id", *HEADER[1:]])
    af2ba(f"{CLEAN} --out out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert {cell.data_type for cell in (*sheet["G"], *sheet[1])} == {"s"}
    assert sheet["G2"].value == "=1+1" and sheet["B2"].value == float(TRAIN[0][1])


@pytest.mark.parametrize("ending", ["parquet", "csv", "xlsx", "json"])
def test_typed_columns(af2ba, calls, ending):
    moment = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    table = pa.table(
        {
            "size": pa.array([0.1, 0.7, float("nan"), None] * 10, pa.float32()),
            "price": [Decimal(n % 7) / 4 for n in range(40)],
            "at": [moment + datetime.timedelta(hours=n % 9) for n in range(40)],
            "vector": [[0.5, n % 3] for n in range(40)],
            "nested": [{"a": n % 2} for n in range(40)],
            "blob": [b"\xff"] * 40,
            "ok": [n % 3 == 0 for n in range(40)],
            "label": [3, 70, 70, 3, None] * 8,
        }
    )
    pq.write_table(table, "in.parquet")
    af2ba(f"clean in.parquet --trusted-column ok --out out.{ending}")
    back = read_table(Path(f"out.{ending}"), ["label"])
    assert set(map(str, back.find("suggested_label").values())) == {"3", "70"}
    assert str(back.find("size").values()[0]) == "0.1"
    if ending == "parquet":
        written = pq.read_table("out.parquet")
        assert written.schema.types[:8] == table.schema.types
        assert written["suggested_label"].type == pa.int64()


def test_a_column_with_a_result_s_name_is_kept(af2ba, calls):
    header = [name.replace("mass", "weight") for name in HEADER]
    save("train.csv", TRAIN, header)
    save("trusted.csv", TRUSTED, header)
    assert "the result is 'af2ba_weight'" in af2ba(f"{CLEAN} --out out.csv")
    first = load("out.csv")[0]
    assert (first["weight"], first["af2ba_weight"]) == (TRAIN[0][1], "0.0")
    assert af2ba("clean out.csv --trusted-column wild").count("an earlier result") == 4


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize("name", ["train.csv", "trusted.csv"])
def test_an_input_is_never_overwritten(af2ba, name, link):
    if link:
        link(name, "alias.csv")
    out = "alias.csv" if link else f"./{name}"
    assert "never overwritten" in af2ba.refuses(f"{CLEAN} --out {out}")


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(af2ba, calls, monkeypatch, failure):
    def fail(_):
        raise failure

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    assert af2ba.run(f"{CLEAN} --out out.csv")[0] != 0
    assert Path("out.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["out.csv", "train.csv", "trusted.csv"]


def in_own_process(code):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    line = [sys.executable, "-B", "-c", f"from torch_af2ba.cli import main\n{code}"]
    return subprocess.run(line, env=environment, capture_output=True, text=True, check=False)


def test_a_full_disk_gets_one_line_from_every_writer(af2ba):
    pytest.importorskip("resource")
    # A workbook fails at a different stage under each of these limits.
    runs = [(ending, size) for ending in ENDINGS for size in (0, 1500)] + [(".xlsx", 12_000)]
    done = in_own_process(f"""import resource
for ending, size in {runs}:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    assert main(["pick", "train.csv", "--out", "sheet" + ending]) == 1""")
    starts = [line.split(": ")[2] for line in done.stderr.splitlines() if ": error: " in line]
    assert starts == [f"could not write sheet{ending}" for ending, _ in runs], done.stderr
    assert done.stderr.count("\n") == len(runs) and done.returncode == 0, done.stderr
    assert sorted(os.listdir()) == ["train.csv", "trusted.csv"]


@pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="needs files without a name")
def test_a_kill_leaves_nothing_behind(af2ba):
    done = in_own_process("""import os
os.fsync = lambda _: os.kill(os.getpid(), 9)
main(["pick", "train.csv", "--out", "sheet.csv"])""")
    assert done.returncode == -9 and sorted(os.listdir()) == ["train.csv", "trusted.csv"]


@pytest.mark.parametrize("has_unnamed_files", [True, False])
def test_a_replaced_file_keeps_its_permissions(af2ba, calls, monkeypatch, has_unnamed_files):
    if not has_unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    Path("out.csv").touch(0o600)
    af2ba(f"{CLEAN} --out out.csv")
    assert len(load("out.csv")) == 90 and Path("out.csv").stat().st_mode & 0o777 == 0o600
    assert len(os.listdir()) == 3


def test_a_cell_too_long_for_a_workbook_is_refused_before_the_work(af2ba, calls):
    save("train.csv", [[*TRAIN[0][:6], "word " * 7000, "Cod"], *TRAIN[1:]])
    assert "line 2: a cell of 'note'" in af2ba.refuses(f"{CLEAN} --out out.xlsx")
    assert not calls
