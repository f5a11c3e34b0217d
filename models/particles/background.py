"""From an image to its darkness: the smooth background, and the particles' contrast with it."""

import numpy as np
from scipy import ndimage

from statespace.models.particles.pixels import smoothed, spread

COARSE = 64
"""The background is fitted on a grid of about this many cells a side."""


def measure_light(image: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, float]:
    """The background and the contrast, where the particles are dark: ``image = background − contrast × darkness``."""
    seen, smooth = ~np.isnan(image), smoothed(image, 1.5)
    empty = seen & ~ndimage.binary_dilation(inside, iterations=4)
    background = _surface(smooth, empty if empty.mean() > 0.01 else seen & ~inside)
    noise = max(spread(image - background), 1e-12 * np.nanmax(np.abs(image)), 1e-100)
    if not (inside & seen).any():
        return background, 10 * noise
    return background, float(np.median(np.abs(background - smooth)[inside & seen])) or noise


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
