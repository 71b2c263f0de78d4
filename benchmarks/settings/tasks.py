"""Models that overfit their data, each with the settings that people would tune for it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.settings import data
from benchmarks.settings.data import Rows, Splits

STARTS = ("usual", "none", "far too much")


class Knob(NamedTuple):
    """A setting and its range. `starts` holds its value for each of `STARTS`."""

    owners: list[Any]
    name: str
    low: float
    high: float
    starts: tuple[float, float, float]
    log: bool = False


class Training(nn.Module):
    """The lower loss, with augmentations of the batch that do nothing while their size is 0."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.smoothing = self.noise = self.shift = self.mixup = 0.0

    def forward(self, batch: Rows) -> Tensor:
        inputs, labels = batch
        if inputs.dim() == 4:
            moves = self.shift * (2 * torch.rand(len(inputs), 2, 1, device=inputs.device) - 1)
            still = torch.eye(2, device=inputs.device).expand(len(inputs), 2, 2)
            grid = F.affine_grid(torch.cat([still, moves], 2), list(inputs.shape), False)
            inputs = F.grid_sample(inputs, grid, align_corners=False)
        if self.noise:
            inputs = inputs + self.noise * torch.randn_like(inputs)
        if not self.mixup:
            return self._loss(self.model(inputs), labels)
        share = np.random.beta(self.mixup, self.mixup)
        logits = self.model(share * inputs + (1 - share) * inputs.roll(1, 0))
        return share * self._loss(logits, labels) + (1 - share) * self._loss(logits, labels.roll(1))

    def _loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(logits, labels.flatten(), label_smoothing=self.smoothing)


class Learner(NamedTuple):
    lower: Training
    optimizer: torch.optim.Optimizer
    knobs: dict[str, Knob]


def _dropout(*layers: nn.Module, usual: float = 0.2) -> Knob:
    return Knob(list(layers), "p", 0, 0.8, (usual, 0, 0.75))


def _adamw(model: nn.Module, lr: float, knobs: Callable[[Training], dict[str, Knob]]) -> Learner:
    lower, trained = Training(model), [p for p in model.parameters() if p.requires_grad]
    adamw = torch.optim.AdamW(trained, lr, fused=True)
    shared = {
        "label smoothing": Knob([lower], "smoothing", 0, 0.3, (0.05, 0, 0.28)),
        "weight decay": Knob([adamw], "weight_decay", 1e-3, 10, (0.01, 1e-3, 8), log=True),
    }
    return Learner(lower, adamw, knobs(lower) | shared)


def _layers(splits: Splits, width: int) -> nn.Sequential:
    inputs, labels = splits.train
    first, second = nn.Linear(inputs[0].numel(), width), nn.Linear(width, width)
    hidden = first, nn.ReLU(), nn.Dropout(), second, nn.ReLU(), nn.Dropout()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(width, int(labels.max()) + 1))


def _two_dropouts(model: nn.Sequential) -> dict[str, Knob]:
    return {"first dropout": _dropout(model[3]), "second dropout": _dropout(model[6])}


def mlp(splits: Splits, width: int = 128) -> Learner:
    def knobs(lower: Training) -> dict[str, Knob]:
        return {"noise": Knob([lower], "noise", 0, 1.5, (0.1, 0, 1.4))} | _two_dropouts(model)

    return _adamw(model := _layers(splits, width), 3e-3, knobs)


def mlp_with_mixup(splits: Splits) -> Learner:
    def knobs(lower: Training) -> dict[str, Knob]:
        mixup = Knob([lower], "mixup", 0.02, 4, (0.2, 0.02, 3.5), log=True)
        return {"mixup": mixup} | _two_dropouts(model)

    return _adamw(model := _layers(splits, 256), 2e-3, knobs)


def mlp_with_sgd(splits: Splits) -> Learner:
    """Its decay is coupled, and leaves the biases alone."""
    lower = Training(model := _layers(splits, 64))
    groups = [{"params": [p for p in model.parameters() if p.dim() == dim]} for dim in (2, 1)]
    sgd = torch.optim.SGD(groups, 0.03, 0.9)
    knobs = {
        "label smoothing": Knob([lower], "smoothing", 0, 0.3, (0.05, 0, 0.28)),
        "weight decay": Knob(
            sgd.param_groups[:1], "weight_decay", 1e-5, 0.1, (5e-4, 1e-5, 0.08), True
        ),
    }
    return Learner(lower, sgd, _two_dropouts(model) | knobs)


def cnn(_: Splits) -> Learner:
    def knobs(lower: Training) -> dict[str, Knob]:
        shift = Knob([lower], "shift", 0, 0.5, (0.1, 0, 0.45))
        noise = Knob([lower], "noise", 0, 1.5, (0.1, 0, 1.4))
        return {"shift": shift, "noise": noise, "dropout": _dropout(model[-2])}

    layers: list[nn.Module] = []
    for inputs, outputs in ((1, 16), (16, 32)):
        layers += [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]
    head = nn.Flatten(), nn.Linear(512, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Dropout()
    return _adamw(model := nn.Sequential(*layers, *head, nn.Linear(128, 10)), 3e-3, knobs)


class LanguageModel(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(data.WORDS, width), nn.Embedding(data.CONTEXT, width)
        self.dropout, self.head = nn.Dropout(), nn.Linear(width, data.WORDS)
        self.layer = nn.TransformerEncoderLayer(width, 2, 2 * width, batch_first=True)

    def forward(self, ids: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(ids.shape[1], ids.device)
        states = self.layer(
            self.dropout(self.words(ids) + self.places.weight), mask, is_causal=True
        )
        return self.head(states).flatten(0, 1)


def language_model(_: Splits) -> Learner:
    def knobs(_: Training) -> dict[str, Knob]:
        layer = model.layer
        return {
            "embedding dropout": _dropout(model.dropout, usual=0.1),
            "layer dropout": _dropout(layer.dropout, layer.dropout1, layer.dropout2, usual=0.1),
            "attention dropout": Knob([layer.self_attn], "dropout", 0, 0.8, (0.1, 0, 0.75)),
        }

    return _adamw(model := LanguageModel(), 5e-3, knobs)


@cache
def _pretrained() -> Any:
    from transformers import AutoModel

    return AutoModel.from_pretrained(data.ENCODER, num_hidden_layers=2, add_pooling_layer=False)


class Encoder(nn.Module):
    """The first two layers of MiniLM, with its embeddings frozen, and a head on their mean."""

    def __init__(self) -> None:
        super().__init__()
        self.body = copy.deepcopy(_pretrained()).train()
        self.body.embeddings.requires_grad_(False)
        self.dropout, self.head = nn.Dropout(), nn.Linear(self.body.config.hidden_size, 6)

    def forward(self, ids: Tensor) -> Tensor:
        mask = ids != 0
        states = self.body(ids, attention_mask=mask).last_hidden_state * mask[..., None]
        return self.head(self.dropout(states.sum(1) / mask.sum(1, keepdim=True)))


def encoder(_: Splits) -> Learner:
    def knobs(_: Training) -> dict[str, Knob]:
        found = {name: m for name, m in model.body.named_modules() if isinstance(m, nn.Dropout)}
        attention = [found.pop(name) for name in list(found) if ".self." in name]
        return {
            "hidden dropout": Knob(list(found.values()), "p", 0, 0.5, (0.1, 0, 0.45)),
            "attention dropout": Knob(attention, "p", 0, 0.5, (0.1, 0, 0.45)),
            "head dropout": _dropout(model.dropout, usual=0.1),
        }

    return _adamw(model := Encoder(), 3e-4, knobs)


class Task(NamedTuple):
    """A task that is `held_back` had no say in the defaults."""

    splits: Callable[[Any], Splits]
    learner: Callable[[Splits], Learner]
    steps: int
    batch_size: int
    held_back: bool = False


def _flat_fashion(folder: Any) -> Splits:
    return Splits(*((inputs.flatten(1), labels) for inputs, labels in data.fashion(folder)))


TASKS = {
    "Digits, MLP": Task(data.digits, mlp, 1200, 64),
    "Fashion, MLP": Task(_flat_fashion, mlp, 1200, 128),
    "Office-Caltech, MLP": Task(data.office_caltech, mlp, 1200, 64),
    "Fashion, CNN": Task(data.fashion, cnn, 1200, 64),
    "MASC, language model": Task(data.masc, language_model, 1200, 16),
    "Hausa, MLP with SGD": Task(data.hausa, mlp_with_sgd, 1200, 64, held_back=True),
    "Music, MLP with mixup": Task(data.music, mlp_with_mixup, 1200, 64, held_back=True),
    "TREC, MiniLM": Task(data.trec, encoder, 200, 16, held_back=True),
}
