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
_SPLIT = "(train|val|valid|validation|dev|eval|test|h[eo]ld[-_ ]?out)(ing)?"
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
    labels, notes = _classes([image.split("/")[:-1] for image in images])
    if others:
        notes.append(f"skipped {count(len(others), 'file')} of other kinds: {listing(others, 3)}")
    columns = [Column(PATH, images), Column(LABEL, labels)]
    return Table(root, columns, np.arange(1, len(images) + 1), notes)


def _classes(folders: list[list[str]]) -> tuple[list[str | None], list[str]]:
    """Each image's class, below any levels of splits, such as train and test, or lone folders."""
    for depth in range(max(map(len, folders)) + 1):
        inside = _subfolders(folders, depth)
        if not _are_splits(inside):
            break
    labels = [parts[depth] if len(parts) > depth else None for parts in folders]
    # A loader needs a subfolder even for images with no label, so people make one: test/images.
    splits = _subfolders(folders, depth - 1).values() if depth else ()
    classes = {name for names in splits if len(names) > 1 for name in names} or set(inside)
    notes = []
    if depth or any(inside.values()):
        notes.append(
            f"the classes are {listing(sorted(classes), 3)}, not the splits or subfolders above or "
            "below them; if that is wrong, give a folder that holds one subfolder a class"
        )
    if lone := sorted(inside.keys() - classes):
        notes.append(f"the images in {listing(lone, 3)}, alone in a split, were given no label")
    return [label if label in classes else None for label in labels], notes


def _subfolders(folders: list[list[str]], depth: int) -> dict[str, set[str]]:
    """The names of the folders at this depth, and of those directly inside each."""
    inside: dict[str, set[str]] = {}
    for parts in (parts for parts in folders if len(parts) > depth):
        inside.setdefault(parts[depth], set()).update(parts[depth + 1 : depth + 2])
    return inside


def _are_splits(inside: dict[str, set[str]]) -> bool:
    is_nested = any(inside.values())
    pattern = _NAMED_SPLIT if is_nested else _SPLIT
    splits = sum(bool(re.fullmatch(pattern, name.lower())) for name in inside)
    shared = set.intersection(*inside.values()) if is_nested else set()
    classes = [name for name in shared if not re.fullmatch(_SPLIT, name.lower())]
    if len(classes) > 1 and 2 * splits >= len(inside):
        return True  # A folder that repeats a split's classes is a split under any name.
    # One such name among others is a class, as train is among vehicles.
    return splits > max(1, len(inside) / 2) or (len(inside) == 1 and is_nested)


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
