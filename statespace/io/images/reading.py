"""PNG, JPEG and TIFF files, as gray images."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from statespace.core.errors import InputError, import_extra
from statespace.core.storage.files import PathLike

MOST_PIXELS = 150_000_000
MOST_FRAMES = 10_000

_LUMA = np.array([0.299, 0.587, 0.114])
_SUBFILE, _BITS, _PHOTOMETRIC = 254, 258, 262


def read_images(path: PathLike) -> Iterator[np.ndarray]:
    """Each frame of a file in turn, in the file's own gray levels. Color becomes luma, and what is transparent NaN."""
    with _opened(Path(path)) as file:
        frames = _frames(file, Path(path))
        for index in frames:
            file.seek(index)
            yield _gray(file, Path(path), index)


def count_frames(path: PathLike) -> int:
    """How many frames :func:`read_images` would give. Only the headers are read."""
    with _opened(Path(path)) as file:
        return len(_frames(file, Path(path)))


def write_labels(path: PathLike, labels: np.ndarray) -> None:
    """Save whole numbers as a 16-bit gray PNG."""
    import_extra("PIL.Image", "images").fromarray(labels.astype(np.uint16)).save(path, format="PNG")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    pillow = import_extra("PIL.Image", "images")
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a large image, which is judged here, or of odd metadata
            file = pillow.open(path, formats=["PNG", "JPEG", "TIFF"])
        with file:
            yield file
    except pillow.DecompressionBombError:
        raise _too_large(path) from None
    except pillow.UnidentifiedImageError:
        raise InputError(f"{path.name} is not a PNG, JPEG or TIFF image of 8, 16 or 32 bits, or is damaged.") from None
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError, TypeError, KeyError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path.name} is damaged, or cannot be read: {str(reason).rstrip('.')}.") from error


def _too_large(path: Path) -> InputError:
    return InputError(f"{path.name} is too large: a frame may have up to {MOST_PIXELS:,} pixels.")


def _frames(file: Any, path: Path) -> list[int]:
    """The pages that are not previews."""
    pages: list[int] = []
    with suppress(EOFError):
        for index in range(1 if file.format in ("JPEG", "MPO") else MOST_FRAMES + 1):
            file.seek(index)
            if file.width * file.height > MOST_PIXELS:
                raise _too_large(path)
            if not _tag(file, _SUBFILE, 0) & 1:
                pages.append(index)
    if len(pages) > MOST_FRAMES:
        raise InputError(f"{path.name} has over {MOST_FRAMES:,} frames: split it.")
    return pages or [0]


def _tag(file: Any, number: int, default: int) -> int:
    return int(np.ravel(getattr(file, "tag_v2", {}).get(number, default))[0])


def _gray(file: Any, path: Path, index: int) -> np.ndarray:
    if file.mode in ("L", "I", "F") or file.mode.startswith("I;16"):
        inverted = file.mode.startswith("I;16") and _tag(file, _PHOTOMETRIC, 1) == 0  # Pillow turns only 8 bits round
        return 65535.0 - np.asarray(file) if inverted else np.array(file, float)
    colors = _deep_colors(file, path, index)
    colors = np.asarray(file.convert("RGBA")) if colors is None else colors
    gray = sum(weight * colors[..., channel] for channel, weight in enumerate(_LUMA))
    return np.where((colors[..., 3:] == 0).any(-1), np.nan, gray)


def _deep_colors(file: Any, path: Path, index: int) -> np.ndarray | None:
    """The colors of a file of 16 bits a channel, of which Pillow keeps only the upper eight."""
    if file.format == "PNG" and file.tile and file.tile[0].args in ("RGB;16B", "RGBA;16B"):
        with _opened(path) as again:
            again.tile = [tile._replace(args=tile.args.replace("16B", "16L")) for tile in again.tile]
            return 256 * np.array(file, np.uint16) + np.asarray(again)
    if file.mode in ("RGB", "RGBA") and _tag(file, _BITS, 8) == 16:
        with import_extra("tifffile", "images").TiffFile(path) as tiff, suppress(ValueError, ImportError):
            page = tiff.pages[index]  # without imagecodecs it may lack the compression, and Pillow's bits must do
            return np.moveaxis(page.asarray(), page.axes.index("S"), -1)
    return None
