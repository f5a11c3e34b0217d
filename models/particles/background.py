"""From an image to its darkness: the smooth background, the contrast, and what is writing and not specimen."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from statespace.extend import import_extra

SIGNIFICANT = 5.0
"""A particle is darker than the background by at least this many of the smoothed image's standard deviations."""

COARSE = 64
"""The background is fitted on a grid of about this many cells a side."""


class Light(NamedTuple):
    """``image = background − contrast × darkness``. ``blur`` is the smoothing under which particles stand out.

    Under that blur a particle is darker than ``threshold``, and somewhere darker than ``least_peak``.
    """

    background: np.ndarray
    contrast: float
    blur: float
    threshold: float
    least_peak: float


def smoothed(image: np.ndarray, sd: float) -> np.ndarray:
    """A Gaussian blur that takes no account of the NaNs, and fills them in."""
    seen = ~np.isnan(image)
    weights = ndimage.gaussian_filter(seen * 1.0, sd)
    return ndimage.gaussian_filter(np.where(seen, image, 0.0), sd) / np.where(weights > 1e-9, weights, np.nan)


def sureness(image: np.ndarray, sd: float) -> np.ndarray:
    """By how much the blurred image's noise is less sure at each pixel than in the open: edges average fewer pixels."""
    return np.sqrt(ndimage.gaussian_filter(~np.isnan(image) * 1.0, sd, mode="constant"))


def spread(values: np.ndarray) -> float:
    """A standard deviation that ignores outliers."""
    return float(1.4826 * np.nanmedian(np.abs(values - np.nanmedian(values))))


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def measure_light(image: np.ndarray) -> Light:
    """Use the least blur under which the particles are clear of the noise, or else the one that comes nearest."""
    if np.nanmin(image) == np.nanmax(image):
        return Light(np.full(image.shape, np.nanmin(image)), 1.0, 1.0, np.inf, np.inf)
    tried = []
    for blur in (0.7, 1.5, 3.0, 6.0):
        light = _light_at(image, blur)
        tried.append(light)
        if light.threshold < 0.5:
            break
    return min(tried, key=lambda light: light.threshold)


def _light_at(image: np.ndarray, blur: float) -> Light:
    smooth = np.where(np.isnan(image), np.nan, smoothed(image, blur))
    empty = _bright_side(smooth)
    for _ in range(4):
        background = _surface(smooth, empty)
        empty = _empty(background - smooth, empty, blur)
    dark = background - smooth
    noise = max(spread(dark[empty]), 1e-6 * np.nanmax(np.abs(dark)), 1e-12 * np.nanmax(np.abs(image)), 1e-100)
    cut = max(_otsu(dark), SIGNIFICANT * noise)
    clear = ndimage.binary_erosion(dark * sureness(image, blur) > cut, iterations=round(blur + 0.5))
    contrast = (
        float(np.median(dark[clear])) if clear.any() else 2 * SIGNIFICANT * max(noise, spread(image - background))
    )
    threshold = max(0.3, 0.7 * SIGNIFICANT * noise / contrast)
    return Light(background, contrast, blur, threshold if clear.any() else np.inf, SIGNIFICANT * noise / contrast)


def _otsu(values: np.ndarray) -> float:
    return float(import_extra("skimage.filters", "images").threshold_otsu(values[np.isfinite(values)]))


def _bright_side(smooth: np.ndarray) -> np.ndarray:
    """A first guess at the background: what is no darker than a tilted plane through the brightest part."""
    dark = _surface(smooth, np.isfinite(smooth), degree=1) - smooth
    return dark <= _otsu(dark)


def _empty(dark: np.ndarray, before: np.ndarray, blur: float) -> np.ndarray:
    """Where there is neither a particle nor the edge of one."""
    cut = max(0.5 * _otsu(dark), np.median(dark[before]) + 4 * spread(dark[before]))
    empty = ~ndimage.binary_dilation(dark > cut, iterations=round(2 * blur + 1)) & np.isfinite(dark)
    return empty if empty.mean() > 0.01 else dark <= cut


def _surface(image: np.ndarray, where: np.ndarray, degree: int = 4) -> np.ndarray:
    """A polynomial through the chosen pixels, robust to outliers, and flat where nothing holds it."""
    step = max(1, min(image.shape) // (2 * COARSE))
    rows, columns = (np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree) for size in image.shape)
    i, j = np.nonzero(where[::step, ::step])
    if not len(i):
        return np.full(image.shape, np.nanmedian(image))
    values = image[i * step, j * step]
    design = (rows[i * step, :, None] * columns[j * step, None]).reshape(len(i), -1)
    orders = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel()
    penalty, weights, level = np.diag(2e-5 * len(i) * orders**4.0), np.ones(len(i)), np.median(values)
    for stiffness in (1e4, 1e3, 1e2, 10, 1, 1):  # stiff at first, so that it cannot bend to meet an outlier
        normal = (design.T * weights) @ design + stiffness * penalty
        coefficients = np.linalg.solve(normal, design.T @ (weights * (values - level)))
        residuals = values - level - design @ coefficients
        weights = 1 / (1 + (residuals / (2.5 * spread(residuals) or np.inf)) ** 2)
    return level + rows @ coefficients.reshape(degree + 1, -1) @ columns.T
