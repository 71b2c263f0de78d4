"""Image folders and sentence embeddings, through tiny models saved on the spot."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from tests.cli.fish import TRAIN, load, save
from torch_af2ba.cli.images.files import open_image
from torch_af2ba.cli.reading import read_table

COLOURS = {"red": (200, 0, 0), "blue": (0, 0, 200)}


@pytest.fixture
def photos(af2ba):
    """The start of a command that cleans a folder of 12 images."""
    timm = pytest.importorskip("timm")
    from safetensors.torch import save_file

    model = timm.create_model("test_resnet")
    Path("tiny").mkdir()
    save_file(model.state_dict(), "tiny/model.safetensors")
    about = {"input_size": [3, 32, 32], "classifier": "fc", "num_classes": 1000}
    config = {"architecture": "test_resnet", "pretrained_cfg": about}
    Path("tiny/config.json").write_text(json.dumps(config))
    for root, count in (("photos", 6), ("checked", 2)):
        for name, colour in COLOURS.items():
            Path(root, name).mkdir(parents=True)
            for n in range(count):
                Image.new("RGB", (20 + n, 30), colour).save(f"{root}/{name}/{n}.png")
    return "clean photos --image-model tiny --out out.csv"


def test_an_unreadable_image_is_listed_and_keeps_its_row(af2ba, calls, photos):
    Path("photos/blue/0.png").write_bytes(Path("photos/blue/0.png").read_bytes()[:50])
    Path("checked/red/empty.jpg").touch()
    Path("photos/red/.DS_Store").touch()
    Image.new("RGB", (9, 9), COLOURS["red"]).save("photos/unsorted.PNG")
    said = af2ba(f"{photos} --trusted checked --report page.html")
    rows, page = load("out.csv"), Path("page.html").read_text(encoding="utf-8")
    for name in ("0.png: ", "empty.jpg: empty"):
        assert name in said and name in page
    assert list(rows[0].values()) == ["blue/0.png", "blue", "", "False", "", "0.0"]
    assert len(rows) == 13 and rows[-1]["suggested_label"] and not rows[-1]["label"]
    assert page.count('src="data:image/jpeg') == 11
    gaps = np.linalg.norm(calls[0].features[:, None] - calls[0].trusted_features, axis=2)
    assert [calls[0].trusted_labels[n] for n in gaps.argmin(1)] == ["blue"] * 5 + ["red"] * 7


def test_a_picked_sheet_of_images_comes_back(af2ba, calls, photos):
    af2ba("pick photos --rows 4 --out sheet.csv")
    paths = sorted(row["path"] for row in load("sheet.csv"))
    answers = ["red", "blue", "red", "red"]
    save("sheet.csv", zip([f"photos/{p}" for p in paths], answers, strict=True), ["path", "label"])
    af2ba(f"{photos} --trusted sheet.csv")
    assert calls[0].trusted_labels == answers and len(calls[0].labels) == 8
    assert next(r for r in load("out.csv") if r["path"] == paths[0])["is_error"] == "True"
    save("sheet.csv", [["red/9.png", "red"]], ["path", "label"])
    assert "has no image 'red/9.png'" in af2ba.refuses(f"{photos} --trusted sheet.csv")


def listed(root, form):
    """The folder as a table, whose `image` column has this form."""
    paths = sorted(Path(root).glob("*/*.png"))
    forms = {
        "path": lambda path: f"../{path}",
        "windows path": lambda path: str(path).replace("/", "\\"),
        "bytes": Path.read_bytes,
        "record": lambda path: {"path": path.name, "bytes": path.read_bytes()},
        "record of a path": lambda path: {"bytes": None, "path": str(path.resolve())},
    }
    return pd.DataFrame({"image": map(forms[form], paths), "label": [p.parent.name for p in paths]})


@pytest.mark.parametrize("form", ["path", "windows path", "bytes", "record", "record of a path"])
def test_a_table_of_images_is_read_as_their_folder_is(af2ba, calls, photos, form):
    Path("lists").mkdir()
    for root in ("photos", "checked"):
        listed(root, form).to_parquet(f"lists/{root}.parquet")
    af2ba(f"{photos} --trusted checked")
    tables = "clean lists/photos.parquet --trusted lists/checked.parquet"
    af2ba(f"{tables} --image-model tiny --report page.html")
    assert (calls[1].labels, calls[1].trusted_labels) == (calls[0].labels, calls[0].trusted_labels)
    np.testing.assert_array_equal(calls[1].features, calls[0].features)
    assert Path("page.html").read_text(encoding="utf-8").count('src="data:image/jpeg') == 12


def test_images_beside_other_columns_are_read_on_request(af2ba, calls, photos, monkeypatch):
    monkeypatch.setattr("torch_af2ba.cli.clean.IMAGE_MODEL", "tiny")
    for root in ("photos", "checked"):
        table = listed(root, "windows path")
        table.assign(size=table.index % 3 / 2).to_csv(f"{root}.csv", index=False)
    command = "clean photos.csv --trusted checked.csv --no-progress"
    assert "no image was looked at; to do so: --read-as image=image" in af2ba(command)
    assert "no image was" not in af2ba(f"{command} --read-as image=image")
    af2ba(f"{command} --ignore size")
    without, both, alone = (call.features.shape[1] for call in calls)
    assert without == 1 and both == alone + 1 > 10
    Path("checked").rename("moved")
    assert "checked/blue/0.png: not a file" in af2ba.refuses(f"{command} --ignore size")


@pytest.mark.parametrize(
    ("folders", "labels"),
    [
        ("train/a train/b valid/a test/b", "b a b a"),
        ("Training/a Training/b validation/a", "a b a"),
        ("test train/a train/b val/a", "- a b a"),
        ("all/seg_test/seg_test/a all/seg_train/seg_train/b", "a b"),
        ("train2017/a unsorted val2017/b", "a - b"),
        ("train/a train/b", "a b"),
        ("holdout/a holdout/b train/a train/b", "a b a b"),
        ("extra/a extra/b train/a train/b", "a b a b"),
        ("test/images train/a train/b", "- a b"),
        ("holdout/images train/a train/b val/images", "- a b -"),
        ("test/c test/d train/a train/b", "c d a b"),
        ("car/test car/val train/test train/val", "car car train train"),
        ("bus/a bus/b car/a train/a train/b", "bus bus car train train"),
        ("a/test a/train b/test b/train", "a a b b"),
        ("car/old train/old", "car train"),
        ("freight_train toy_train", "freight_train toy_train"),
        ("train/a train/b unsorted", "train train unsorted"),
        ("invalid valid", "invalid valid"),
    ],
)
def test_splits_are_not_classes(tmp_path, folders, labels):
    for folder in folders.split():
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "1.png").touch()
    table = read_table(tmp_path, ["label"])
    assert [label or "-" for label in table.find("label").values()] == labels.split()
    assert bool(table.notes) == ("/" in folders)


def test_folders_and_models_that_cannot_work(af2ba, photos):
    Path("bare").mkdir()
    assert "holds no images" in af2ba.refuses("clean bare --trusted checked")
    assert "one subfolder a class" in af2ba.refuses("clean photos/red --trusted checked")
    Path("tiny/config.json").write_text("{")
    assert "did not load" in af2ba.refuses(f"{photos} --trusted checked")


def test_images_open_as_a_viewer_shows_them(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # turned a quarter
    Image.new("CMYK", (4, 2)).save(tmp_path / "turned.jpg", exif=exif)
    Image.new("RGBA", (1, 1), (0, 0, 0, 0)).save(tmp_path / "clear.png")
    Image.fromarray(np.array([[0, 20000, 60000]], np.uint16)).save(tmp_path / "deep.png")
    assert open_image(tmp_path / "turned.jpg", 8).size == (2, 4)
    assert open_image(tmp_path / "clear.png", 8).getpixel((0, 0)) == (255, 255, 255)
    assert np.asarray(open_image(tmp_path / "deep.png", 8))[0, :, 0].tolist() == [0, 85, 255]


def test_text_goes_through_the_named_model(af2ba, calls):
    library = pytest.importorskip("sentence_transformers")
    from transformers import BertConfig, BertModel, BertTokenizerFast

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "slow", "quick"]
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    BertModel(BertConfig(vocab_size=9, num_hidden_layers=1, **sizes)).save_pretrained("tiny")
    Path("tiny/vocab.txt").write_text("\n".join(words))
    BertTokenizerFast.from_pretrained("tiny").save_pretrained("tiny")
    others = "mass depth port wild caught"
    af2ba(f"clean train.csv --trusted trusted.csv --text-model ./tiny --ignore {others}")
    expected = library.SentenceTransformer("./tiny").encode([row[6] for row in TRAIN])
    expected = torch.nn.functional.normalize(torch.tensor(expected))
    np.testing.assert_allclose(calls[0].features, expected, atol=1e-5)
