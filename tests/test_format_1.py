"""What release 0.1.0 stored opens whole. Its own code wrote the files."""

from pathlib import Path

import pytest
import torch
from torch import nn

from tests.supervised import assert_identical, batches, bilevel, everything, mlp, tensors_in
from tests.test_checkpoint import MODES, fresh, take
from torch_af2ba import Status

DATA = Path(__file__).parent / "data"


def modes_of(optimizer):
    return optimizer.state_dict()["param_groups"][0]["bilevel"]["modes"]


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "measured a0"])
def test_every_mode_keeps_y_its_solver_and_the_step_count(mode):
    stored = torch.load(DATA / "format_1.pt", weights_only=True)[mode]
    optimizer, lower = fresh(mode, dtype=torch.float64)
    optimizer.load_state_dict(stored["optimizer"])
    lower.load_state_dict(stored["lower"])
    ((name, old),) = stored["optimizer"]["modes"].items()
    new = modes_of(optimizer)[name]
    for key in old.keys() & {"y", "offset", "sigma", "steps", "budget"}:
        assert_identical(new[key], old[key] if key != "budget" else pytest.approx(old[key], abs=6))
    if mode == "lbfgs":
        assert_identical(new["solver"], old["solver"])
    for key, value in stored["optimizer"]["state"][0].items():
        assert_identical(optimizer.state_dict()["state"][0][key], value)
    (report,) = take(optimizer, mode, [4], dtype=torch.float64)
    assert report.step == 5
    if name == "published":  # the paper fixes these steps, unlike the others
        assert report.hypergradient_norm == pytest.approx(stored["next_hypergradient_norm"])


@pytest.mark.parametrize("name", ["adamw", "default", "both modes", "unstarted"])
def test_a_minibatch_run_keeps_its_moments_and_goes_on_learning(name):
    stored = torch.load(DATA / "format_1_runs.pt", weights_only=True)[name]
    model = mlp(nn.BatchNorm1d(8))
    own = name in ("adamw", "unstarted")
    inner = torch.optim.AdamW(model.parameters(), 0.5) if own else "auto"
    optimizer, lower = bilevel(model, fixed=batches(0), inner=inner)
    optimizer.load_state_dict(stored["optimizer"]), lower.load_state_dict(stored["lower"])
    old = stored["optimizer"]["modes"]["minibatch"]
    moments = optimizer.inner_optimizer.state_dict()
    assert moments["param_groups"][0]["lr"] == (0.01 if own else 1)
    assert_identical(moments["state"], old["optimizers"]["z"]["state"] if old["steps"] else {})
    if old["steps"]:
        assert_identical(modes_of(optimizer)["minibatch"]["offset"], old["offset"])
    lead = (lower.mix[0] - lower.mix[1]).item()
    reports = [optimizer.step(**batches(step)) for step in range(30, 90)]
    assert reports[0].step == stored["optimizer"]["progress"]["steps"] + 1
    assert lower.mix[0] - lower.mix[1] > max(lead + 0.3, 2)
    assert all(tensor.isfinite().all() for tensor in tensors_in(everything(optimizer, lower)))


def test_pickled_modules_and_their_state_dicts():
    stored = torch.load(DATA / "format_1_pickles.pt", weights_only=False)
    for name, loss in stored["modules"].items():
        loss.load_state_dict(stored["state_dicts"][name])
        assert loss(batches(0)["lower_batch"]).item() == pytest.approx(stored["values"][name])
    box, _, lbfgs, *_, result = stored["others"]
    assert (box.high, lbfgs.history, result.status) == (1, 5, Status.MAX_STEPS)


@pytest.mark.parametrize(
    "name",
    ["auto minibatch", "adamw", "lbfgs", "ac-gm", "adagrad-norm", "af2ba", "a2f2ba", "unstarted"],
)
def test_an_optimizer_pickled_whole_goes_on_as_its_state_dict_does(name):
    runs = [torch.load(DATA / "format_1_whole.pt", weights_only=False)[name] for _ in range(2)]
    whole, other = (run["optimizer"] for run in runs)
    other.load_state_dict(runs[1]["state_dict"])
    if scheduler := runs[0]["scheduler"]:
        assert scheduler.optimizer is whole.inner_optimizer
    reports = [[run["optimizer"].step(**run["batch"]) for _ in range(20)] for run in runs]
    assert repr(reports[0]) == repr(reports[1])
    assert reports[0][0].step == (1 if name == "unstarted" else 5)
    good, bad = runs[0]["lower"].weights.shares()
    assert good > 2 * bad
