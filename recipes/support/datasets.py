"""Small image data sets, whole, as tensors. Replace this file to use your own."""

import gzip
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

TORCHVISION = {"fashion-mnist": "FashionMNIST", "mnist": "MNIST", "cifar-10": "CIFAR10"}
# Debian's and Ubuntu's dataset-fashion-mnist package puts its files here.
_SYSTEM_FOLDER = Path("/usr/share/datasets")


class Images(NamedTuple):
    """Inputs are between 0 and 1, shaped (rows, channels, height, width)."""

    train_inputs: Tensor
    train_labels: Tensor
    test_inputs: Tensor
    test_labels: Tensor
    class_names: list[str]


def load_images(name: str, folder: Path | None = None, seed: int = 0) -> Images:
    """The seed shuffles the training rows, and for the digits it also picks the test rows."""
    generator = torch.Generator().manual_seed(seed)
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        inputs, labels = (
            torch.tensor(digits.images[:, None]).float() / 16,
            torch.tensor(digits.target),
        )
        train, test = torch.randperm(len(labels), generator=generator).split(1300)
        parts = [inputs[train], labels[train], inputs[test], labels[test]]
    else:
        parts = [torch.tensor(np.asarray(part)) for part in _read(name, folder)]
        order = torch.randperm(len(parts[1]), generator=generator)
        parts = [
            _scaled(parts[0][order]),
            parts[1][order].long(),
            _scaled(parts[2]),
            parts[3].long(),
        ]
    classes = [str(label) for label in range(int(parts[1].max()) + 1)]
    return Images(parts[0], parts[1], parts[2], parts[3], classes)


def _scaled(pixels: Tensor) -> Tensor:
    return (pixels[:, None] if pixels.dim() == 3 else pixels.movedim(3, 1)).contiguous() / 255


def _read(name: str, folder: Path | None) -> list[Any]:
    """The four IDX files if the folder holds them, and otherwise torchvision's copy."""
    if len(files := sorted((folder or _SYSTEM_FOLDER / name).glob("t*idx?-ubyte*"))) == 4:
        return [_read_idx(file) for file in files[2:] + files[:2]]  # "t10k" sorts before "train".
    import torchvision

    kind = getattr(torchvision.datasets, TORCHVISION[name])
    try:
        splits = [kind(folder or "data", train, download=not folder) for train in (True, False)]
    except RuntimeError as error:
        raise OSError(f"Could not load {name}. Name a folder that holds it.") from error
    return [part for split in splits for part in (split.data, split.targets)]


def _read_idx(file: Path) -> Any:
    """The fourth byte counts the dimensions, whose big-endian sizes come before the data."""
    content = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
    shape = np.frombuffer(content, ">u4", content[3], offset=4)
    return np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape)
