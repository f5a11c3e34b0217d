"""A morphological segmentation, from which the chain starts and its births are drawn."""

import numpy as np
import pandas as pd
from scipy import ndimage

from statespace.extend import import_extra
from statespace.models.particles.background import smoothed

LEAST_AREA = 12


def foreground(dark: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """The dark blobs that hold a sure pixel, with specks dropped and pinholes filled."""
    blobs, _ = ndimage.label(ndimage.binary_opening(dark))
    dark = np.isin(blobs, blobs[sure]) & (blobs > 0)
    holes, _ = ndimage.label(~dark)
    return dark | (np.bincount(holes.ravel()) < LEAST_AREA)[holes]


def segment(darkness: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """Label the particles: cut along the pale seams between them, and then at the necks, by watershed."""
    morphology, segmentation = (import_extra(f"skimage.{name}", "images") for name in ("morphology", "segmentation"))
    if not dark.any():
        return np.zeros(dark.shape, int)
    cores = dark & (_paleness(darkness, dark) < 0.6 * darkness)
    depth = smoothed(ndimage.distance_transform_edt(cores), 1.0)
    # In logs, so that a neck counts by its share of the width, whatever the size.
    peaks = morphology.h_maxima(np.log(depth + 1), 0.12) & (depth > 1)
    labels = segmentation.watershed(-depth, ndimage.label(peaks, np.ones((3, 3)))[0], mask=dark)
    labels[(np.bincount(labels.ravel()) < LEAST_AREA)[labels]] = 0
    return segmentation.relabel_sequential(labels)[0]


def seams(darkness: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How much darker blur has made the narrow gaps between segments than they should be."""
    if not labels.any():
        return np.zeros(labels.shape)
    least = ndimage.minimum_filter(np.where(labels > 0, labels, labels.max()), 4)
    return np.where(least < ndimage.maximum_filter(labels, 4), 1.5 * _paleness(darkness, labels > 0), 0.0)


def _paleness(darkness: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """The depth of the narrow valleys."""
    filled = np.nan_to_num(darkness)
    return ndimage.grey_closing(filled, size=2 * round(half_width(dark) / 4) + 3) - filled


def half_width(dark: np.ndarray) -> float:
    """Of a typical blob: a disc's mean depth is a third of its radius."""
    return 3 * float(ndimage.distance_transform_edt(dark)[dark].mean())


def describe(labels: np.ndarray, darkness: np.ndarray) -> pd.DataFrame:
    """For each segment, the ellipse with its moments, and the mean and the spread of its pixels."""
    rows, columns = np.nonzero(labels)
    pixels = pd.DataFrame({"x": columns + 0.5, "y": rows + 0.5, "darkness": darkness[rows, columns]})
    groups = pixels.groupby(labels[rows, columns])
    table, offsets = groups.mean(), pixels - groups.transform("mean")
    xx, xy, yy = ((offsets[a] * offsets[b]).groupby(labels[rows, columns]).mean() for a, b in ("xx", "xy", "yy"))
    total, gap = xx + yy + 1 / 6, np.hypot(xx - yy, 2 * xy)
    return table.assign(
        size=np.sqrt(groups.size() / np.pi),
        aspect=np.sqrt((total + gap) / (total - gap)),
        rotation=np.arctan2(2 * xy, xx - yy) / 2 % np.pi,
        sd=groups["darkness"].std(),
    )


def correlation_area(residuals: np.ndarray, reach: int) -> float:
    """The sum of the autocorrelations out to a lag, tapered: how many pixels are worth one. NaNs are left out."""
    seen = ~np.isnan(residuals)
    values = np.where(seen, residuals, 0.0)
    if not values.any():
        return 1.0
    sums, counts = (ndimage.uniform_filter(x * 1.0, reach) * reach**2 for x in (values, seen))
    return max(1.0, float((sums**2).sum() / counts.sum() / values[seen].var()))
