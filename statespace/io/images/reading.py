"""Opening an image file of any kind, by what it begins with."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from statespace.core.errors import InputError, StateSpaceError, import_extra
from statespace.core.storage.files import PathLike
from statespace.io.images import microscopes
from statespace.io.images.pictures import open_picture
from statespace.io.images.stack import PixelSize, Stack
from statespace.io.images.tiff import open_tiff

_OPENERS: dict[tuple[bytes, ...], Any] = {
    (b"\x89PNG", b"\xff\xd8"): open_picture,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): open_tiff,
    (b"\0\0\0\3", b"\0\0\0\4"): microscopes.open_gatan,
    (b"II\x97\x01",): microscopes.open_ser,
    (b"\x89HDF",): microscopes.open_emd,
}
_MRC_ENDINGS = (".mrc", ".mrcs", ".st", ".ali")


class ImageFacts(NamedTuple):
    """What a file's headers say.

    Attributes:
        shapes: each frame's height and width.
        pixel_size: its ``length`` and ``unit``, if the file stores them.
        strip: how many rows at the foot of each frame the file says are the instrument's data.
        notes: what was left out or assumed.
    """

    shapes: list[tuple[int, ...]]
    pixel_size: PixelSize | None
    strip: int
    notes: list[str]


def read_images(path: PathLike) -> Iterator[np.ndarray]:
    """Read the frames of an image file one at a time, in the file's own grey levels.

    Colour becomes luma, and what is transparent NaN. Previews are left out, and channels are averaged.

    Args:
        path: a PNG, JPEG, TIFF, DM3, DM4, MRC, SER or EMD file.

    Yields:
        Each frame, as an array of height × width.
    """
    with _opened(Path(path)) as stack:
        for _, decode in stack.frames:
            yield decode()


def describe_images(path: PathLike) -> ImageFacts:
    """Describe the frames that ``read_images`` would give, from the file's headers alone.

    Args:
        path: the image file.

    Returns:
        A record of each frame's height and width, ``shapes``; the ``pixel_size``, if the file stores it; ``strip``, the
            number of rows at the foot that hold the instrument's data; and ``notes`` on what was left out or assumed.
    """
    with _opened(Path(path)) as stack:
        return ImageFacts([shape for shape, _ in stack.frames], stack.pixel, stack.strip, list(stack.notes))


def count_frames(path: PathLike) -> int:
    """How many frames :func:`read_images` would give."""
    return len(describe_images(path).shapes)


def write_labels(path: PathLike, labels: np.ndarray) -> None:
    """Save whole numbers as a 16-bit gray PNG."""
    import_extra("PIL.Image", "images").fromarray(labels.astype(np.uint16)).save(path, format="PNG")


@contextmanager
def _opened(path: Path) -> Iterator[Stack]:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    for library in ("tifffile", "rsciio"):  # they log what they then raise, or what does not matter here
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        with _opener(path)(path) as stack:
            if not stack.frames or not all(min(shape) for shape, _ in stack.frames):
                raise EOFError("it has no pixels")
            yield stack
    except StateSpaceError:
        raise
    except Exception as error:  # each library passes on whatever a damaged part happens to raise
        reason = str(getattr(error, "strerror", None) or error).partition("\n")[0][:100].rstrip(".")
        raise InputError(f"{path.name} is damaged, or cannot be read: {reason or type(error).__name__}.") from error


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        head = file.read(212)
    if head[208:211] == b"MAP" or path.suffix.lower() in _MRC_ENDINGS:
        return microscopes.open_mrc
    for signs, opener in _OPENERS.items():
        if head.startswith(signs):
            return opener
    raise InputError(f"{path.name} is not a PNG, JPEG, TIFF, DM3, DM4, MRC, SER or EMD image, or is damaged.")
