"""A small model, and the plain loop that trains the baselines."""

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from tqdm.auto import trange

from .datasets import Images
from .launch import RANK, parallel


def steps(count: int, name: str) -> Any:
    return trange(count, desc=name, leave=False, disable=RANK > 0 or None, mininterval=1)


def adam(params: Iterable[Tensor], count: int, lr: float = 2e-3) -> torch.optim.Adam:
    """Adam for `count` steps. In the last third of them its rate falls to zero by itself."""
    optimizer = torch.optim.Adam(params, lr, fused=True)
    schedule = LambdaLR(optimizer, lambda step: min(1, max(0, 3 * (1 - step / count))))
    optimizer.register_step_post_hook(lambda *_: schedule.step())
    return optimizer


def fit(loss: nn.Module, stream: Iterator[Any], count: int, lr: float = 2e-3) -> None:
    """Plain training of every parameter of `loss`, for the baselines and the rivals."""
    optimizer = adam([p for p in loss.parameters() if p.requires_grad], count, lr)
    for _ in steps(count, "plain training"):
        optimizer.zero_grad()
        loss(next(stream)).backward()
        optimizer.step()


def small_cnn(data: Images, args: argparse.Namespace) -> nn.Module:
    """Two strided convolutions with BatchNorm, then a hidden layer. The seed fixes its start."""
    torch.manual_seed(args.seed)
    layers: list[nn.Module] = []
    for inputs, outputs in ((data.train_inputs.shape[1], 16), (16, 32)):
        layers += [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]
    width = 32 * ((data.train_inputs.shape[-1] + 3) // 4) ** 2
    layers += [nn.Flatten(), nn.Linear(width, 128), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(128, len(data.class_names))).to(args.device)


def small_mlp(data: Images, args: argparse.Namespace) -> nn.Module:
    """One hidden layer. The seed fixes its start."""
    torch.manual_seed(args.seed)
    hidden, output = (
        nn.Linear(data.train_inputs[0].numel(), 128),
        nn.Linear(128, len(data.class_names)),
    )
    return parallel(nn.Sequential(nn.Flatten(), hidden, nn.ReLU(), output).to(args.device))
