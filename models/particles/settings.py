"""The model's settings, from a segmentation. Each rule is in the particles' own scale."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from statespace.models.particles.cover import RIM
from statespace.models.particles.model import Particles
from statespace.models.particles.pixels import depths, ramp, spread, weighted_median
from statespace.models.particles.start.regions import moments

LEAST_NOISE = 0.08
CLUTTER = 1e-3

TEXTURE_PATCHES = 4
"""What varies in a particle beyond the noise is taken to be this many independent patches."""

OUTLINE_PATCHES = 40
"""In judging an outline, a typical particle counts as this many pixels."""


def describe(labels: np.ndarray, darkness: np.ndarray) -> pd.DataFrame:
    """For each segment, the ellipse with its moments, and the mean and the spread of its pixels."""
    rows, columns = np.nonzero(labels)
    region = labels[rows, columns] - 1
    own = pd.Series(darkness[rows, columns])
    mean, core = own.groupby(region).mean().fillna(1.0), own.where(depths(labels)[rows, columns] > RIM).groupby(region)
    # By quantiles, since a segment may take in some background. A hollow counts too, however even it is.
    sd = np.hypot((core.quantile(0.75) - core.quantile(0.25)) / 1.35, (mean - core.median()).clip(0))
    sd = sd.fillna(own.groupby(region).std()).fillna(0.0)
    return pd.DataFrame(moments(region, rows, columns)).assign(darkness=mean, sd=sd)


def typical(segments: pd.DataFrame, name: str) -> float:
    """A length of the particle in which the median dark pixel lies, so that specks count for little."""
    return weighted_median(segments[name], segments["area"]) if len(segments) else 6.0


def correlation_area(residuals: np.ndarray, reach: int) -> float:
    """The sum of the autocorrelations out to a lag, tapered: how many pixels are worth one. NaNs are left out."""
    seen = ~np.isnan(residuals)
    values = np.where(seen, residuals, 0.0)
    if not values.any():
        return 1.0
    sums, counts = (ndimage.uniform_filter(x * 1.0, reach) * reach**2 for x in (values, seen))
    return max(1.0, float((sums**2).sum() / counts.sum() / (values[seen] ** 2).mean()))


def model_for(darkness: np.ndarray, labels: np.ndarray, segments: pd.DataFrame, templates: Any) -> Particles:
    empty = np.where(ndimage.binary_dilation(labels > 0, iterations=2), np.nan, darkness)
    size = typical(segments, "size")
    noise_sd = max(spread(empty) if np.isfinite(empty).any() else 0.0, LEAST_NOISE)
    noise_area = correlation_area(empty, max(3, round(0.7 * size)))
    longest = 2.6 * (segments["size"] * np.sqrt(segments["aspect"])).to_numpy().max(initial=1.5 * size)
    found = {"noise_sd": noise_sd, "texture_sd": noise_sd, "texture_area": noise_area, "outline_area": noise_area}
    if len(segments):
        found = _from_segments(segments, size, noise_sd, noise_area)
    # In steps, so that like images share compiled code. With few particles, compiling is most of the time.
    capacity = max(1 << int(np.log2(1.4 * len(segments) + 8) + 1), 64)
    longest = max(32 * int(longest // 32 + 1), 128 * (capacity == 64))
    return Particles(darkness.shape, templates, capacity, longest, size, clutter=CLUTTER, **found)


def _from_segments(segments: pd.DataFrame, size: float, noise_sd: float, noise_area: float) -> dict[str, float]:
    def log_spread(name: str) -> float:
        return float(np.sqrt(np.mean(np.log(segments[name].clip(0.1) / max(typical(segments, name), 0.1)) ** 2)))

    texture_sd = max(typical(segments, "sd"), noise_sd)
    plain = (noise_sd / texture_sd) ** 2  # the share of the variance within a particle that is only noise
    patches = OUTLINE_PATCHES * (1 + flatness(noise_sd, texture_sd))  # flat particles leave less room for doubt
    outline_area = max(np.pi * size * segments["size"].median() / patches, 1.0)
    return {
        "size_spread": max(log_spread("size"), 0.25),
        "darkness": max(typical(segments, "darkness"), 0.1),
        "darkness_spread": max(log_spread("darkness"), 0.25),
        "texture_sd": texture_sd,
        "noise_sd": max(noise_sd, 0.6 * texture_sd),  # a blurred edge spills into the background too
        "texture_area": max(plain * noise_area + (1 - plain) * np.pi * size**2 / TEXTURE_PATCHES, 2 * outline_area),
        "outline_area": outline_area,
    }


def flatness(noise_sd: float, texture_sd: float) -> float:
    """One if the particles are well clear of the noise and vary by no more than it; zero if they plainly do."""
    return float(ramp(noise_sd / texture_sd, 0.65, 0.9) * ramp(noise_sd, 0.25, 0.15))
