"""List an image folder as a table of paths and labels."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_af2ba.cli import limits
from torch_af2ba.cli.console import count, listing
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.table import Column, Table

PATH, LABEL = "path", "label"

IMAGE_ENDINGS = {
    *(".avif", ".bmp", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg"),
    *(".pbm", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"),
}
_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "@eadir"}
_SPLIT = "(train|val|valid|validation|dev|eval|test)(ing)?"
_NAMED_SPLIT = rf"(.*[-_ ])?{_SPLIT}([-_ \d].*|set)?"  # Also a class, such as freight_train.


def read_folder(root: Path) -> Table:
    """An image's label is its subfolder of `root`, or of a split. An image above those has none."""
    images: list[str] = []
    others: list[str] = []
    for file in _files(root, frozenset()):
        relative = file.relative_to(root).as_posix()
        (images if file.suffix.lower() in IMAGE_ENDINGS else others).append(relative)
        limits.check(root, len(images), 1)
    if not images:
        raise InputError(
            f"{root} holds no images; give a table, or one subfolder of images a class"
        )
    folders = [image.split("/")[:-1] for image in images]
    depth, notes = _class_depth(folders)
    labels = [parts[depth] if len(parts) > depth else None for parts in folders]
    if others:
        notes.append(f"skipped {count(len(others), 'file')} of other kinds: {listing(others, 3)}")
    columns = [Column(PATH, images), Column(LABEL, labels)]
    return Table(root, columns, np.arange(1, len(images) + 1), notes)


def _class_depth(folders: list[list[str]]) -> tuple[int, list[str]]:
    """How many levels of splits, such as train and test, or lone folders are above the classes."""
    for depth in range(max(map(len, folders)) + 1):
        names = sorted({parts[depth] for parts in folders if len(parts) > depth})
        is_nested = any(len(parts) > depth + 1 for parts in folders)
        pattern = _NAMED_SPLIT if is_nested else _SPLIT
        splits = sum(bool(re.fullmatch(pattern, name.lower())) for name in names)
        # One such name among others is a class, as train is among vehicles.
        if not (splits > max(1, len(names) / 2) or (len(names) == 1 and is_nested)):
            break
    note = f"the classes are {listing(names, 3)}, not the splits or subfolders above or below them"
    return depth, [note] * bool(depth or is_nested)


def _files(folder: Path, ancestors: frozenset[str]) -> Iterator[Path]:
    real = os.path.realpath(folder)
    if real in ancestors:  # a link back up the tree
        return
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.startswith(".") or entry.name.lower() in _CLUTTER:
            continue
        if entry.is_dir():
            yield from _files(entry, ancestors | {real})
        else:
            yield entry
