"""Autocast and TF32."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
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
def full_float32() -> Iterator[None]:
    """Turn TF32 and its kin off. A line search cannot work with ten bits that look like 23."""
    backends: Any = torch.backends
    cuda, cudnn, mkldnn = backends.cuda, backends.cudnn, backends.mkldnn
    operations = [cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    reduced = [(op, op.fp32_precision) for op in operations]
    reduced = [(op, setting) for op, setting in reduced if setting in ("tf32", "bf16")]
    try:
        for operation, _ in reduced:
            operation.fp32_precision = "ieee"
        yield
    finally:
        for operation, setting in reduced:
            operation.fp32_precision = setting
