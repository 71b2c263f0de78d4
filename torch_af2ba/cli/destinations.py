"""Where output may go, and how it gets there whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torch_af2ba.cli.errors import InputError


def check_destination(
    path: Path, flag: str, endings: Sequence[str], inputs: Sequence[Path | None] = ()
) -> None:
    """Fail before the slow work if `path` is an input or cannot be written."""
    if any(source is not None and is_same_file(path, source) for source in inputs):
        raise InputError(
            f"{flag} {path} is an input, and is never overwritten; choose another name"
        )
    if path.suffix.lower() not in endings:
        raise InputError(f"{flag} {path} must end in {' or '.join(endings)}")
    if path.exists() and not path.is_file():
        raise InputError(f"{flag} {path} is {'a folder' if path.is_dir() else 'not a plain file'}")
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise InputError(f"{flag} {path}: the folder {path.parent} does not exist")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{flag} {path}: no permission to write there")


def is_same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once the block has succeeded."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".af2ba-{secrets.token_hex(4)}.tmp")
    try:
        unnamed = _open_unnamed(target.parent)
        with unnamed or draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, f"/proc/self/fd/{file.fileno()}" if unnamed else draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed:  # Python follows this link only when given a descriptor, which is unused.
                os.link(f"/proc/self/fd/{file.fileno()}", draft, src_dir_fd=file.fileno())
        draft.replace(target)
    except Exception as error:
        if not (isinstance(error, OSError) or type(error).__module__ == "lxml.etree"):
            raise
        also = "; a workbook also needs room in the temporary folder" * (path.suffix == ".xlsx")
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"could not write {path}: {reason}{also}") from error
    finally:
        draft.unlink(missing_ok=True)


def _open_unnamed(folder: Path) -> BinaryIO | None:
    """Linux can write a file before it has a name, so that even a kill leaves nothing behind."""
    with suppress(AttributeError, OSError):
        os.stat("/proc/self/fd")
        return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None
