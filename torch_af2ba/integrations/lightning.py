"""For Lightning: a callback that probes beside its automatic optimisation, and `learn_mixture`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import default_collate

try:
    from lightning.pytorch import Callback, LightningModule, Trainer, strategies
except ImportError as error:
    raise ImportError("This module needs: pip install 'torch-af2ba[frameworks]'") from error
from lightning.pytorch.plugins import MixedPrecision

from torch_af2ba.integrations.mixing import MixedBatches, MixedEpochs, scalars
from torch_af2ba.integrations.overriding import overriding
from torch_af2ba.learning.mixing.gains import Collate, LossFunction
from torch_af2ba.learning.mixing.mixer import DataMixer
from torch_af2ba.optimizer import BilevelOptimizer

__all__ = ["ProbeCallback", "learn_mixture"]


class ProbeCallback(Callback):
    """Calls `optimizer.probe` before each training batch, so Lightning keeps its own step.

    Lightning's checkpoints gain the optimizer's state and the hyperparameters, which need not be
    part of the LightningModule. The loggers get `bilevel/upper_loss` and
    `bilevel/hypergradient_norm`. With DDP, all ranks learn the same hyperparameters.

    Args:
        optimizer: One with an `upper_loader`, whose lower loss takes a training batch. Or a
            function from the Lightning trainer to one, which is called when the fit starts: by then
            `trainer.optimizers` holds what `configure_optimizers` has made.

    Attributes:
        optimizer: The `BilevelOptimizer`, once it has been built.
    """

    optimizer: BilevelOptimizer

    def __init__(self, optimizer: BilevelOptimizer | Callable[[Trainer], BilevelOptimizer]) -> None:
        self._build = optimizer if callable(optimizer) else None
        if isinstance(optimizer, BilevelOptimizer):
            self.optimizer = optimizer
        elif not self._build:
            kind = type(optimizer).__name__
            raise TypeError(f"ProbeCallback takes a BilevelOptimizer, got {kind}.")
        self._saved: dict[str, Any] = {}
        self._has_state = False
        self._measured: dict[str, float] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            _check_strategy("ProbeCallback", trainer)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._build:
            self.optimizer = self._build(trainer)
        if any(isinstance(stepped, BilevelOptimizer) for stepped in trainer.optimizers):
            raise ValueError(
                "With ProbeCallback, configure_optimizers must return the model's own optimizer, "
                "and not the BilevelOptimizer."
            )
        # Spawned ranks start with x in shared memory, where each would overwrite the others' steps.
        self._follow_model(copy=trainer.world_size > 1)
        if trainer.world_size > 1:
            ranks = self.optimizer._parts.problem.ranks
            if ranks.is_left_out():
                ranks.join(dist.group.WORLD)
            ranks.replicate(self._hyperparams())

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """By now Lightning has restored its own optimizers, which may hold a learned setting."""
        if self._saved:
            self._load()
        elif trainer.ckpt_path and not self._has_state:
            _warn_of_no_state(trainer, "The hyperparameters start to be learned again")

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        precision = trainer.precision_plugin
        is_mixed = isinstance(precision, MixedPrecision)
        with _unlogged(pl_module), precision.forward_context() if is_mixed else nullcontext():
            report = self.optimizer.probe(batch)
        if report is not None:
            names = "upper_loss", "hypergradient_norm"
            self._measured = {f"bilevel/{name}": getattr(report, name) for name in names}
        _log(trainer, lambda: self._measured)

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """An optimizer over all the module's parameters must not clip or step x's gradient."""
        for x in self._hyperparams():
            x.grad = None

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._follow_model()  # Lightning has moved the model back to the CPU.

    def state_dict(self) -> dict[str, Any]:
        if self._saved or not hasattr(self, "optimizer"):
            return self._saved
        self._follow_model()
        self.optimizer._parts.saves_inner = False
        values = [tensor.detach().clone() for tensor in self._learned()]
        return {"optimizer": self.optimizer.state_dict(), "learned": values}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved, self._has_state = state_dict, True

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """An evaluation may read the hyperparameters, and may come from a checkpoint."""
        if not hasattr(self, "optimizer"):
            return
        self._follow_model()
        if self._saved:
            self._load()

    on_test_start = on_predict_start = on_validation_start

    def _load(self) -> None:
        self.optimizer.load_state_dict(self._saved["optimizer"])
        with torch.no_grad():
            for tensor, value in zip(self._learned(), self._saved["learned"], strict=True):
                tensor.copy_(value)
        self._saved = {}

    def _hyperparams(self) -> list[Tensor]:
        return [x for group in self.optimizer.param_groups for x in group["params"]]

    def _learned(self) -> list[Tensor]:
        """x, and the buffers beside it, such as the groups' sizes, which probes count."""
        hyperparams = dict.fromkeys(self._hyperparams())
        modules = self.optimizer._parts.problem.roles.modules
        owners = (m for m in modules if any(p in hyperparams for p in m.parameters(recurse=False)))
        return [*hyperparams, *(buffer for m in owners for buffer in m.buffers(recurse=False))]

    def _follow_model(self, copy: bool = False) -> None:
        """Lightning moves only what its module holds."""
        device = self.optimizer._parts.problem.roles.params[0].device
        holder: Any = nn.Module()  # torch moves a module's parameters in place, on any backend.
        holder._parameters = {str(place): tensor for place, tensor in enumerate(self._learned())}
        holder._apply(lambda tensor: tensor.to(device, copy=copy))


def learn_mixture(
    trainer: Trainer,
    sources: Mapping[Any, Any],
    trusted: Any,
    *,
    batch_size: int = 32,
    collate_fn: Collate | None = None,
    loss_fn: LossFunction | None = None,
    loader_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> DataMixer:
    """Make `trainer.fit` draw its batches from several sources, by shares that it learns.

    The loggers get each source's share and loss, and the checkpoints the mixer's state. An epoch
    has as many rows as the sources have together. With a stream among them, set `max_steps`.

    Args:
        trainer: A Lightning trainer.
        sources: A dict from names to data sets or streams. They replace the training loader.
        trusted: Rows like those that the model is for. They are never trained on.
        batch_size: The rows in a batch, on each rank.
        collate_fn: Makes a batch of a list of rows.
        loss_fn: A function of the LightningModule and a batch, which returns one loss for each row
            or a scalar. By default probes call `training_step`, with `self.log` turned off.
        loader_options: Those of `DataLoader`, such as `num_workers`.
        **options: `initial`, `max_repeats`, `overhead` and `seed`, as in `DataMixer`.

    Returns:
        The mixer, for its `shares()` and `report()`.
    """
    if not isinstance(trainer, Trainer):
        kind = f"{type(trainer).__module__}.{type(trainer).__name__}"
        raise TypeError(f"learn_mixture takes a lightning.Trainer, got {kind}.")
    _check_strategy("learn_mixture", trainer)
    callbacks: list[Callback] = vars(trainer)["callbacks"]
    if any(isinstance(callback, _Mixing) for callback in callbacks):
        raise ValueError("This trainer already learns a mixture. Build a new one.")
    options |= {"batch_size": batch_size, "collate_fn": collate_fn}
    # The model comes with the call of `fit`.
    mixer = DataMixer(nn.Module(), _Loss(loss_fn), sources, trusted, **options)
    rows = None
    if all(isinstance(source, Sized) for source in sources.values()):
        rows = sum(map(len, sources.values()))
    elif trainer.max_steps < 0:
        raise ValueError("A stream has no epochs, so give the trainer max_steps.")
    loading = {"collate_fn": collate_fn or default_collate, **(loader_options or {})}
    callbacks.insert(0, _Mixing(mixer, rows and rows / batch_size, loading, loss_fn is not None))
    return mixer


class _Loss:
    """The loss of a batch that takes the same way to the model as a training batch does."""

    def __init__(self, loss_fn: LossFunction | None) -> None:
        self._loss_fn = loss_fn

    def __call__(self, module: LightningModule, batch: Any) -> Any:
        trainer = module.trainer
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        batch = trainer.strategy.batch_to_device(batch)
        with trainer.precision_plugin.train_step_context():
            if self._loss_fn:
                return self._loss_fn(module, batch)
            loop: Any = trainer.fit_loop.epoch_loop
            output = module.training_step(*loop._build_kwargs({}, batch, loop.batch_idx).values())
        return output["loss"] if isinstance(output, Mapping) else output


class _Mixing(Callback):
    """`batches` is how many an epoch has on all ranks together, or None if there are no epochs."""

    def __init__(
        self, mixer: DataMixer, batches: float | None, options: dict[str, Any], has_loss_fn: bool
    ) -> None:
        self._mixer, self._batches, self._options = mixer, batches, options
        self._has_loss_fn, self._has_state = has_loss_fn, False

    @property
    def state_key(self) -> str:
        return "learn_mixture"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        mixer, self._trainer = self._mixer, trainer
        if not (pl_module.automatic_optimization or self._has_loss_fn):
            raise ValueError(
                "With manual optimisation, training_step changes the weights, so a probe cannot "
                "call it. Give learn_mixture a loss_fn."
            )
        mixer.model = pl_module
        if trainer.world_size > 1:  # Lightning has only now started the other ranks.
            mixer._join(dist.group.WORLD)
        given = mixer, self._batches_left, trainer.global_rank, self._options
        loader = MixedBatches(*given)
        if self._batches:
            loader = MixedEpochs(math.ceil(self._batches / trainer.world_size), *given)
        trainer.fit_loop._data_source.instance = loader

    def _batches_left(self) -> int:
        trainer, bounds = self._trainer, []
        if trainer.max_steps >= 0:
            steps = trainer.max_steps - trainer.global_step
            bounds.append(steps * trainer.accumulate_grad_batches)
        if self._batches and (trainer.max_epochs or 0) > 0:
            progress: Any = trainer.fit_loop.epoch_loop.batch_progress
            done = progress.total.processed
            bounds.append((trainer.max_epochs or 0) * trainer.num_training_batches - done)
        return int(min(bounds, default=trainer.num_training_batches))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._mixer.optimizer = trainer.optimizers
        if trainer.ckpt_path and not self._has_state:
            _warn_of_no_state(trainer, "The shares and the places in the sources start again")

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        with _unlogged(pl_module):
            self._mixer.step(1)
        _log(trainer, lambda: scalars(self._mixer))

    def state_dict(self) -> dict[str, Any]:
        return self._mixer.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._mixer.load_state_dict(state_dict)
        self._has_state = True


def _check_strategy(who: str, trainer: Trainer) -> None:
    strategy = trainer.strategy
    is_whole = isinstance(strategy, strategies.SingleDeviceStrategy | strategies.DDPStrategy)
    name = type(strategy).__name__
    if not is_whole or isinstance(strategy, strategies.DeepSpeedStrategy) or "XLA" in name:
        raise ValueError(f"{who} cannot work with {name}. Use one device, or strategy='ddp'.")


@contextmanager
def _unlogged(module: LightningModule) -> Iterator[None]:
    """A loss may call `self.log`, as `training_step` does. A probe's values must not be logged."""
    with overriding(module, "log", _ignore), overriding(module, "log_dict", _ignore):
        yield


def _ignore(*_: Any, **__: Any) -> None:
    pass


def _log(trainer: Trainer, values: Callable[[], dict[str, float]]) -> None:
    """At the steps at which Lightning logs. `self.log` would copy each number to the device."""
    if trainer._logger_connector.should_update_logs and not trainer.fit_loop._should_accumulate():
        for logger in trainer.loggers:
            logger.log_metrics(values(), trainer.fit_loop.epoch_loop._batches_that_stepped)


def _warn_of_no_state(trainer: Trainer, consequence: str) -> None:
    warnings.warn(
        f"{trainer.ckpt_path} holds nothing that torch-af2ba saved. {consequence}.", stacklevel=2
    )
