"""Writes the format-2 test files. They stand for what users stored, so only 0.2.0 may write them:

PYTHONPATH=RELEASE_0.2.0 python -P tests/format_2.py
"""

import copy
import shutil
import tempfile
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_af2ba as ours
from tests.distributed import ranks
from tests.distributed.problem import Run
from tests.supervised import batches, mlp

FOLDER = Path(__file__).parent / "data" / "format_2"
STEPS = {"minibatch": 21, "full": 4}
OPTIONS = {
    "minibatch default": {"warmup": 1, "outer_every": 3, "max_grad_norm": 5.0},
    "minibatch adamw": {"overhead": 0.5, "constraint": ours.Box(-9, 9)},
    "minibatch two optimizers": {"sigma": 0.1, "grad_scaler": torch.amp.GradScaler("cpu")},
    "minibatch unstarted": {},
    "full lbfgs": {"inner": ours.LBFGS(history=5), "tol": 1e-4},
    "full ac-gm": {"inner": "ac-gm", "max_inner_steps": 8},
    "full adagrad-norm": {"inner": "adagrad-norm", "inner_tol": 0.1},
    "full af2ba": {"eps": 0.2, "a0": 0.5, "b0": 2.0, "max_inner_steps": 8},
    "full a2f2ba": {"eps": 0.2, "alpha": 3.0, "max_inner_steps": 8},
}


def build(name):
    """The optimizer, its lower loss, and a scheduler of the inner optimizer if there is one."""
    torch.manual_seed(0)
    model, rows = mlp(nn.BatchNorm1d(8)).double(), batches(0, dtype=torch.float64)
    options, scheduler = copy.deepcopy(OPTIONS[name]), None
    decay = ours.WeightDecay(model.parameters(), initial=0.02).requires_grad_(False)
    lower = ours.TrainingLoss(model, ours.GroupWeights(2).double(), decay, data=rows["lower_batch"])
    if "minibatch" in name:
        options["upper_loader"] = DataLoader(TensorDataset(*rows["upper_batch"]), 8, shuffle=True)
    if "adamw" in name:
        options["inner"] = torch.optim.AdamW(model.parameters(), 0.01)
        scheduler = torch.optim.lr_scheduler.StepLR(options["inner"], 10)
    if "two" in name:
        first, rest = model[0].parameters(), model[1:].parameters()
        options["inner"] = [torch.optim.SGD(first, 0.1, 0.9), torch.optim.Adam(rest, 0.01)]
    make = getattr(ours.BilevelOptimizer, name.split()[-1], ours.BilevelOptimizer)
    upper = ours.ValidationLoss(model, data=rows["upper_batch"])
    return make(upper, lower, lower.hyperparameters(), **options), lower, scheduler


def take(optimizer, name, steps):
    def batch(step):
        return batches(step, dtype=torch.float64)["lower_batch"] if "minibatch" in name else None

    return [optimizer.step(lower_batch=batch(step)) for step in steps]


def write_optimizers():
    state_dicts, whole = {}, {}
    for name in OPTIONS:
        optimizer, lower, scheduler = build(name)
        reports = take(optimizer, name, range(0 if "unstarted" in name else STEPS[name.split()[0]]))
        whole[name] = {"optimizer": optimizer, "lower": lower, "scheduler": scheduler}
        whole[name]["reports"] = reports[-1:]
        saved = copy.deepcopy({"optimizer": optimizer.state_dict(), "lower": lower.state_dict()})
        if name.startswith("full"):
            branch = copy.deepcopy(optimizer)
            saved["next_hypergradient_norm"] = branch.step().hypergradient_norm
        state_dicts[name] = saved
    torch.save(state_dicts, FOLDER / "state_dicts.pt")
    torch.save(whole, FOLDER / "whole.pt")


def build_sampler():
    mixture = ours.GroupWeights(3)
    mixture.logits.data = torch.tensor([1.0, 0.0, -1.0])
    return ours.MixtureSampler(mixture, [0] * 5 + [1] * 9 + [2] * 6, 4, seed=3)


def write_modules():
    torch.manual_seed(0)
    weights = [ours.RowWeights(32), ours.GroupWeights(2), ours.GroupWeights(2, [3, 1])]
    losses = [ours.TrainingLoss(mlp(), one) for one in (*weights, ours.LossWeightNet())]
    losses.append(ours.TrainingLoss(model := mlp(), penalty=ours.WeightDecay(model.parameters())))
    for loss in losses:
        nn.init.normal_(loss.hyperparameters()[0])
    values = [loss(batches(0)["lower_batch"]).item() for loss in losses]
    sampler = build_sampler()
    list(zip(range(3), sampler, strict=False))
    stored = {"modules": losses, "state_dicts": [one.state_dict() for one in losses]}
    stored |= {"sampler": copy.deepcopy(sampler), "sampler_state": sampler.state_dict(used=2)}
    stored |= {"values": values, "next_batches": [*sampler, *sampler]}
    torch.save(stored, FOLDER / "modules.pt")


def write_trainers():
    from tests.integrations import tiny

    for name, sampled in (("trainer", False), ("trainer_sampled", True)):
        with tempfile.TemporaryDirectory() as folder:
            args = tiny.arguments(folder, save_strategy="steps", save_steps=4, num_train_epochs=3)
            tiny.bilevel("classes", args, sample_by_weight=sampled).train()
            # The arguments hold the folder's path, and resuming does not read them.
            skip = shutil.ignore_patterns("training_args.bin", "tokenizer*")
            shutil.copytree(
                Path(folder, "checkpoint-4"), FOLDER / name / "checkpoint-4", ignore=skip
            )


def write_shards():
    run = Run("minibatch", "fsdp")
    run.take(range(2))
    model, x = run.network.state_dict(), [x.detach() for x in run.x]
    state = {"model": model, "x": x, "optimizer": run.optimizer.state_dict()}
    dcp.save(state, checkpoint_id="sharded")


if __name__ == "__main__":
    import contextlib

    assert (Path(ours.__file__).parent / "engine.py").exists(), "This is not release 0.2.0."
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    write_optimizers()
    write_modules()
    write_trainers()
    with contextlib.chdir(FOLDER):
        ranks.run(write_shards, 2)
