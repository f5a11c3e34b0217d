"""Many cheap segmentations of one image. None need be right as a whole, if each particle is right in one."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import ndimage

from statespace.extend import import_extra

PINHOLE = 30

GRAY_LEVELS = {0.8: 10, 2.0: 7}
"""For each blur, at how many levels the image is cut."""

EDGE_LEVELS = (0.1, 0.17, 0.28, 0.45)
"""The slopes, as shares of a steep one, at which plain parts are told from busy ones."""

Cut = Callable[[], list[np.ndarray]]


def cuts(image: np.ndarray, signs: tuple[int, ...]) -> Iterator[Cut]:
    """Jobs that each give some label images. A sign of one looks for dark particles, and minus one for light."""
    for blur, count in GRAY_LEVELS.items():
        smooth, slope = ndimage.gaussian_filter(image, blur), ndimage.gaussian_gradient_magnitude(image, blur)
        low, high = np.quantile(smooth, [0.002, 0.998])
        for level in np.linspace(low, high, count + 2)[1:-1]:
            yield from (partial(_by_gray, sign * smooth < sign * level) for sign in signs)
        for share in EDGE_LEVELS:
            yield partial(_by_edges, slope, share * np.quantile(slope, 0.99), blur)


def _by_gray(mask: np.ndarray) -> list[np.ndarray]:
    """The blobs whole and split; and split with their holes left, which may be the gaps in a clump."""
    mask = ndimage.binary_opening(mask, border_value=1)
    holed, solid = _without_holes(mask)
    found = [split_at_necks(holed)] if holed.mean() < 0.95 else []
    if solid.mean() < 0.95:
        found += [ndimage.label(solid)[0], *([split_at_necks(solid)] if (solid != holed).any() else [])]
    return found


def _by_edges(slope: np.ndarray, level: float, blur: float) -> list[np.ndarray]:
    """The plain patches, grown out to the ridges between them; and whatever the edges enclose."""
    watershed = import_extra("skimage.segmentation", "images").watershed
    plain, _ = _without_holes(ndimage.binary_opening(slope < level))
    found = [watershed(slope, split_at_necks(plain, neck=0.2))]
    _, busy = _without_holes(slope >= level)
    if busy.mean() < 0.9:
        busy = ndimage.binary_erosion(busy, iterations=round(blur + 0.3), border_value=1)
        found += [ndimage.label(busy)[0], split_at_necks(busy)]
    return found


def _without_holes(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With only the pinholes filled, and with all that do not reach the frame."""
    holes, count = ndimage.label(~mask)
    closed = ~np.isin(np.arange(count + 1), np.r_[holes[0], holes[-1], holes[:, 0], holes[:, -1]])
    tiny = np.bincount(holes.ravel()) < PINHOLE
    return mask | tiny[holes], mask | (tiny | closed)[holes]


def split_at_necks(mask: np.ndarray, neck: float = 0.12) -> np.ndarray:
    """Label the blobs' parts, by watershed. Depths are in logs, so that a neck counts by its share of the width."""
    morphology, segmentation = (import_extra(f"skimage.{name}", "images") for name in ("morphology", "segmentation"))
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 1.0)
    logs = np.log(depth + 1)
    peaks = morphology.local_maxima(morphology.reconstruction(logs - neck, logs)) & (depth > 1)
    return segmentation.watershed(-depth, ndimage.label(peaks, np.ones((3, 3)))[0], mask=mask)
