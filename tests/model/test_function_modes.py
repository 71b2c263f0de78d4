"""The optimizer watches some passes through a function mode, which must not change the loss."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_af2ba import BilevelOptimizer


def by_hand(outputs, targets, weight):
    return ((outputs - targets).abs() * weight).sum() / weight.sum()


def learned_row_weights(distance, detaching):
    torch.manual_seed(0)
    model, x = nn.Linear(3, 1).double(), torch.zeros(40, 1).double().requires_grad_()
    inputs = torch.randn(40, 3).double()
    targets = inputs.sum(1, keepdim=True)
    noisy = targets * torch.randn_like(targets).sign()

    def lower(rows):
        outputs = model(inputs[rows])
        scale = 1 + outputs.detach().square().mean() if detaching else 1
        return scale * distance(outputs, noisy[rows], weight=x[rows].sigmoid())

    sgd = torch.optim.SGD(model.parameters(), 0.1)
    optimizer = BilevelOptimizer(
        lambda: F.mse_loss(model(inputs), targets), lower, [x], inner=sgd, overhead=2
    )
    for rows in torch.randint(40, (20, 16)):
        optimizer.probe(rows)
        sgd.zero_grad()
        lower(rows).backward()
        sgd.step()
    return x.detach()


@pytest.mark.filterwarnings("ignore:The lower loss uses a value that is detached")
@pytest.mark.parametrize("detaching", [False, True])
def test_the_weight_of_an_l1_loss_is_learned_as_if_written_by_hand(detaching):
    expected = learned_row_weights(by_hand, detaching)
    assert expected.abs().max() > 0.01
    torch.testing.assert_close(learned_row_weights(F.l1_loss, detaching), expected)
