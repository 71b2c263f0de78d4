"""Made-up problems in which learning the shares is tempted to do harm, over a long run."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from benchmarks.mixing.targets import Target

CASES = (
    "A clean source of 100 rows beside 20,000 with 30% wrong labels",
    "Eight random shards of one pool",
    "A source for each class, and 50 trusted rows",
    "200 shards of 50 rows, and 50 trusted rows",
)
_CLASSES, _FEATURES = 10, 20


def load(case: str, seed: int, steps: int) -> Target:
    generator = torch.Generator().manual_seed(seed)
    centres = 0.6 * torch.randn(_CLASSES, _FEATURES, generator=generator)

    def classes(count: int) -> Tensor:
        return torch.randint(_CLASSES, (count,), generator=generator)

    def rows(labels: Tensor, wrong: float = 0.0) -> TensorDataset:
        inputs = centres[labels] + torch.randn(len(labels), _FEATURES, generator=generator)
        others = (labels + 1 + classes(len(labels)) % (_CLASSES - 1)) % _CLASSES
        is_wrong = torch.rand(len(labels), generator=generator) < wrong
        return TensorDataset(inputs, torch.where(is_wrong, others, labels))

    def network(width: int) -> nn.Module:
        return nn.Sequential(nn.Linear(_FEATURES, width), nn.ReLU(), nn.Linear(width, _CLASSES))

    sources, trusted = [
        ([rows(classes(100)), rows(classes(20_000), wrong=0.3)], 300),
        ([rows(classes(2000)) for _ in range(8)], 300),
        ([rows(torch.full((2000,), label)) for label in range(_CLASSES)], 50),
        ([rows(classes(50)) for _ in range(200)], 50),
    ][CASES.index(case)]
    named = {str(number): source for number, source in enumerate(sources)}
    return Target(named, rows(classes(trusted)), rows(classes(10_000)), network, 32, steps, 3e-3)
