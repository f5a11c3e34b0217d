"""Electron microscopes' own files: MRC through mrcfile; and DM3, DM4, SER and EMD through RosettaSciIO."""

import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from statespace.core.errors import InputError, import_extra
from statespace.io.images.stack import PixelSize, Stack, luma, require_size

MOST_SER_BYTES = 2_000_000_000
"""Such a file is read whole."""

_NOT_LENGTHS = ("ev", "kev")


@contextmanager
def open_mrc(path: Path) -> Iterator[Stack]:
    """Its sections are the frames. A voxel of exactly one ångström is what a file has that was never calibrated."""
    mrcfile = import_extra("mrcfile", "microscopes")
    with warnings.catch_warnings(action="ignore"):  # of headers that stray from the standard, as many do
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            require_size(path, (file.header.ny, file.header.nx), int(file.header.nz))
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise EOFError("it is cut short")
            width, height = float(file.voxel_size.x), float(file.voxel_size.y)
            stack = _stack(path, file.data, None if width == 1 else PixelSize.of(width, height, "Å"))
            yield stack


@contextmanager
def open_gatan(path: Path) -> Iterator[Stack]:
    with path.open("rb") as file:
        head = file.read(12)
    if int.from_bytes(head[4:8] if head[3] == 3 else head[4:], "big") > path.stat().st_size:
        raise EOFError("it is cut short")
    yield _first_image(path, "digitalmicrograph")


@contextmanager
def open_ser(path: Path) -> Iterator[Stack]:
    if (size := path.stat().st_size) > MOST_SER_BYTES:
        raise InputError(f"{path.name} is too large: a SER file may have up to {MOST_SER_BYTES / 1e6:,.0f} MB.")
    with path.open("rb") as file:
        version, _, _, _, count, first, second = struct.unpack("<4xHIIIIII", file.read(30))
    if first + (second << 32) * (version >= 0x220) + 4 * count > size:
        raise EOFError("it is cut short")
    require_size(path, (), count)
    yield _first_image(path, "tia")


@contextmanager
def open_emd(path: Path) -> Iterator[Stack]:
    import h5py

    with h5py.File(path) as file:
        is_velox = "Version" in file and "Data" in file
    yield _first_image(path, "emd", **({"select_type": "images"} if is_velox else {}))


def _first_image(path: Path, plugin: str, **options: Any) -> Stack:
    """Several images in one file are those of several detectors, and so are not frames."""
    with warnings.catch_warnings(action="ignore"):
        signals = import_extra(f"rsciio.{plugin}", "microscopes").file_reader(str(path), lazy=True, **options)
    images = [x for x in signals if x["data"].ndim >= 2 and x["data"].dtype.kind != "c" and not _is_spectrum(x)]
    if not images:
        raise InputError(f"{path.name} holds no image, only spectra or other data.")
    titles = [str(x["metadata"].get("General", {}).get("title", "")) for x in images]
    place = titles.index("HAADF") if "HAADF" in titles else 0
    rows, columns = images[place]["axes"][-2:]
    pixel = PixelSize.of(columns.get("scale", 0), rows.get("scale", 0), columns.get("units"))
    notes = [f"Of the {len(images)} images in {path.name}, read {titles[place]!r}."] * (len(images) > 1)
    return _stack(path, images[place]["data"], pixel)._replace(notes=notes)


def _is_spectrum(signal: dict[str, Any]) -> bool:
    return any(str(axis.get("units")).lower() in _NOT_LENGTHS for axis in signal["axes"][-2:])


def _stack(path: Path, data: Any, pixel: PixelSize | None) -> Stack:
    outer, shape = tuple(map(int, data.shape[:-2])), tuple(map(int, data.shape[-2:]))
    require_size(path, shape, math.prod(outer))
    return Stack([(shape, partial(_frame, data, place)) for place in np.ndindex(outer)], pixel)


def _frame(data: Any, place: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(data[place])
    if values.dtype.names:
        return luma(np.stack([values[channel] for channel in "RGB"], -1))
    return np.abs(values).astype(float) if values.dtype.kind == "c" else values.astype(float)
