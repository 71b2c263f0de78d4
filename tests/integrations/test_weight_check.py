"""Either a row of weight zero teaches nothing, or the first step says why it would."""

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.integrations import tiny
from torch_af2ba import GroupWeights
from torch_af2ba.integrations.transformers import BilevelTrainer


class Tagger(nn.Module):
    def __init__(self, loss):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.head, self.loss = nn.Embedding(12, 4), nn.Linear(4, 12), loss

    def forward(self, input_ids, labels):
        return {"loss": self.loss(self, self.head(self.table(input_ids)), labels)}


def rows(changed=0):
    ids = torch.randint(1, 11, (8, 5), generator=torch.Generator().manual_seed(0))
    ids[1::2] += changed
    return [{"input_ids": row, "labels": row, "source": n % 2} for n, row in enumerate(ids)]


def trained(folder, model, data, kind=BilevelTrainer, size=4, **more):
    """Source 1 has no weight."""
    weights = GroupWeights(2).requires_grad_(False)
    weights.logits[1] = -200
    ours = {"trusted_dataset": data, "weights": weights, "weight_key": "source"}
    args = tiny.arguments(folder, per_device_train_batch_size=size)
    trainer = kind(model, args, train_dataset=data, **ours, **more)
    trainer.train()
    return trainer


def rows_first(model, logits, labels):
    return F.cross_entropy(logits.mT, labels)


def with_penalty(model, logits, labels):
    return rows_first(model, logits, labels) + sum(p.square().sum() for p in model.parameters())


def time_first(model, logits, labels):
    return F.cross_entropy(logits.transpose(0, 1).flatten(0, 1), labels.T.flatten())


def with_norm(model, logits, labels):
    return rows_first(model, logits, labels) + logits.norm()


def in_a_chunk(model, logits, labels):
    return checkpoint(rows_first, model, logits, labels, use_reentrant=False)


def by_row(model, batch):
    logits = model.head(model.table(batch["input_ids"]))
    return F.cross_entropy(logits.mT, batch["labels"], reduction="none").mean(1)


@pytest.mark.parametrize(
    ("loss", "more"), [(rows_first, {}), (with_penalty, {}), (time_first, {"row_loss": by_row})]
)
def test_a_row_of_no_weight_teaches_nothing(loss, more, tmp_path):
    first, second = (trained(tmp_path, Tagger(loss), rows(n), **more).model for n in (0, 1))
    torch.testing.assert_close(first.state_dict(), second.state_dict())
    assert not torch.allclose(first.head.weight, Tagger(loss).head.weight)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [(time_first, "wrong rows"), (with_norm, "not weighted"), (in_a_chunk, "checkpointing")],
)
def test_a_wrong_guess_is_refused_before_a_weight_moves(loss, cause, tmp_path):
    model = Tagger(loss)
    with pytest.raises(ValueError, match=f"{cause}.*row_loss"):
        trained(tmp_path, model, rows())
    torch.testing.assert_close(model.state_dict(), Tagger(loss).state_dict())


@pytest.mark.parametrize("size", [1, 4])
def test_a_plain_mean_is_weighted_in_a_model_with_one_trainable_parameter(size, tmp_path):
    def own_mean(model, logits, labels):
        losses = F.cross_entropy(logits.mT, labels, reduction="none")
        return losses.mean() + model.table.weight.square().sum()

    def torchs_mean(model, logits, labels):
        return rows_first(model, logits, labels) + model.table.weight.square().sum()

    models = [Tagger(own_mean), Tagger(torchs_mean)]
    for model in models:
        model.head.requires_grad_(False)
        trained(tmp_path, model, rows(), size=size)
    torch.testing.assert_close(*(model.state_dict() for model in models))


def test_a_row_loss_must_not_be_reduced(tmp_path):
    with pytest.raises(ValueError, match="one loss for each of the 4 rows"):
        trained(tmp_path, Tagger(None), rows(), row_loss=lambda *given: by_row(*given).mean())


def test_a_detector_is_refused(tmp_path):
    def collate(batch):
        boxes = {"class_labels": torch.tensor([0]), "boxes": torch.full((1, 4), 0.4)}
        return {"pixel_values": torch.randn(len(batch), 3, 8, 8), "labels": [boxes] * len(batch)}

    config = hf.YolosConfig(image_size=[8, 8], patch_size=4, num_detection_tokens=3, **tiny.BERT)
    with pytest.raises(ValueError, match=r"not weighted.*box"):
        trained(tmp_path, hf.YolosForObjectDetection(config), rows(), data_collator=collate)


def test_a_router_loss_is_not_weighted_even_in_a_subclass(tmp_path):
    class Subclass(BilevelTrainer):
        def compute_loss(self, model, inputs, **_):
            outputs = model(**inputs)
            routed.append(outputs.aux_loss.item())
            return outputs.loss

    torch.manual_seed(0)
    routed, shape = [], tiny.BERT | {"num_key_value_heads": 2, "output_router_logits": True}
    model = hf.MixtralForCausalLM(hf.MixtralConfig(vocab_size=12, **shape))
    trained(tmp_path, model, rows(), Subclass, size=1)  # Any tensor fits a batch of one row.
    assert min(routed) > 1.9  # With two experts for each token, the least is about 2.


def test_a_library_model_whose_loss_is_a_plain_mean(tmp_path):
    text = tiny.BERT | {"vocab_size": 12, "bos_token_id": 0, "eos_token_id": 2, "pad_token_id": 1}
    vision = tiny.BERT | {"image_size": 8, "patch_size": 4, "attention_dropout": 0.1}
    config = hf.SiglipConfig(text_config=text, vision_config=vision)
    data = [
        {"input_ids": row["input_ids"], "pixel_values": torch.randn(3, 8, 8), "source": 0}
        for row in rows()
    ]

    def run(kind, **more):
        def collate(batch):
            return hf.default_data_collator(batch) | {"return_loss": True}

        torch.manual_seed(0)
        trainer = kind(hf.SiglipModel(config), tiny.arguments(tmp_path), collate, data, **more)
        trainer.train()
        return trainer

    ours = {"trusted_dataset": data, "weights": GroupWeights(2), "weight_key": "source"}
    tiny.assert_twins(run(BilevelTrainer, bilevel_options={"lr": 0}, **ours), run(hf.Trainer))


def test_other_lengths_compile_nothing_new(tmp_path):
    def flat(model, logits, labels):
        return F.cross_entropy(logits.flatten(0, 1), labels.flatten())

    graphs, model = [], Tagger(flat)
    model.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    ids = [torch.randint(12, (length,)) for length in range(3, 9) for _ in range(4)]
    data = [{"input_ids": row, "labels": row, "source": n % 2} for n, row in enumerate(ids)]
    args = tiny.arguments(tmp_path, train_sampling_strategy="sequential")
    ours = {"trusted_dataset": data[:4], "weights": GroupWeights(2), "weight_key": "source"}
    BilevelTrainer(model, args, train_dataset=data, **ours).train()
    torch.compiler.reset()
    assert 0 < len(graphs) <= 6  # Training and both losses of a probe, for one length and for any.
