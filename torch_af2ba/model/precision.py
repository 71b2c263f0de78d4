"""Autocast and TF32."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch


class Autocast:
    """The caller's autocast. It is for forward passes, not backward ones or solvers' algebra."""

    def __init__(self, device: torch.device) -> None:
        self._kind = kind = device.type
        enabled = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._dtype = torch.get_autocast_dtype(kind) if enabled else None
        self.rounding = torch.finfo(self._dtype).eps if self._dtype else 0.0

    def lift(self, contexts: ExitStack) -> None:
        if self._dtype:
            contexts.enter_context(torch.autocast(self._kind, enabled=False))

    def applied(self) -> AbstractContextManager[Any]:
        return torch.autocast(self._kind, self._dtype) if self._dtype else nullcontext()


@contextmanager
def full_float32(device: torch.device) -> Iterator[None]:
    """Turn TF32 and its kin off. A line search cannot work with ten bits that look like 23.

    torch has older flags for this and newer ones, and refuses to read an older one that disagrees
    with the newer. So both are set, and a loss may go on using either.
    """
    backends: Any = torch.backends
    cuda, cudnn, mkldnn = backends.cuda, backends.cudnn, backends.mkldnn
    operations = [cuda.matmul, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    # cuDNN's first setting cannot be put back exactly, so it is left alone unless it matters.
    operations += [cudnn.conv, cudnn.rnn] if device.type == "cuda" else []
    with ExitStack() as undo:
        if any(operation.fp32_precision in ("tf32", "bf16") for operation in operations):
            # An operation shows its parent's setting if it has none, so the parents go first.
            for owner in (backends, cudnn):
                undo.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
                owner.fp32_precision = "none"
            for operation in operations:
                undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
            with suppress(RuntimeError):  # The user has set only the newer flags.
                undo.callback(
                    torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
                )
            torch.set_float32_matmul_precision("highest")
            if device.type == "cuda":
                with suppress(RuntimeError):
                    undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
                cudnn.allow_tf32 = False
            mkldnn.conv.fp32_precision = mkldnn.rnn.fp32_precision = "ieee"
        yield
