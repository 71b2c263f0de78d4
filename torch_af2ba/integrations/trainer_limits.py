"""What a BilevelTrainer refuses before it starts."""

from __future__ import annotations

import warnings
from typing import Any

from accelerate import DistributedType
from torch import nn
from transformers import Trainer
from transformers.utils import is_sagemaker_mp_enabled

from torch_af2ba.learning.weighting import GroupWeights, LossWeightNet, RowWeights

_DDP = "Start it with torchrun, which uses DDP, and save memory with LoRA or checkpointing."
_DEEPSPEED = f"DeepSpeed: its engine owns the backward pass and the weights. {_DDP}"
_FSDP = (
    f"FSDP: the Trainer's sharded checkpoints have no place for y. {_DDP} BilevelOptimizer "
    "itself works with fully_shard, in a loop of your own."
)
# The Trainer does these jobs, or the step has no use for them.
_OPTIONS = {"constraint", "lr", "outer", "outer_every", "overhead", "sigma", "warmup"}


def check_arguments(args: Any) -> None:
    """Before the Trainer's own set-up, which would fail less clearly."""
    if getattr(args, "deepspeed", None):
        _refuse(_DEEPSPEED)
    if getattr(args, "fsdp", None):
        _refuse(_FSDP)
    name = getattr(args, "optim", "")
    if "lomo" in name or "layerwise" in name:
        _refuse(
            f"optim={getattr(name, 'value', name)!r}: it changes the weights during every backward "
            "pass, a probe's too. Choose one that steps afterwards, such as 'adafactor'."
        )


def check_setup(trainer: Trainer) -> None:
    accelerator = trainer.accelerator
    if trainer.is_deepspeed_enabled:
        _refuse(_DEEPSPEED)
    if trainer.is_fsdp_enabled:
        _refuse(_FSDP)
    if accelerator.distributed_type == DistributedType.XLA:
        _refuse("XLA: a step's passes are not averaged over its devices. Use GPUs or the CPU.")
    if (
        trainer.is_model_parallel
        or trainer.is_distributed_loading_by_transformers
        or trainer.get_tp_size() * trainer.get_cp_size() * trainer.get_sp_size() > 1
        or accelerator.distributed_type == DistributedType.MEGATRON_LM
        or is_sagemaker_mp_enabled()
    ):
        _refuse(f"a model or sequence split over devices: a probe needs it whole. {_DDP}")
    if trainer.args.n_gpu > 1:
        _refuse(
            "several GPUs in one process: DataParallel's threads would leave the weights out. "
            "Start it with torchrun, or choose one GPU with CUDA_VISIBLE_DEVICES."
        )


def check_learning(weights: Any, key: str | None, trusted: Any, options: dict[str, Any]) -> None:
    if not isinstance(weights, nn.Module) or isinstance(weights, LossWeightNet):
        raise TypeError(
            "`weights` must be GroupWeights, RowWeights or another module from a column's values "
            f"to weights, got {type(weights).__name__}."
        )
    if key is None and isinstance(weights, GroupWeights):
        raise ValueError("GroupWeights needs weight_key=, the column that holds each row's group.")
    if trusted is None or (hasattr(trusted, "__len__") and not len(trusted)):
        raise ValueError("trusted_dataset has no rows. The weights are learned from them.")
    if unknown := sorted(options.keys() - _OPTIONS):
        raise ValueError(f"bilevel_options takes {sorted(_OPTIONS)}, got {unknown}.")


def check_order(args: Any, key: str | None) -> None:
    if key is None and getattr(args, "shuffle_dataset", False):
        raise ValueError(
            "shuffle_dataset=True renumbers the rows, so their weights would go to other rows. "
            "Turn it off, since the loader shuffles anyway, or number the rows in a column and "
            "name that in weight_key=."
        )


def warn_of_one_epoch(trainer: Any, max_steps: int) -> None:
    weights = trainer.weights
    if not (isinstance(weights, RowWeights) and weights.logits.requires_grad):
        return
    # The last step of an epoch may be short, so one step is left out of the count.
    if (max_steps - 1) * trainer.get_total_train_batch_size(trainer.args) < len(weights.logits):
        warnings.warn(
            "This run has one epoch or less, so RowWeights will gain next to nothing: a row's "
            "weight is learned when a probe meets it, and pays off in later epochs. Train for "
            "several epochs, or use GroupWeights, whose weights the rows share.",
            stacklevel=2,
        )


def _refuse(reason: str) -> None:
    raise ValueError(f"BilevelTrainer cannot work with {reason}")
