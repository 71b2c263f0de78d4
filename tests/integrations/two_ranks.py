"""Run by torchrun: twins, agreement between the ranks, resuming, and a rank that fails."""

import importlib.util
import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import transformers as hf
from accelerate import DistributedType, PartialState

from tests.integrations import tiny
from torch_af2ba.integrations.transformers import learn_mixture


def trained(trainer, checkpoint=None):
    trainer.train(checkpoint)
    assert isinstance(trainer.model_wrapped, torch.nn.parallel.DistributedDataParallel)
    return trainer


def weigh(folder):
    for task, settings in [("causal", {"activation_checkpointing": True}), ("classes", {})]:
        args = tiny.arguments(folder, max_grad_norm=0.5, **settings)
        plain = trained(hf.Trainer(tiny.model(task), args, **tiny.shared(task)))
        tiny.assert_twins(trained(tiny.bilevel(task, args, bilevel_options={"lr": 0})), plain)

    for sampled in (False, True):
        args = tiny.arguments(folder, save_strategy="steps", save_steps=3, num_train_epochs=3)
        unbroken = trained(tiny.bilevel("causal", args, sample_by_weight=sampled))
        firsts = unbroken.weights.logits.detach().clone()
        dist.broadcast(firsts, 0)
        assert torch.equal(firsts, unbroken.weights.logits)
        dist.barrier()
        resumed = tiny.bilevel("causal", args, sample_by_weight=sampled)
        tiny.assert_identical(trained(resumed, str(folder / "checkpoint-3")), unbroken)


def meet_a_bad_trusted_row(folder):
    """One rank fails on it, and the other must not wait for that one's count of tokens."""
    trusted = tiny.rows("causal", 48)
    trusted[0]["input_ids"][0] = 10 * tiny.WORDS
    trainer = tiny.bilevel("causal", tiny.arguments(folder, max_steps=5), trusted_dataset=trusted)
    with pytest.warns(UserWarning, match="probe was skipped"):
        assert trained(trainer).state.global_step == 5


def repeating(word, count):
    ids = [[1 + row % 11, *[word] * 4] for row in range(count)]
    return [{"input_ids": row, "labels": row} for row in ids]


def mix(folder, checkpoint=None, **settings):
    saving = {"max_steps": 6, "save_strategy": "steps", "save_steps": 4}
    args = tiny.arguments(folder, optim="adamw_torch", learning_rate=0.01, **saving, **settings)
    trainer = hf.Trainer(tiny.model("causal"), args, tiny.collator("causal"))
    sources = {"like": repeating(3, 100), "unlike": repeating(7, 100)}
    mixer = learn_mixture(trainer, sources, repeating(3, 16))
    trainer.train(checkpoint and str(folder / checkpoint))
    dist.all_gather_object(shares := [None, None], mixer.shares()["like"])
    assert shares[0] == shares[1] > 0.6
    return type(trainer.model_wrapped).__name__, shares[0], tiny.logged(trainer, "loss")


def mix_sharded(folder, expected):
    """Accelerate shards only over GPUs, so it is told that the two processes have some."""
    os.environ["ACCELERATE_TORCH_DEVICE"] = "cpu"
    PartialState._prepare_backend = lambda *_, **__: ("gloo", DistributedType.MULTI_GPU)
    ways = {"FSDPLlamaForCausalLM": [{"fsdp": True, "fsdp_config": {"version": 2}}]}
    if importlib.util.find_spec("deepspeed"):
        names = "train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps"
        usual = dict.fromkeys(names, "auto") | {"gradient_clipping": 0}
        stages = [{"deepspeed": usual | {"zero_optimization": {"stage": n}}} for n in (1, 2)]
        ways["DeepSpeedEngine"] = stages
    for wrapper, variants in ways.items():
        for settings in variants:
            settings |= {"use_cpu": False, "dataloader_pin_memory": False}
            kind, share, losses = mix(folder, **settings)
            assert kind == wrapper and share == pytest.approx(expected[1], abs=1e-3)
            assert losses == pytest.approx(expected[2], rel=1e-3)
            assert mix(folder, "checkpoint-4", **settings)[2][:5] == losses[:5]


def main(folder):
    weigh(folder)
    meet_a_bad_trusted_row(folder)
    unbroken = mix(folder / "mixed")
    assert mix(folder / "mixed", "checkpoint-4") == unbroken
    mix_sharded(folder / "sharded", unbroken)
    dist.barrier()
    print("agree", flush=True)
    # The trainers keep Gloo's threads alive, and those can abort Python's orderly exit.
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
