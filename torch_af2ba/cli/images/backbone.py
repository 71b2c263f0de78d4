"""Images as the pooled features of a pretrained timm model."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from tqdm import tqdm

from torch_af2ba.cli.errors import InputError, refusing
from torch_af2ba.cli.images.files import open_image

_BATCH = 32


def embed_images(
    paths: Sequence[Path | bytes], model_name: str, device: str, progress: bool
) -> tuple[np.ndarray, dict[int, str]]:
    """A row for each file or encoded image, and the reason for each that could not be read."""
    model = _load(model_name).eval().to(device)
    config = timm.data.resolve_model_data_config(model)
    # The whole picture, with no crop: what decides a label may be at the edge.
    transform = timm.data.create_transform(**{**config, "crop_pct": 1.0, "crop_mode": "squash"})
    channels, *size = config["input_size"]

    def prepare(path: Path | bytes) -> torch.Tensor | str:
        try:
            image = open_image(path, max(size))
        except InputError as error:
            return f"{path if isinstance(path, Path) else 'in a cell'}: {error}"
        return transform(image.convert("L") if channels == 1 else image)

    unreadable: dict[int, str] = {}
    with (
        torch.inference_mode(),
        warnings.catch_warnings(action="ignore"),  # Pillow's, about odd metadata
        ThreadPoolExecutor() as pool,
        tqdm(desc="Images", total=len(paths), unit="image", disable=not progress) as bar,
    ):
        width = model(torch.zeros(1, channels, *size, device=device)).shape[1]
        features = np.zeros((len(paths), width), dtype=np.float32)
        upcoming = pool.map(prepare, paths[:_BATCH])
        for start in range(0, len(paths), _BATCH):
            batch = dict(enumerate(upcoming, start))
            upcoming = pool.map(prepare, paths[start + _BATCH : start + 2 * _BATCH])
            unreadable |= {row: item for row, item in batch.items() if isinstance(item, str)}
            if images := {row: item for row, item in batch.items() if not isinstance(item, str)}:
                output = model(torch.stack(list(images.values())).to(device))
                features[list(images)] = output.float().cpu().numpy()
            bar.update(len(batch))
    return features, unreadable


def _load(name: str) -> Any:
    source = name
    if (Path(name) / "config.json").is_file():
        source = f"local-dir:{name}"
    elif "/" in name and ":" not in name:
        source = f"hf-hub:{name}"
    with refusing(f"--image-model {name} did not load"):
        return timm.create_model(source, pretrained=True, num_classes=0)
