"""PNG and JPEG files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from statespace.core.errors import import_extra
from statespace.io.images.stack import FINEST_SCREEN, PixelSize, Stack, gray, require_size, too_large

_INCH = 0.0254
_BIT_DEPTH = 24  # the byte of a PNG that holds it


@contextmanager
def open_picture(path: Path) -> Iterator[Stack]:
    pillow = import_extra("PIL.Image", "images")
    try:
        with warnings.catch_warnings(action="ignore"):  # of a large image, which is judged here, or of odd metadata
            file = pillow.open(path, formats=["PNG", "JPEG"])
    except pillow.DecompressionBombError:
        raise too_large(path) from None
    with file:
        count, shape = getattr(file, "n_frames", 1) if file.format == "PNG" else 1, (file.height, file.width)
        require_size(path, shape, count)
        sides = [_INCH / dots for dots in file.info.get("dpi", ()) if dots]
        pixel = PixelSize.of(sides[0], sides[1], "m") if len(sides) == 2 and sides[0] < FINEST_SCREEN else None
        yield Stack([(shape, partial(_frame, file, path, index)) for index in range(count)], pixel)


def _frame(file: Any, path: Path, index: int) -> np.ndarray:
    file.seek(index)
    if file.mode in ("L", "I", "F") or file.mode.startswith("I;16"):
        values = np.array(file, float)
        return np.where(values == file.info.get("transparency", np.nan), np.nan, values)
    if file.format == "PNG" and not index and (content := path.read_bytes())[_BIT_DEPTH] == 16:
        return gray(import_extra("imagecodecs", "images").png_decode(content))  # Pillow keeps only the upper bits
    return gray(np.asarray(file.convert("RGBA")))
