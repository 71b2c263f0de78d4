"""sentence-transformers' trainer makes its own loader, and its loss compares a batch's rows."""

import pytest
import torch
import transformers as hf

from tests.integrations import tiny
from torch_af2ba import RowWeights
from torch_af2ba.integrations.transformers import BilevelTrainer, learn_mixture

datasets, library = pytest.importorskip("datasets"), pytest.importorskip("sentence_transformers")
losses = pytest.importorskip("sentence_transformers.sentence_transformer.losses")
WORDS = ["[PAD]", "[UNK]", "[SEP]", "[CLS]", "[MASK]", *"abcdefg"]


def pairs(count, alike=True):
    picks = torch.randint(5, 12, (2, count, 2), generator=torch.Generator().manual_seed(count))
    left, right = ([" ".join(WORDS[word] for word in row) for row in side] for side in picks)
    return datasets.Dataset.from_dict({"anchor": left, "positive": left if alike else right})


def build(
    folder, kind=library.SentenceTransformerTrainer, loss="MultipleNegativesRankingLoss", **more
):
    torch.manual_seed(0)
    hf.BertTokenizer(vocab={word: n for n, word in enumerate(WORDS)}).save_pretrained(folder)
    config = hf.BertConfig(vocab_size=len(WORDS), hidden_dropout_prob=0, **tiny.BERT)
    hf.BertModel(config).save_pretrained(folder)
    model = library.SentenceTransformer(str(folder), device="cpu")
    sizes = {"max_steps": 12, "per_device_train_batch_size": 16, "gradient_accumulation_steps": 1}
    args = tiny.arguments(
        folder, library.SentenceTransformerTrainingArguments, learning_rate=0.001, **sizes
    )
    return kind(model, args, pairs(8), loss=getattr(losses, loss)(model), **more)


@pytest.mark.parametrize("loss", ["", "Cached"])
def test_a_source_of_unrelated_pairs_is_dropped(loss, tmp_path):
    trainer = build(tmp_path, loss=f"{loss}MultipleNegativesRankingLoss")
    mixer = learn_mixture(trainer, {"alike": pairs(96), "random": pairs(97, False)}, pairs(32))
    trainer.train()
    assert mixer.shares()["random"] < 0.3
    assert all(weight.grad is None for weight in trainer.model.parameters())


def test_bilevel_trainer_points_to_learn_mixture(tmp_path):
    class Both(BilevelTrainer, library.SentenceTransformerTrainer):
        pass

    with pytest.raises(ValueError, match="learn_mixture"):
        build(tmp_path, Both, weights=RowWeights(8), trusted_dataset=pairs(4))
