"""The one-line messages that end a command."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch_af2ba.cli.console import shorten

_EXTRAS = dict.fromkeys(["PIL", "timm", "torchvision"], "images")
_EXTRAS |= {"sentence_transformers": "text"}


class InputError(Exception):
    """Something that the user can put right. The message says what, in one line."""


@contextmanager
def refusing(problem: str) -> Iterator[None]:
    """Codecs, archives and the hub each fail with their own types, so any failure is quoted."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{problem} ({first_line(error)})") from error


def explain(error: BaseException, command: str) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use fewer rows, or leave out columns with --ignore"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if not isinstance(error, ModuleNotFoundError):
        return "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)
    module = (error.name or "a package").partition(".")[0]
    extra = "demo" if command == "demo" else _EXTRAS.get(module, "clean")
    return f'{module} is not installed; in a clone of torch-af2ba, run: pip install ".[{extra}]"'


def first_line(error: BaseException) -> str:
    """A library's own reason, short enough to quote."""
    lines = str(error).strip().splitlines()
    return shorten(lines[0], 160) if lines else type(error).__name__
