"""What the reader of each format gives: frames that are decoded when asked for, and the size of a pixel."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from statespace.core.errors import InputError

MOST_PIXELS = 150_000_000
MOST_ANALYZED = 40_000_000
MOST_FRAMES = 10_000

FINEST_SCREEN = 1e-6
"""In metres. A plain resolution that is coarser than this is a screen's or a printer's, and not the specimen's."""

_LUMA = (0.299, 0.587, 0.114)
_METERS = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_SPELLINGS = dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"), "µm")
_SPELLINGS |= dict.fromkeys(("a", "å", "\\u00c5", "\\u212b", "angstrom"), "Å") | {"nanometer": "nm", "meters": "m"}


class PixelSize(NamedTuple):
    """The side of a pixel, in a unit such as ``"nm"``. If it is not square, that of a square of the same area."""

    length: float
    unit: str
    aspect: float = 1.0

    @staticmethod
    def of(width: Any, height: Any, unit: Any) -> "PixelSize | None":
        """``None`` unless these are lengths. Metres and centimetres become a unit that suits their size."""
        unit = str(unit).strip().strip("[]").replace("_", "").lower()
        unit, width, height = _SPELLINGS.get(unit, unit), abs(float(width)), abs(float(height))
        if unit not in _METERS or not 0 < width * height < math.inf:
            return None
        found = PixelSize(math.sqrt(width * height), unit, height / width)
        if unit not in ("m", "cm", "pm"):
            return found
        return found.converted("nm" if found.length * _METERS[unit] < 1e-7 else "µm")

    def converted(self, unit: str) -> "PixelSize":
        return PixelSize(self.length * _METERS[self.unit] / _METERS[unit], unit, self.aspect)


class Stack(NamedTuple):
    """An open file.

    Attributes:
        frames: each one's height and width, and what decodes it.
        strip: how many rows at the foot of a frame the file says are the instrument's data.
    """

    frames: Sequence[tuple[tuple[int, ...], Callable[[], np.ndarray]]]
    pixel: PixelSize | None = None
    notes: Sequence[str] = ()
    strip: int = 0


def require_size(path: Path, shape: Sequence[int], frames: int = 1) -> None:
    if math.prod(map(int, shape)) > MOST_PIXELS:
        raise too_large(path)
    if frames > MOST_FRAMES:
        raise InputError(f"{path.name} has over {MOST_FRAMES:,} frames: split it.")


def require_analyzable(shape: Sequence[int]) -> None:
    if (size := math.prod(shape)) > MOST_ANALYZED:
        raise InputError(f"The image has {size:,} pixels, and {MOST_ANALYZED:,} is the most at once: crop it.")


def too_large(path: Path) -> InputError:
    return InputError(f"{path.name} is too large: a frame may have up to {MOST_PIXELS:,} pixels.")


def luma(colors: np.ndarray) -> np.ndarray:
    """From red, green and blue along the last axis."""
    return np.asarray(sum(weight * colors[..., channel].astype(float) for channel, weight in enumerate(_LUMA)))


def gray(samples: np.ndarray) -> np.ndarray:
    """From gray or color along the last axis, and then any alpha, whose zeros become NaN."""
    values = luma(samples) if samples.shape[-1] > 2 else samples[..., 0].astype(float)
    return np.where(samples[..., -1] == 0, np.nan, values) if samples.shape[-1] in (2, 4) else values
