"""TIFF files, through tifffile: which pages are frames, their gray levels, and the vendors' pixel sizes."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from statespace.core.errors import import_extra
from statespace.io.images.stack import FINEST_SCREEN, PixelSize, Stack, luma, require_size

LARGEST_THUMBNAIL = 256
MOST_CHANNELS = 4

_OLYMPUS, _GATAN_UNIT, _GATAN_SCALES = 33560, 65003, (65009, 65010)
_RESOLUTION_METERS = {2: 0.0254, 3: 1e-2, 4: 1e-3, 5: 1e-6}
_ALPHAS = (1, 2)


@contextmanager
def open_tiff(path: Path) -> Iterator[Stack]:
    with import_extra("tifffile", "images").TiffFile(path) as file:
        first = file.pages.first
        require_size(path, (first.imagelength, first.imagewidth))
        kept, notes = _without_previews(file.series), []
        frames: list[Any] = []
        if previews := len(file.series) - len(kept):
            notes.append(f"Left out {previews} of the images in {path.name} as previews.")
        for series in kept:
            page, places = series.keyframe, _places(series)
            require_size(path, (page.imagelength, page.imagewidth), len(frames) + len(places))
            if max(np.add(page.dataoffsets, page.databytecounts)) > path.stat().st_size:
                raise EOFError("it is cut short")
            frames += [((page.imagelength, page.imagewidth), partial(_frame, path, series, own)) for own in places]
            if places.shape[1] > 1:
                notes.append(f"Averaged the {places.shape[1]} channels of {path.name}.")
        if (file.imagej_metadata or {}).get("images", 0) > sum(_places(x).size * _samples(x) for x in file.series):
            raise EOFError("it has fewer images than its header says")
        yield Stack(frames, _pixel_size(file, kept[0].keyframe), notes, _strip(file, kept[0].keyframe))


def _without_previews(every: list[Any]) -> list[Any]:
    """A preview is marked as one, or is a thumbnail, or is a rendering in color of gray data of the same size."""
    unmarked = [x for x in every if not (x.keyframe.is_reduced or x.keyframe.is_mask)] or every
    sizes = [(x.keyframe.imagelength, x.keyframe.imagewidth) for x in unmarked]
    is_color = [x.keyframe.photometric.name in ("RGB", "YCBCR") for x in unmarked]
    gray_sizes = {size for size, color in zip(sizes, is_color, strict=True) if not color}
    small = min(LARGEST_THUMBNAIL, max(map(max, sizes)) / 2)
    rows = zip(unmarked, sizes, is_color, strict=True)
    return [x for x, size, color in rows if max(size) > small and not (color and size in gray_sizes)]


def _samples(series: Any) -> int:
    return int(series.keyframe.samplesperpixel)


def _places(series: Any) -> np.ndarray:
    """Frame × channel: the numbers of the series' pages."""
    count = math.prod(series.shape) // math.prod(series.keyframe.shape)
    outer = [(axis, size) for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"]
    axes, shape = [axis for axis, _ in outer], [size for _, size in outer]
    # A plain stack that was saved for ImageJ with no names for its axes is marked as so many channels.
    is_composite = (series.parent.imagej_metadata or {"mode": "composite"}).get("mode") == "composite"
    if "C" not in axes or math.prod(shape) != count or (axes == ["C"] and count > MOST_CHANNELS and not is_composite):
        return np.arange(count)[:, None]
    return np.moveaxis(np.arange(count).reshape(shape), axes.index("C"), -1).reshape(-1, shape[axes.index("C")])


def _frame(path: Path, series: Any, places: np.ndarray) -> np.ndarray:
    page = series.keyframe

    def stored(place: int) -> np.ndarray:
        if not series.is_truncated:
            return series.pages[place].asarray()
        kind = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)  # ImageJ's stacks may have only one header
        return np.fromfile(path, kind, page.size, offset=page.dataoffsets[0] + place * page.nbytes).reshape(page.shape)

    return np.mean([_gray(stored(int(place)), page) for place in places], 0)


def _gray(values: np.ndarray, page: Any) -> np.ndarray:
    values = values.reshape(page.shape)
    samples = np.moveaxis(values, page.axes.index("S"), -1) if "S" in page.axes else values[..., None]
    samples = np.abs(samples) if samples.dtype.kind == "c" else samples
    alphas = [place - len(page.extrasamples) for place, kind in enumerate(page.extrasamples) if kind in _ALPHAS]
    colors = np.delete(samples, alphas, -1) if alphas else samples
    white = 255.0 if samples.dtype.kind == "b" else 2.0**page.bitspersample - 1 if samples.dtype.kind == "u" else 0.0
    levels = _levels(colors, page, white)
    return np.where(samples[..., alphas[0]] == 0, np.nan, levels) if alphas else levels


def _levels(colors: np.ndarray, page: Any, white: float) -> np.ndarray:
    kind = page.photometric.name
    if kind == "PALETTE":
        table = np.asarray(page.colormap).T
        return luma(table >> 8 if table.max() > 255 else table)[colors[..., 0].astype(int)]
    if kind == "SEPARATED" and colors.shape[-1] >= 4:
        return luma(white - colors) * (1 - colors[..., 3] / white)
    if kind == "RGB" or (kind == "YCBCR" and "JPEG" in page.compression.name):  # that codec gives red, green and blue
        return luma(colors)
    levels = colors.mean(-1, dtype=float) if kind.startswith("MINIS") else colors[..., 0].astype(float)
    levels = white * levels if colors.dtype.kind == "b" else levels
    return white - levels if kind == "MINISWHITE" else levels


def _pixel_size(file: Any, page: Any) -> PixelSize | None:
    for read in (_fei, _zeiss, _olympus, _gatan, _ome, _imagej, _resolution):
        with suppress(KeyError, TypeError, ValueError, IndexError, ZeroDivisionError):  # not that vendor's
            if found := read(file, page):
                return found
    return None


def _fei(file: Any, page: Any) -> PixelSize | None:
    return PixelSize.of(file.fei_metadata["Scan"]["PixelWidth"], file.fei_metadata["Scan"]["PixelHeight"], "m")


def _zeiss(file: Any, page: Any) -> PixelSize | None:
    """Its plain pixel size is that of an image 1,024 wide, whatever this one's width."""
    facts = file.sem_metadata
    share = 1 if "ap_image_pixel_size" in facts else 1024 / page.imagewidth
    _, length, unit = facts.get("ap_image_pixel_size") or facts["ap_pixel_size"]
    return PixelSize.of(length * share, length * share, unit)


def _olympus(file: Any, page: Any) -> PixelSize | None:
    facts = page.tags[_OLYMPUS].value
    return PixelSize.of(facts["pixelsizex"], facts["pixelsizey"], "m")


def _gatan(file: Any, page: Any) -> PixelSize | None:
    width, height = (page.tags[tag].value for tag in _GATAN_SCALES)
    return PixelSize.of(width, height, page.tags[_GATAN_UNIT].value)


def _ome(file: Any, page: Any) -> PixelSize | None:
    facts = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata)[::-1])
    return PixelSize.of(facts["X"], facts.get("Y", facts["X"]), facts.get("XUnit", "µm"))


def _imagej(file: Any, page: Any) -> PixelSize | None:
    return PixelSize.of(1 / page.resolution[0], 1 / page.resolution[1], file.imagej_metadata["unit"])


def _resolution(file: Any, page: Any) -> PixelSize | None:
    width, height = (_RESOLUTION_METERS[int(page.resolutionunit)] / dots for dots in page.resolution)
    return PixelSize.of(width, height, "m") if width < FINEST_SCREEN else None


def _strip(file: Any, page: Any) -> int:
    with suppress(KeyError, TypeError, ValueError):
        rows = page.imagelength - int(file.fei_metadata["Image"]["ResolutionY"])
        return rows if 0 < rows < page.imagelength / 3 else 0
    return 0
