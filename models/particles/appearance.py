"""What the particles of one image look like, learned from its first segmentation.

A pixel is background, a particle's rim or its core. Each class has its own density over three features: the darkness,
the side of an edge on which the pixel lies, and the texture round it. The densities are smoothed histograms.
"""

import numpy as np
from scipy import ndimage

from statespace.models.particles import pixels
from statespace.models.particles.cover import RIM

BINS = (20, 9, 7)

SUREST = 3.0
"""No pixel's log odds pass this, so that a blemish cannot outweigh a particle."""

SEAM = 12.0
"""The log odds of a rim where two segments meet: the segmentation has weighed necks, which no pixel shows."""


def log_odds(darkness: np.ndarray, labels: np.ndarray, half_width: float) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel: of being in a particle and not the background; and then, on its rim and not in its core."""
    seen, depth = ~np.isnan(darkness), pixels.depths(labels)
    places = _features(darkness, half_width, labels > 0)
    cells = np.ravel_multi_index(tuple(places.round().astype(int)), BINS)
    # The far background says little about where an outline runs, and would swamp a few small particles.
    far = seen & (pixels.depths((labels == 0) * 1) > half_width)
    weights = np.where(far, min(1.0, 2 * (labels > 0).sum() / max(far.sum(), 1)), seen * 1.0)
    classes = depth == 0, (depth > 0) & (depth <= RIM), depth > RIM
    background, rim, core = (_density(cells[these], weights[these]) for these in classes)

    def read(ratio: np.ndarray) -> np.ndarray:
        return seen * ndimage.map_coordinates(np.log(ratio), places, order=1).clip(-SUREST, SUREST)

    return read((rim + core) / background), np.where(_seams(labels) & (depth <= RIM), SEAM, read(rim / core))


def _seams(labels: np.ndarray) -> np.ndarray:
    least = ndimage.minimum_filter(np.where(labels > 0, labels, labels.max()), 2 * RIM + 3)
    return least < ndimage.maximum_filter(labels, 2 * RIM + 3)


def _features(darkness: np.ndarray, half_width: float, inside: np.ndarray) -> np.ndarray:
    """As places in the histogram. The grainier the image, the more it is blurred."""
    grain, darkness = pixels.spread(darkness - pixels.smoothed(darkness, 3.0)), pixels.filled(darkness)
    blur = float(np.clip(3 * (grain - 0.1), 0, 3))
    gray, fine, wide = (ndimage.gaussian_filter(darkness, sd) for sd in (blur, blur + 0.8, 1.6 * blur + 2))
    texture = ndimage.gaussian_filter(np.abs(pixels.gradient(darkness, blur + 0.8)), max(half_width / 6, 1))
    near = ndimage.binary_dilation(inside, iterations=6)
    features = gray, np.arcsinh((fine - wide) / 0.1), np.log(texture + 0.02)
    ranges = (np.quantile(x[near], [0.005, 0.995]) for x in features)
    return np.array(
        [(n - 1) * pixels.ramp(x, a, b + 1e-9) for n, x, (a, b) in zip(BINS, features, ranges, strict=True)]
    )


def _density(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Counts, with a little of them spread wide, so that a cell which is empty follows its neighbors."""
    counts = np.bincount(cells, weights, np.prod(BINS)).reshape(BINS).astype(float)
    return ndimage.gaussian_filter(counts, 0.6) + 0.02 * ndimage.gaussian_filter(counts, 2.5) + 1e-6
