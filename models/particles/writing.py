"""Finding what is burnt into a micrograph: labels on plain boxes, scale bars and lettering."""

from typing import Any

import numpy as np
from scipy import ndimage

from statespace.extend import import_extra
from statespace.models.particles.background import weighted_median


def label_boxes(image: np.ndarray) -> np.ndarray:
    """Upright boxes of one plain gray, at either end of the image's range, with writing on them."""
    found = np.zeros(image.shape, bool)
    low, high = np.nanmin(image), np.nanmax(image)
    for extreme in (low, high):
        plain = ndimage.binary_opening(np.abs(image - extreme) <= 0.03 * (high - low), np.ones((3, 3), bool))
        labels, _ = ndimage.label(plain)
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            part = labels[box] == number
            if 400 <= part.size <= image.size / 3 and _is_label(part, image[box], high - low):
                found[box] = True
    return ndimage.binary_dilation(found, iterations=3)


def _is_label(part: np.ndarray, pixels: np.ndarray, span: float) -> bool:
    straight = sum(side.mean() > 0.8 for side in (part[1], part[-2], part[:, 1], part[:, -2]))
    return bool(straight >= 3 and part.mean() > 0.5 and np.nanmax(pixels) - np.nanmin(pixels) > 0.4 * span)


def lettering(darkness: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """Of the dark blobs: level bars of solid ink, what is written beside them, and thin crooked strokes."""
    labels, _ = ndimage.label(dark, np.ones((3, 3)))
    blobs = import_extra("skimage.measure", "images").regionprops(labels)
    if not blobs:
        return dark
    depths = np.array(ndimage.maximum(ndimage.distance_transform_edt(dark), labels, np.arange(1, len(blobs) + 1)))
    bars = [blob.bbox for blob in blobs if _is_bar(blob, darkness)]
    typical = weighted_median(depths, np.array([blob.area for blob in blobs]))
    written = [
        blob.label
        for blob, depth in zip(blobs, depths, strict=True)
        if blob.bbox in bars or (depth < 0.45 * typical and (_is_stroke(blob, depth) or _is_beside(blob.bbox, bars)))
    ]
    return ndimage.binary_dilation(np.isin(labels, written), iterations=2)


def _is_bar(blob: Any, darkness: np.ndarray) -> bool:
    height, width = blob.image.shape
    if width < max(6 * height, darkness.shape[1] / 25) or blob.extent < 0.9:
        return False
    middle = darkness[blob.slice][height // 2, width // 10 : -(width // 10) or None]
    return bool(np.std(middle) < 0.04 * np.mean(middle))


def _is_stroke(blob: Any, depth: float) -> bool:
    return bool(blob.area > 8 * depth**2 and blob.solidity < 0.75)


def _is_beside(box: tuple[int, ...], bars: list[tuple[int, ...]]) -> bool:
    top, left, bottom, right = box
    reach = 2 * (bottom - top) + 4
    return any(max(a - bottom, top - c) < reach and max(b - right, left - d) < (d - b) for a, b, c, d in bars)
