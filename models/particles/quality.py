"""Judging a census by what it leaves unexplained."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from statespace.models.particles import pixels
from statespace.models.particles.scoring import f1_score
from statespace.models.particles.start.regions import Edges
from statespace.models.particles.start.segmentation import Segmentation

POOR = 0.5
GOOD_MERIT = 0.7

_ADVICE = (
    "Check the outlines. Try giving a rough diameter (--size), the polarity (--bright or --dark), a plainer part of "
    "the image (--crop), or another program's labels (--start)."
)


class Quality(NamedTuple):
    """How far a census can be trusted. Each part runs from zero to one, and ``score`` is their product.

    Attributes:
        edges: the share of the image's strong edges that lie on an outline or within a particle.
        outlines: how convex a typical segment of the start is, and how clear its edge.
        polarity: by how much the reading as dark, or as light, beats the other.
        agreement: the F1 score of the fitted particles against the start.
    """

    edges: float
    outlines: float
    polarity: float
    agreement: float

    @property
    def score(self) -> float:
        return float(np.prod(self))

    @property
    def poor(self) -> bool:
        """Whether the count and the sizes may well be wrong."""
        return self.score < POOR

    @property
    def warning(self) -> str | None:
        """If the fit is poor: the chief reason, and what to try."""
        reasons = (
            f"{1 - self.edges:.0%} of the image's strong edges belong to no particle",
            "the particles lack clear, convex outlines" if self.outlines else "nothing stands clear of the noise",
            "light particles would explain the image about as well as dark ones",
            "the shapes do not fit the first segmentation",
        )
        return (
            f"Poor fit, so do not rely on these results: {reasons[np.argmin(self)]}. {_ADVICE}" if self.poor else None
        )


def judge(image: np.ndarray, labels: np.ndarray, start: Segmentation, size: float) -> Quality:
    """``size`` is a typical radius, which sets the scale of the edges that count."""
    if not labels.any():
        return Quality(1.0, 0.0, 1.0, 1.0)
    side = max(1, min(round(min(image.shape) / 256), int(size / 6)))
    edges = Edges.of(pixels.binned(image, side))
    coarse = pixels.resampled(labels, edges.image.shape, side)
    slope, seen = np.abs(edges.gradients[1]), ~ndimage.binary_dilation(edges.hidden, iterations=3)
    outlined = ndimage.minimum_filter(coarse, 7) != ndimage.maximum_filter(coarse, 7)
    usual = np.quantile(slope[outlined & seen], 0.75) if (outlined & seen).any() else 0.0
    strong = slope * (seen & (np.abs(edges.ridges[1]) > 0.6) & (slope > usual / 2))
    stray = strong[~outlined & (coarse == 0)].sum() / (strong.sum() or 1.0)
    return Quality(
        float(1 - stray),
        min(start.merit / GOOD_MERIT, 1.0),
        float(1 - start.rival),
        float(f1_score(start.labels, labels)),
    )
