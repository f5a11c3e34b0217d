"""Small operations on images in which NaN is hidden."""

from typing import Any

import numpy as np
from scipy import ndimage


def smoothed(image: np.ndarray, sd: float) -> np.ndarray:
    """A Gaussian blur that takes no account of the NaNs, and fills in those that it reaches."""
    seen = ~np.isnan(image)
    weights = ndimage.gaussian_filter(seen * 1.0, sd)
    return ndimage.gaussian_filter(np.where(seen, image, 0.0), sd) / np.where(weights > 1e-9, weights, np.nan)


def filled(image: np.ndarray) -> np.ndarray:
    """With each hidden pixel like the nearest that are seen, so that what is hidden has no edge."""
    hidden = np.isnan(image)
    if hidden.all() or not hidden.any():
        return np.nan_to_num(image)
    return np.where(hidden, smoothed(image, 1.5)[nearest(~hidden)], image)


def nearest(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each pixel, the row and the column of the nearest one in the mask."""
    return tuple(ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True))


def binned(image: np.ndarray, side: int) -> np.ndarray:
    """The means of square blocks. Those on the far edges are completed from their last pixels."""
    padded = np.pad(image, [(0, -size % side) for size in image.shape], "edge")
    return padded.reshape(padded.shape[0] // side, side, -1, side).mean((1, 3))


def resampled(labels: np.ndarray, frame: tuple[int, ...], step: float) -> np.ndarray:
    """The labels on another grid, whose pixels are ``step`` times as wide."""
    places = (np.minimum((np.arange(new) + 0.5) * step, old - 1) for new, old in zip(frame, labels.shape, strict=True))
    return labels[np.ix_(*(x.astype(int) for x in places))]


def renumbered(labels: np.ndarray) -> np.ndarray:
    """The labels as 1, 2, 3 and so on, with none left out. Zero stays."""
    return np.searchsorted(np.unique(np.append(labels, 0)), labels)


def depths(labels: np.ndarray) -> np.ndarray:
    """Each pixel's distance to the outline of its label: one on the outline, and zero on the background."""
    inner = ndimage.minimum_filter(labels, footprint=_CROSS) == ndimage.maximum_filter(labels, footprint=_CROSS)
    return np.where(labels > 0, 1 + ndimage.distance_transform_edt(inner), 0.0)


def gradient(image: np.ndarray, sd: float) -> np.ndarray:
    """As x + iy under a blur, scaled so that a sharp step gives its own height."""
    along_x, along_y = (ndimage.gaussian_filter(image, sd, order) for order in ((0, 1), (1, 0)))
    return np.sqrt(2 * np.pi) * sd * (along_x + 1j * along_y)


def spread(values: np.ndarray) -> float:
    """A standard deviation that ignores outliers."""
    return float(1.4826 * np.nanmedian(np.abs(values - np.nanmedian(values))))


def weighted_median(values: Any, weights: Any) -> float:
    return float(np.quantile(np.asarray(values), 0.5, weights=np.asarray(weights), method="inverted_cdf"))


def ramp(values: Any, low: float, high: float) -> Any:
    """Zero up to ``low``, one from ``high``, and linear between."""
    return np.clip((values - low) / (high - low), 0, 1)


_CROSS = ndimage.generate_binary_structure(2, 1)
