"""Bad input gets an error that names the cause, and changes nothing."""

import copy
from functools import partial

import pytest
import torch
from torch import nn

from tests import problems
from tests.supervised import TrainLoss, TrustedLoss, batches, bilevel, mlp
from torch_af2ba import BilevelOptimizer, Box, MicroBatches, NonFiniteError, UnboundedError

AF2BA = partial(BilevelOptimizer.af2ba, eps=0.1, max_inner_steps=200)
A2F2BA = partial(BilevelOptimizer.a2f2ba, eps=0.1, max_inner_steps=200)
FULL_BATCH = [BilevelOptimizer, partial(BilevelOptimizer, inner="ac-gm"), AF2BA, A2F2BA]
EVERY_MODE = [*FULL_BATCH, partial(BilevelOptimizer, inner=torch.optim.Adam)]


def distance(x, w):
    return (w - x - 1).square().sum()


def built(make, f=lambda x, w: (w - 3).square().sum(), g=distance):
    return problems.build(problems.Problem(f, g, problems.zeros(2), problems.zeros(2)), make=make)


@pytest.mark.parametrize("make", EVERY_MODE)
@pytest.mark.parametrize(
    ("losses", "error", "message"),
    [
        (
            {"g": lambda x, w: (w - x) ** 2},
            ValueError,
            r"lower loss must be .* scalar.*\(2,\).*mean",
        ),
        ({"f": lambda x, w: w**2}, ValueError, "upper loss must be .* scalar"),
        ({"g": lambda x, w: distance(x.detach(), w)}, ValueError, "Neither loss reads .*'x'"),
        ({"g": lambda x, w: distance(x, w.detach())}, ValueError, "lower loss reads none"),
        ({"f": lambda x, w: w.detach().sum()}, ValueError, "different copy of the model"),
        ({"f": lambda x, w: w.sum() * torch.nan}, NonFiniteError, "^The upper loss is NaN"),
        ({"g": lambda x, w: distance(x, w) + torch.inf}, NonFiniteError, "^The lower loss is NaN"),
        ({"f": lambda x, w: (0 * w).sqrt().sum()}, NonFiniteError, "gradient of the upper loss"),
        ({"f": lambda x, w: (w + x.sqrt()).sum()}, NonFiniteError, "gradient of the upper loss"),
        ({"g": lambda x, w: distance(x.sqrt(), w)}, NonFiniteError, "gradient of the lower loss"),
    ],
)
def test_a_faulty_loss_is_named(make, losses, error, message):
    optimizer, lower = built(make, **losses)
    with pytest.raises(error, match=message):
        optimizer.step()
    assert not lower.w.any()
    assert not lower.x.any()


@pytest.mark.parametrize("make", FULL_BATCH)
@pytest.mark.parametrize(
    "g",
    [
        lambda x, w: -distance(x, w),
        lambda x, w: ((x + 1) * w).sum(),
        lambda x, w: (w[0] - x[0]) ** 2 + w[1],
        lambda x, w: (w[0] - x[0]) ** 2 - 0.1 * (w[1] - 1) ** 2,
    ],
    ids=["concave", "linear", "valley", "saddle"],
)
def test_a_lower_loss_without_a_minimum(make, g):
    with pytest.raises(UnboundedError, match=r"lower loss.* is unbounded below"):
        built(make, g=g)[0].solve(20, progress=False)


def test_faulty_roles():
    model = mlp()
    upper, lower = TrustedLoss(model), TrainLoss(model)
    with pytest.raises(ValueError, match="different copy of the model"):
        BilevelOptimizer(copy.deepcopy(upper), lower, [lower.mix])
    with pytest.raises(ValueError, match="'mix' is given as both"):
        BilevelOptimizer(upper, lower, [lower.mix], params=lower.parameters())
    with pytest.raises(ValueError, match="no inner parameters"):
        BilevelOptimizer(upper, lower, lower.parameters())
    with pytest.raises(ValueError, match="does not require grad"):
        BilevelOptimizer(upper, lower, [torch.zeros(2)])
    with pytest.raises(ValueError, match=r"Mixed devices.*cpu.*meta"):
        BilevelOptimizer(upper, lower, [nn.Parameter(torch.zeros(2, device="meta"))])
    with pytest.raises(ValueError, match="probably the hyperparameters"):
        BilevelOptimizer(
            upper, lower, [lower.mix], inner=lambda _: torch.optim.SGD(lower.parameters())
        )
    with pytest.raises(ValueError, match=r"Neither loss reads .* shape \(3,\)"):
        BilevelOptimizer(upper, lower, [lower.mix, nn.Parameter(torch.zeros(3))]).step(**batches(0))


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (AF2BA, "eps", 0),
        (AF2BA, "a0", -1),
        (AF2BA, "b0", 0),
        (AF2BA, "c0", float("nan")),
        (A2F2BA, "alpha", 1),
        (A2F2BA, "L0_z", 0),
        (A2F2BA, "L0_y", float("inf")),
        (BilevelOptimizer, "sigma", -1),
        (BilevelOptimizer, "lr", -1.0),
        (BilevelOptimizer, "inner", "newton"),
        (BilevelOptimizer, "max_inner_steps", 2.5),
        (BilevelOptimizer, "outer_every", 0),
        (BilevelOptimizer, "constraint", "ball"),
    ],
)
def test_a_constant_out_of_range_is_quoted(make, name, value):
    with pytest.raises(ValueError, match=f"{name} must be .*got {value!r}"):
        bilevel(mlp(), make, **{name: value})


def test_faulty_helpers():
    with pytest.raises(ValueError, match="low <= high"):
        Box(1, 0)
    with pytest.raises(ValueError, match="2 batches but 1 weights"):
        MicroBatches([1, 2], [1])
    with pytest.raises(ValueError, match="lower_loader is empty"):
        bilevel(mlp())[0].solve(1, False, lower_loader=[], upper_loader=[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("labels", [torch.zeros(8).long(), torch.zeros(8, 1)])
def test_one_batch_given_as_a_loader_draws_a_warning(labels):
    def build(loader):
        return built(partial(BilevelOptimizer, upper_loader=loader))

    inputs = torch.ones(8, 3)
    with pytest.warns(UserWarning, match="For one batch, pass"):
        build((inputs, labels))
    for loader in [(inputs, labels)], inputs.split(4), inputs.split(5):
        build(loader)


def test_a_step_without_its_batch_points_to_the_models_own_optimizer():
    w, x = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    losses = [lambda batch: distance(x, w * batch)] * 2
    optimizer = BilevelOptimizer(*losses, [x], params=[w], upper_loader=[1.0])
    with pytest.raises(TypeError, match="step the optimizer of your model"):
        optimizer.step()
