"""The model's settings, start and births, from a segmentation. Each rule is in the particles' own scale."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from statespace.models.particles import segmentation
from statespace.models.particles.background import spread, weighted_median
from statespace.models.particles.model import Particles
from statespace.models.particles.shapes import UNUSED_ASPECTS

LEAST_NOISE = 0.03
CLUTTER = 1e-3

TEXTURE_PATCHES = 4
"""What varies in a particle beyond the noise is taken to be this many independent patches."""

OUTLINE_PATCHES = 32
"""In judging an outline, a disc as wide as a particle counts as this many pixels."""


def typical_size(areas: Any) -> float:
    """The radius of the particle in which the median dark pixel lies, so that specks count for little."""
    return float(np.sqrt(weighted_median(areas, areas) / np.pi)) if len(areas) else 6.0


def model_for(darkness: np.ndarray, labels: np.ndarray, segments: pd.DataFrame, templates: Any) -> Particles:
    empty = np.where(ndimage.binary_dilation(labels > 0, iterations=2), np.nan, darkness)
    noise_sd = max(spread(empty) if np.isfinite(empty).any() else 0.0, LEAST_NOISE)
    size = typical_size(np.pi * segments["size"] ** 2)
    noise_area = segmentation.correlation_area(empty, max(3, round(0.7 * size)))
    longest = 2.6 * (segments["size"] * np.sqrt(segments["aspect"])).to_numpy().max(initial=2 * size)
    found = {"noise_sd": noise_sd, "texture_sd": noise_sd, "texture_area": noise_area, "outline_area": noise_area}
    if len(segments):
        found = _from_segments(labels, segments, size, noise_sd, noise_area)
    capacity = 1 << int(np.log2(1.5 * len(segments) + 16) + 1)  # in steps, so that like images share compiled code
    return Particles(darkness.shape, templates, capacity, 32 * int(longest // 32 + 1), size, clutter=CLUTTER, **found)


def _from_segments(
    labels: np.ndarray, segments: pd.DataFrame, size: float, noise_sd: float, noise_area: float
) -> dict[str, float]:
    def middle(values: Any) -> float:
        return weighted_median(np.asarray(values), segments["size"].to_numpy() ** 2)

    def log_spread(name: str) -> float:
        logs = np.log(segments[name].clip(1e-3))
        return 1.4826 * middle(np.abs(logs - middle(logs)))

    texture_sd = max(middle(segments["sd"].fillna(0)), noise_sd)
    plain = (noise_sd / texture_sd) ** 2  # the share of the variance within a particle that is only noise
    apart = (labels > 0) & (ndimage.minimum_filter(labels, 2) == ndimage.maximum_filter(labels, 2))
    patch = np.pi * segmentation.half_width(apart) ** 2 / OUTLINE_PATCHES
    return {
        "size_spread": max(log_spread("size"), 0.25),
        "darkness": max(middle(segments["darkness"]), 0.1),
        "darkness_spread": max(log_spread("darkness"), 0.25),
        "texture_sd": texture_sd,
        "noise_sd": max(noise_sd, 0.6 * texture_sd),  # a blurred edge spills into the background too
        "texture_area": plain * noise_area + (1 - plain) * np.pi * size**2 / TEXTURE_PATCHES,
        "outline_area": max(plain * min(noise_area, size) + (1 - plain) * patch, 1.0),
    }


def guides(labels: np.ndarray, segments: pd.DataFrame, model: Particles) -> dict[str, np.ndarray]:
    """The inputs that :class:`Particles` takes its start and its births from, padded to its capacity."""
    if segments.empty:
        return {}
    table = segments.reset_index(drop=True).fillna({"sd": 0.0})
    table = table.assign(darkness=table["darkness"].clip(0.05), sd=table["sd"].clip(float(model.texture_sd) / 2))
    table = table.reindex(range(model.max_components), method="ffill")
    depth = ndimage.distance_transform_edt(labels > 0)
    centers = np.zeros(labels.shape)
    np.add.at(centers, (segments["y"].astype(int), segments["x"].astype(int)), 1.0)
    births = ndimage.gaussian_filter(centers, 0.1 * float(model.size)) / len(segments) + depth / depth.sum()
    nearest = ndimage.distance_transform_edt(labels == 0, return_distances=False, return_indices=True)
    inputs = {"births": births, "segments": (labels[tuple(nearest)] - 1).astype(np.int32)}
    inputs |= {f"segment_{name}": table[name].to_numpy() for name in ("size", "aspect", "rotation")}
    ranges = np.array([template.aspects or UNUSED_ASPECTS for template in model.templates])
    fits = (ranges[:, 0] < table[["aspect"]].to_numpy()) & (table[["aspect"]].to_numpy() < ranges[:, 1])
    fits &= [template.aspects is not None for template in model.templates]
    shape = fits.argmax(1)
    start = {name: table[name].to_numpy() for name in ("size", "rotation", "darkness", "sd")}
    start |= {"shape": shape, "aspect": table["aspect"].to_numpy().clip(*(ranges[shape] * [1.001, 0.999]).T)}
    start |= {"center": table[["x", "y"]].to_numpy(), "active": np.arange(len(table)) < len(segments)}
    return inputs | {f"start_{name}": values for name, values in start.items()}
