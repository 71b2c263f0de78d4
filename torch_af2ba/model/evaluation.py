"""Turns dropout and the like off, without the side effects of `eval()` on a backward pass."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

from torch import nn

from torch_af2ba.model.swapping import swapped


def as_it_will_be_used(modules: Iterable[nn.Module]) -> AbstractContextManager[None]:
    """Evaluation mode, but for the modules that need training mode for a true gradient.

    cuDNN's RNNs have no backward pass in evaluation mode, and Hugging Face's layers stop their
    activation checkpointing in it. Those stay as they are, with their own rates of dropout at 0.
    So does BatchNorm: with fixed statistics, the gradient would credit a change of scale that
    training at once normalises away.
    """
    changes: list[tuple[Any, str, Any]] = []
    for module in modules:
        if isinstance(module, nn.RNNBase) or getattr(module, "gradient_checkpointing", False):
            rates = (name for name, value in vars(module).items() if type(value) is float)
            changes += [(module, name, 0.0) for name in rates if "drop" in name]
        elif module.training and not isinstance(module, nn.modules.batchnorm._BatchNorm):
            changes.append((module, "training", False))
        if isinstance(module, nn.TransformerEncoder):  # Nested tensors have no backward pass there.
            changes.append((module, "use_nested_tensor", False))
        if isinstance(module, nn.CrossEntropyLoss):  # Both losses may share one criterion.
            changes.append((module, "label_smoothing", 0.0))
    return swapped(changes)
