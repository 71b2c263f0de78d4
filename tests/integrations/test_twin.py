"""With x held still, BilevelTrainer is the plain Trainer, although every step probes."""

import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as hf

from tests.integrations import tiny
from torch_af2ba import GroupWeights, RowWeights
from torch_af2ba.integrations.transformers import BilevelTrainer

STILL = {"lr": 0, "overhead": 2}


def twins(folder, task, settings=(), change=lambda model: model, ours=(), prepare=None, **shared):
    def trained(build):
        trainer = build(tiny.arguments(folder, **dict(settings)), change(tiny.model(task)))
        if prepare:
            prepare(trainer)
        trainer.train()
        return trainer

    ours = {"bilevel_options": STILL, **shared, **dict(ours)}
    return (
        trained(lambda args, model: tiny.bilevel(task, args, model, **ours)),
        trained(lambda args, model: hf.Trainer(model, args, **tiny.shared(task, **shared))),
    )


@pytest.mark.parametrize("task", tiny.MODELS)
def test_tasks(task, tmp_path):
    ours, plain = twins(tmp_path, task)
    tiny.assert_twins(ours, plain)
    assert len(set(tiny.logged(ours, "upper_loss"))) == 5  # The first step never probes.
    assert min(tiny.logged(ours, "hypergradient_norm")) > 0


@pytest.mark.parametrize(
    "settings",
    [
        {"max_grad_norm": 0.05, "gradient_accumulation_steps": 3},
        {"optim": "adamw_torch", "learning_rate": 1e-3, "weight_decay": 0.1},
        {"optim": "adafactor", "lr_scheduler_type": "cosine", "warmup_steps": 2},
        {"bf16": True},
        {"activation_checkpointing": True},
        {
            "activation_checkpointing": True,
            "activation_checkpointing_kwargs": {"use_reentrant": True},
        },
        {"label_smoothing_factor": 0.2},
        {"neftune_noise_alpha": 5.0},
        {"train_sampling_strategy": "group_by_length", "logging_steps": 2},
        {"per_device_train_batch_size": 1, "max_steps": 3},
    ],
    ids=str,
)
def test_arguments(settings, tmp_path):
    tiny.assert_twins(*twins(tmp_path, "causal", settings))


def by_tokens(outputs, labels, num_items_in_batch):
    logits = outputs.logits.flatten(0, 1)
    return F.cross_entropy(logits, labels.flatten(), reduction="sum") / num_items_in_batch


def focal(outputs, labels, num_items_in_batch):
    losses = F.cross_entropy(outputs.logits, labels, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


@pytest.mark.parametrize(("task", "loss"), [("tokens", by_tokens), ("classes", focal)])
def test_compute_loss_func(task, loss, tmp_path):
    tiny.assert_twins(*twins(tmp_path, task, compute_loss_func=loss))


def test_a_compiled_model(tmp_path):
    settings = {"torch_compile_backend": "eager", "max_steps": 2}
    rows = [row | {"input_ids": row["input_ids"][:3]} for row in tiny.rows("classes", 16)]
    ours = {"trusted_dataset": rows}
    tiny.assert_twins(*twins(tmp_path, "classes", settings, ours=ours, train_dataset=rows))


def test_prompt_tuning(tmp_path):
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    tiny.assert_twins(*twins(tmp_path, "causal", {}, lambda m: peft.get_peft_model(m, config)))


def test_lora(tmp_path):
    config = peft.LoraConfig(task_type="CAUSAL_LM", r=2, lora_dropout=0.1)
    settings = {"activation_checkpointing": True}
    tiny.assert_twins(
        *twins(tmp_path, "causal", settings, lambda m: peft.get_peft_model(m, config))
    )


@pytest.mark.parametrize(
    "ours",
    [
        {"weights": RowWeights(tiny.ROWS), "weight_key": None},
        {"weights": GroupWeights(3), "weight_key": "label"},
        {"weights": GroupWeights(3).requires_grad_(False), "bilevel_options": {}},
    ],
)
def test_other_weights(ours, tmp_path):
    tiny.assert_twins(*twins(tmp_path, "classes", ours=ours))


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def test_streams(tmp_path):
    rows = Stream(tiny.rows("causal"))
    ours = {"trusted_dataset": rows}
    tiny.assert_twins(*twins(tmp_path, "causal", {"max_steps": 5}, ours=ours, train_dataset=rows))


@pytest.mark.parametrize("ours", [{}, {"weights": RowWeights(tiny.ROWS), "weight_key": None}])
def test_the_datasets_library(ours, tmp_path):
    rows = pytest.importorskip("datasets").Dataset.from_list(tiny.rows("tokens"))
    ours = ours | {"trusted_dataset": rows.remove_columns("source")}
    tiny.assert_twins(*twins(tmp_path, "tokens", ours=ours, train_dataset=rows))


def test_row_weights_are_grouped_by_the_column_of_lengths(tmp_path):
    rows = pytest.importorskip("datasets").Dataset.from_list(tiny.rows("classes"))
    rows, pad = rows.add_column("length", range(tiny.ROWS)), tiny.collator("classes")

    def collate(rows):
        return pad([{name: row[name] for name in ("input_ids", "label")} for row in rows])

    settings = {"train_sampling_strategy": "group_by_length", "remove_unused_columns": False}
    ours = {"weights": RowWeights(tiny.ROWS), "weight_key": None}
    shared = {"train_dataset": rows, "data_collator": collate}
    tiny.assert_twins(*twins(tmp_path, "classes", settings, ours=ours, **shared))


def test_an_explicit_loss_for_each_row(tmp_path):
    def row_loss(model, batch):
        return F.cross_entropy(model(**batch).logits, batch["labels"], reduction="none")

    def by_rows(outputs, labels, num_items_in_batch):
        return F.cross_entropy(outputs.logits, labels, reduction="sum") / num_items_in_batch

    ours = {"row_loss": row_loss, "compute_loss_func": None}
    tiny.assert_twins(*twins(tmp_path, "classes", ours=ours, compute_loss_func=by_rows))


def test_a_collator_that_reads_unused_columns_and_drops_the_key(tmp_path):
    pad = tiny.collator("classes")

    def collate(rows):
        return pad([{"input_ids": r["input_ids"], "label": len(r["note"]) % 3} for r in rows])

    settings = {"remove_unused_columns": False}
    tiny.assert_twins(*twins(tmp_path, "classes", settings, data_collator=collate))


def test_a_batch_without_labels_adds_nothing(tmp_path):
    rows = tiny.rows("tokens", 4)
    rows[1]["labels"] = [-100] * len(rows[1]["labels"])
    settings, ours = {"per_device_train_batch_size": 1}, {"trusted_dataset": rows}
    ours, plain = twins(tmp_path, "tokens", settings, ours=ours, train_dataset=rows)
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict())


def test_float16_skips_the_same_steps(tmp_path):
    def as_on_a_gpu(trainer):
        trainer.accelerator.scaler = torch.amp.GradScaler("cpu", 2.0**18, growth_interval=2)
        trainer.accelerator.native_amp = True

    ours, plain = twins(tmp_path, "classes", {"fp16": True}, prepare=as_on_a_gpu)
    assert 0 < sum(torch.tensor(tiny.logged(plain, "grad_norm")).isfinite()) < 6
    assert ours.accelerator.scaler.state_dict() == plain.accelerator.scaler.state_dict()
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict())


def test_callbacks_see_the_same_events_and_gradients(tmp_path):
    seen = {}

    def spy(trainer):
        events, call = seen.setdefault(type(trainer), []), trainer.callback_handler.call_event

        def record(event, *args, **kwargs):
            grad = trainer.model.classifier.bias.grad
            ready = event in ("on_substep_end", "on_pre_optimizer_step")
            events.append((event, grad.clone() if ready else 0))
            return call(event, *args, **kwargs)

        trainer.callback_handler.call_event = record

    twins(tmp_path, "classes", {"max_grad_norm": 0.1}, prepare=spy)
    ours, plain = (list(zip(*seen[kind], strict=True)) for kind in (BilevelTrainer, hf.Trainer))
    assert ours[0] == plain[0]
    torch.testing.assert_close(ours[1], plain[1])


def test_evaluate_and_predict(tmp_path):
    rows = tiny.rows("classes", 7, seed=2)
    ours, plain = twins(tmp_path, "classes", eval_dataset=rows)
    assert ours.evaluate()["eval_loss"] == pytest.approx(plain.evaluate()["eval_loss"])
    expected = pytest.approx(plain.predict(rows).predictions, abs=1e-6)
    assert ours.predict(rows).predictions == expected
