"""Knows where in the user's losses a forward pass leaves its traces."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_af2ba.model.closures import referenced_by
from torch_af2ba.model.roles import Loss, Roles
from torch_af2ba.model.snapshot import SMALL, Snapshot, generator_setter, is_array

# How much of the modules' state a snapshot holds. A probe takes everything, since it must leave no
# trace. A plain step takes the attributes only if a pass has been seen to change any, and a
# full-batch step only if one has put a tensor there, so that counters of passes keep counting.
Depth = Literal["buffers", "step", "changing", "everything"]

# The first snapshot copies this many elements of large state, to learn what changes.
_TRIAL_ELEMENTS = 1 << 24
# Large state may start to change later, so a probe goes on copying this many elements of it, or
# half as many as there are weights if that is more.
_FEWEST_SPARE = 1 << 20


class SideEffects:
    """Takes snapshots of the buffers, and of the attributes of the lower loss and its modules.

    Attributes:
        in_attributes: A pass has been seen to keep a tensor in an attribute.
    """

    def __init__(self, roles: Roles, lower: Loss) -> None:
        self.modules = list(roles.modules)
        # DDP's attributes must follow what its reducer has really done.
        self._lower = [m for m in roles.lower_modules if not isinstance(m, DistributedDataParallel)]
        # A function's lists and counters are left alone: they are how users watch every pass.
        self._others = [
            thing
            for thing in ([] if isinstance(lower, nn.Module) else referenced_by(lower))
            if isinstance(thing, Tensor) or is_array(thing) or generator_setter(thing)
        ]
        self._spare = max(sum(p.numel() for p in roles.params) // 2, _FEWEST_SPARE)
        self._changing: list[object] = []
        self._tried = self._keeps_state = self.in_attributes = False

    def snapshot(self, depth: Depth) -> Snapshot:
        thorough = depth == "everything"
        trial = (thorough or depth == "changing") and not self._tried
        snapshot = Snapshot(_TRIAL_ELEMENTS if trial else self._spare * thorough)
        seen = self.in_attributes if depth == "changing" else self._keeps_state and depth == "step"
        attributes = thorough or seen or (depth != "buffers" and not self._tried)
        for thing in self._changing:
            if attributes or isinstance(thing, Tensor):
                snapshot.add_changing(thing)
        limit = math.inf if thorough or not self._tried else SMALL
        snapshot.add_buffers(_with_new_layers(self.modules), limit)
        if attributes:
            snapshot.add_attributes(_with_new_layers(self._lower))
            snapshot.add(self._others)
        for module in self._lower if trial else ():
            for frozen in module.parameters(recurse=False):
                if type(frozen) is nn.Parameter:
                    snapshot.add_tensor(frozen, 0)
        return snapshot

    def learn(self, before: Snapshot, finished: bool) -> None:
        """After a pass, find what snapshots must always copy. The lower loss finishes the trial."""
        if not self._tried:
            self.in_attributes = self.in_attributes or before.gained_tensors()
            if finished:
                small = {
                    id(b) for m in self.modules for b in m.buffers(False) if b.numel() <= SMALL
                }
                self._changing = [thing for thing in before.changed() if id(thing) not in small]
                self._tried, self._keeps_state = True, before.attributes_differ()
        for tensor, version in before.uncopied:
            if tensor._version != version and not any(tensor is t for t in self._changing):
                self._changing.append(tensor)
                warnings.warn(
                    f"A loss wrote to a tensor of shape {tuple(tensor.shape)} that was taken for "
                    "constant, so this step may have written to it more than once. Later steps "
                    "will not. Keep such state in a buffer (register_buffer).",
                    stacklevel=2,
                )

    @contextmanager
    def discovering(self, snapshot: Snapshot) -> Iterator[None]:
        """Watch every module that runs, and add it to the snapshot before it does."""
        known = set(self.modules)

        def meet(module: nn.Module, _: object) -> None:
            if module not in known:
                known.add(module)
                self.modules.append(module)
                snapshot.add_buffers([module], math.inf)
                if not isinstance(module, DistributedDataParallel):
                    self._lower.append(module)
                    snapshot.add_attributes([module])

        with nn.modules.module.register_module_forward_pre_hook(meet):
            yield


def _with_new_layers(modules: list[nn.Module]) -> list[nn.Module]:
    """Layers may be swapped in during a run, as for quantisation-aware training."""
    unknown = {child for module in modules for child in module._modules.values()} - set(modules)
    return modules + [
        layer
        for child in unknown
        if not (child is None or isinstance(child, DistributedDataParallel))
        for layer in child.modules()
    ]
