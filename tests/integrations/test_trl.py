"""TRL's trainers, which prepare their own data and keep their own metrics."""

import pytest
import torch
import transformers as hf

from tests.integrations import tiny
from torch_af2ba import GroupWeights, RowWeights
from torch_af2ba.integrations.transformers import BilevelTrainer

datasets, trl = pytest.importorskip("datasets"), pytest.importorskip("trl")
WORDS = ["[PAD]", "[UNK]", "[SEP]", "[CLS]", "[MASK]", *"abcdefg"]


class BilevelSFT(BilevelTrainer, trl.SFTTrainer):
    pass


class BilevelDPO(BilevelTrainer, trl.DPOTrainer):
    pass


@pytest.fixture(autouse=True)
def no_telemetry(monkeypatch):
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("CI", "1")


def texts(count, seed=0):
    picks = torch.randint(5, 12, (count, 5), generator=torch.Generator().manual_seed(seed))
    return [[WORDS[word] for word in row] for row in picks]


def completions(count, seed=0):
    return [
        {"prompt": " ".join(words[:2]), "completion": " " + " ".join(words[2:]), "source": n % 2}
        for n, words in enumerate(texts(count, seed))
    ]


def pairs(count, seed=0):
    return [
        {"prompt": row["prompt"], "chosen": row["completion"], "rejected": " a a", "source": 0}
        for row in completions(count, seed)
    ]


def build(kind, folder, rows, settings=(), **more):
    is_dpo = issubclass(kind, trl.DPOTrainer)
    usual = {"bf16": False, "gradient_checkpointing": False}
    args = tiny.arguments(
        folder, trl.DPOConfig if is_dpo else trl.SFTConfig, **usual | dict(settings)
    )
    tokenizer = hf.BertTokenizer(vocab={word: n for n, word in enumerate(WORDS)}, eos_token="[SEP]")
    more |= {"ref_model": tiny.model("causal")} if is_dpo else {}
    rows = datasets.Dataset.from_list(rows) if isinstance(rows, list) else rows
    model = tiny.model("causal")
    return kind(model=model, args=args, train_dataset=rows, processing_class=tokenizer, **more)


def weighted(**changes):
    ours = {
        "trusted_dataset": completions(6, 1),
        "weights": GroupWeights(2),
        "weight_key": "source",
    }
    return ours | changes


def test_bilevel_sft_takes_raw_trusted_rows_and_its_metrics_count_no_probe(tmp_path):
    plain = build(trl.SFTTrainer, tmp_path, completions(16))
    plain.train()
    ours = build(BilevelSFT, tmp_path, completions(16), **weighted(bilevel_options={"lr": 0}))
    ours.train()
    tiny.assert_twins(ours, plain)
    assert min(tiny.logged(ours, "hypergradient_norm")) > 0
    for name in ("num_tokens", "mean_token_accuracy", "entropy"):
        assert tiny.logged(ours, name) == pytest.approx(tiny.logged(plain, name))


@pytest.mark.parametrize(
    ("kind", "settings", "changes", "message"),
    [
        (BilevelSFT, {"packing": True}, {}, "learn_mixture"),
        (BilevelSFT, {"padding_free": True, "max_length": None}, {}, "learn_mixture"),
        (BilevelDPO, {}, {"trusted_dataset": pairs(4)}, "learn_mixture"),
        (
            BilevelSFT,
            {"shuffle_dataset": True},
            {"weights": RowWeights(16), "weight_key": None},
            "shuffle_dataset",
        ),
    ],
)
def test_what_cannot_be_weighted_is_named(kind, settings, changes, message, tmp_path):
    rows = pairs(16) if kind is BilevelDPO else completions(16)
    with pytest.raises(ValueError, match=message):
        build(kind, tmp_path, rows, settings, **weighted(**changes)).train()
