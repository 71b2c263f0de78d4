"""Open an image as a viewer would show it."""

import base64
import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from torch_af2ba.cli.errors import InputError, first_line


def open_image(path: Path | bytes, least_size: int) -> Image.Image:
    """Upright and in RGB. A large JPEG is decoded at a fraction, no smaller than `least_size`."""
    try:
        if isinstance(path, Path) and not path.is_file():  # opening a pipe would wait for ever
            raise OSError("not a file")
        with Image.open(io.BytesIO(path) if isinstance(path, bytes) else path) as file:
            file.draft("RGB", (least_size, least_size))
            return _as_rgb(ImageOps.exif_transpose(file))
    except UnidentifiedImageError:
        size = len(path) if isinstance(path, bytes) else path.stat().st_size
        raise InputError("not a known image format" if size else "empty") from None
    except MemoryError:
        raise
    except Exception as error:  # each decoder fails in its own way
        raise InputError(getattr(error, "strerror", None) or first_line(error)) from error


def thumbnail_uri(path: Path | bytes, size: int = 160) -> str:
    image, jpeg = open_image(path, size), io.BytesIO()
    image.thumbnail((size, size))
    image.save(jpeg, "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg.getvalue()).decode()}"


def _as_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow would clip 16 bits, not scale them
        pixels = np.nan_to_num(np.asarray(image, dtype=np.float32))
        pixels -= min(pixels.min(), 0)
        image = Image.fromarray((pixels * (255 / (pixels.max() or 1))).astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert("RGB")
