"""Finding what is burnt into a micrograph: the strip of data, insets, labels on boxes, scale bars and lettering."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from statespace.extend import import_extra

MARGIN = 0.25
"""Writing is looked for within this share of the height from the top or the bottom."""

INK_LEVELS = (0.08, 0.25, 0.45, 0.65)
"""Ink is cut from the image at these shares of the way from one end of its range to the other."""

PURE = 0.06
"""Ink that comes this near to the end of the range is black, or white."""

Box = tuple[int, int, int, int]
"""Top, left, bottom and right."""


def find_writing(image: np.ndarray) -> np.ndarray:
    """The pixels that are not specimen, be they light or dark. NaNs are passed over."""
    low, high = np.nanquantile(image, [2e-4, 1 - 2e-4])
    if low == high:
        return np.zeros(image.shape, bool)
    gray = np.clip((image - low) / (high - low), 0, 1)
    gray = np.where(np.isnan(gray), np.nanmedian(gray), gray)
    panels = _strips(gray) | _insets(gray) | _label_boxes(gray) | _label_boxes(1 - gray)
    marks = _marks(np.where(panels, 1.0, gray)) | _marks(np.where(panels, 1.0, 1 - gray))
    return ndimage.binary_dilation(panels | marks, iterations=3) & ~np.isnan(image)


def _strips(gray: np.ndarray) -> np.ndarray:
    """A band of plain black or white along the bottom or the top, where the specimen's rows end at once."""
    found = np.zeros(gray.shape, bool)
    for rows, hidden in ((gray, found), (gray[::-1], found[::-1])):
        for plain in ((rows < 0.08).mean(1), (rows > 0.92).mean(1)):
            for depth in range(len(rows) // 4, 2, -1):
                band, before = plain[-depth:], plain[-depth - 4]
                if band[0] > max(0.5, before + 0.45) and np.quantile(band, 0.25) > 0.5:
                    hidden[-depth:] = True
                    break
    return found


def _insets(gray: np.ndarray) -> np.ndarray:
    """In each corner, the largest rectangle that a level step and an upright one wall off."""
    found, least = np.zeros(gray.shape, bool), max(min(gray.shape) // 16, 24)
    height, width = (int(0.6 * size) for size in gray.shape)
    for corner in (np.s_[:, :], np.s_[::-1, :], np.s_[:, ::-1], np.s_[::-1, ::-1]):
        steps = [np.abs(ndimage.correlate1d(gray[corner][:height, :width], [-1, 0, 1], axis)) for axis in (0, 1)]
        rows, columns = np.indices(steps[0].shape) + 1
        level = ((steps[0] > 0.04) & (steps[0] > 2 * steps[1])).cumsum(1) / columns
        upright = ((steps[1] > 0.04) & (steps[1] > 2 * steps[0])).cumsum(0) / rows
        walled = (np.minimum(level, upright) > 0.8) & (np.minimum(rows, columns) >= least)
        if walled.any():
            best = (walled * rows * columns).argmax()
            found[corner][: rows.flat[best], : columns.flat[best]] = True
    return found


def _label_boxes(gray: np.ndarray) -> np.ndarray:
    """Upright boxes of plain black, with writing on them."""
    found = np.zeros(gray.shape, bool)
    labels, _ = ndimage.label(ndimage.binary_opening(gray <= 0.03, np.ones((3, 3), bool)))
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        part = labels[box] == number
        if 400 <= part.size <= gray.size / 3 and part.mean() > 0.5:
            found[box] |= sorted(_straight_sides(part))[1] > 0.8 and np.ptp(gray[box]) > 0.4
    return found


def _straight_sides(part: np.ndarray) -> list[float]:
    """How much of each side of its box a region reaches."""
    return [side.mean() for side in (part[1], part[-2], part[:, 1], part[:, -2])]


class _Blob(NamedTuple):
    """A patch of ink. ``pen`` is half the width of its thickest part, and ``crooked`` says that it is a letter."""

    box: Box
    filled: np.ndarray
    tone: float
    pen: float
    crooked: bool


def _marks(gray: np.ndarray) -> np.ndarray:
    """Dark bars and letters. Crooked strokes do not count if the specimen, in the middle, has many like them."""
    found = np.zeros(gray.shape, bool)
    for level in INK_LEVELS:
        ink = gray <= level
        blobs = list(_blobs(ink, gray))
        strokes = [blob for blob in blobs if blob.crooked]
        bars = [bar for bar in _bars(ink, gray) if _is_scale_bar(bar, strokes, gray)]
        letters = [x for x in strokes if _in_corner(x.box, gray.shape, 0.18)]
        if sum(not _in_margin(x.box, gray.shape) for x in strokes) > len(letters) / 2 + 1:
            letters = [x for x in letters if _in_corner(x.box, gray.shape, 0.05)]
        letters += [x for x in strokes if _is_near(x.box, bars)]
        for (top, left, bottom, right), filled, *_ in _whole_lines(letters, blobs):
            found[top:bottom, left:right] |= filled
        for top, left, bottom, right in bars:
            found[top:bottom, left:right] = True
    return found


def _blobs(ink: np.ndarray, gray: np.ndarray) -> Iterator[_Blob]:
    """The patches that are small enough to be letters, and either of pure, even ink or on a plain ground."""
    labels, _ = ndimage.label(ink, np.ones((3, 3)))
    labels[(np.bincount(labels.ravel()) < 8)[labels]] = 0
    near_ink = ndimage.binary_dilation(ink, iterations=2)
    for blob in import_extra("skimage.measure", "images").regionprops(labels):
        (top, left, bottom, right), (height, width) = blob.bbox, blob.image.shape
        if height > 0.2 * len(gray) or width > 0.3 * gray.shape[1]:
            continue
        around = np.s_[max(top - 5, 0) : bottom + 5, max(left - 5, 0) : right + 5]
        beyond = gray[around][~near_ink[around]]
        ground, lightest = np.quantile(np.append(beyond, 1.0), [0.2, 0.8])
        darkest, tone = np.quantile(gray[blob.slice][blob.image], [0.05, 0.3])
        pen, contrast = ndimage.distance_transform_edt(np.pad(blob.image, 1)).max(), ground - darkest
        even = tone - darkest < (0.08 + 0.5 / pen**2) * contrast
        even &= np.quantile(np.append(gray[around][~ink[around]], 1.0), 0.3) > tone + 0.1
        if even and ((tone < PURE and contrast > 0.4) or lightest - ground < 0.2 * (contrast - 0.1)):
            thin = height >= 7 and width < 5 * height and blob.area > 10 * (pen - 0.5) ** 2
            crooked = thin and pen < 0.17 * height + 0.7 and blob.solidity < 0.78
            # Noise that cuts a particle into threads leaves gaps which are nearly as dark.
            crooked = (
                crooked and np.median(gray[blob.slice][blob.image_convex & ~blob.image]) > darkest + 0.5 * contrast
            )
            yield _Blob(blob.bbox, blob.image_filled, darkest, pen, crooked)


def _bars(ink: np.ndarray, gray: np.ndarray) -> Iterator[Box]:
    """Level blocks of even ink, with square ends, that stand out from the rows on both sides."""
    length = 2 * (ink.shape[1] // 40) + 5
    labels, _ = ndimage.label(ndimage.maximum_filter1d(ndimage.minimum_filter1d(ink, length, 1), length, 1))
    for number, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        widths = (labels[rows, columns] == number).mean(1)
        full = rows.start + np.flatnonzero(widths > 0.93)
        if len(full) < 0.6 * len(widths) or columns.stop - columns.start < length:
            continue
        top, bottom = full[0], full[-1] + 1
        box, middle = (top, columns.start, bottom, columns.stop), gray[(top + bottom) // 2, columns][2:-2]
        beside = [gray[row, columns] - np.median(middle) for row in (top - 3, bottom + 2) if 0 <= row < len(gray)]
        contrast = min((np.quantile(row, 0.3) for row in beside), default=0.0)
        level = len(middle) > 2 * (bottom - top) and _in_margin(box, gray.shape)
        if level and contrast > 0.12 and np.subtract(*np.quantile(middle, [0.9, 0.1])) < 0.15 * contrast:
            yield box


def _is_scale_bar(bar: Box, strokes: list[_Blob], gray: np.ndarray) -> bool:
    """One as stout as a rod must have lettering beside it, or be pure ink in a corner."""
    top, left, bottom, right = bar
    pure = np.median(gray[top:bottom, left:right]) < 0.05 and _in_corner(bar, gray.shape, 0.08)
    return bool(right - left > 8 * (bottom - top) or pure or any(_is_near(x.box, [bar]) for x in strokes))


def _in_margin(box: Box, frame: tuple[int, ...]) -> bool:
    return abs((box[0] + box[2]) / 2 / frame[0] - 0.5) > 0.5 - MARGIN


def _in_corner(box: Box, frame: tuple[int, ...], share: float) -> bool:
    return max(min(box[0], frame[0] - box[2]), min(box[1], frame[1] - box[3])) < share * min(frame)


def _is_near(box: Box, bars: list[Box]) -> bool:
    top, left, bottom, right = box
    reach = bottom - top + 6
    return any(max(a - bottom, top - c, 3 * (b - right), 3 * (left - d)) < reach for a, b, c, d in bars)


def _whole_lines(letters: list[_Blob], blobs: list[_Blob]) -> list[_Blob]:
    """The letters, and the blobs that continue their lines, by their places, their heights, their pens and ink."""
    top, left, bottom, right, tones, pens = np.reshape([(*x.box, x.tone, x.pen) for x in blobs], (-1, 6)).T
    written = np.array([any(blob is letter for letter in letters) for blob in blobs], bool)
    waiting = [(index, index) for index in np.flatnonzero(written)]
    while waiting:
        first, last = waiting.pop()
        height = bottom[first] - top[first]
        in_line = (top > top[first] - 0.6 * height) & (bottom < bottom[first] + 0.5 * height)
        near = np.maximum(left[last] - right, left - right[last]) < 1.5 * height
        alike = (np.abs(np.log(pens / pens[first])) < 0.3 + 0.6 / pens[first]) & (np.abs(tones - tones[first]) < 0.1)
        new = in_line & near & alike & ~written
        written |= new
        waiting += [(first, index) for index in np.flatnonzero(new)]
    return [blob for blob, chosen in zip(blobs, written, strict=True) if chosen]
