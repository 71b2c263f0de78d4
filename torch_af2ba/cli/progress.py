"""Progress bars for reading and writing, which appear only if the step turns out slow."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

wanted = ContextVar("progress is wanted", default=True)


def tracked(items: Iterable[Any], doing: str, unit: str, total: int | None = None) -> Iterable[Any]:
    is_off = not wanted.get()
    return tqdm(items, doing, total, unit=f" {unit}", delay=2, leave=False, disable=is_off)
