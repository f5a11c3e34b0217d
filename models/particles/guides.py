"""The inputs that ``Particles`` takes from a segmentation: its evidence, its births and its start."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import ndimage

from statespace.models.particles import appearance, pixels
from statespace.models.particles.model import Particles
from statespace.models.particles.settings import flatness, typical
from statespace.models.particles.shapes import UNUSED_ASPECTS
from statespace.models.particles.templates import Template

DIRECTIONS = 48

LEAST_EVIDENCE = 80.0
"""In nats, what a segment counts for at least, however small or pale it is."""


def guides(
    darkness: np.ndarray, labels: np.ndarray, nearest: np.ndarray, segments: pd.DataFrame, model: Particles
) -> dict[str, np.ndarray]:
    """Images, and columns that are padded to the model's capacity. ``nearest`` is each pixel's row of ``segments``."""
    if segments.empty:
        return {}
    slots = np.arange(model.max_components)
    padded = slots.clip(max=len(segments) - 1)
    start = dict(_best_templates(labels, segments, model.templates).items()) | {
        "center": segments[["x", "y"]],
        "size": segments["size"],
        "darkness": segments["darkness"].clip(0.05),
        "sd": segments["sd"].clip(float(model.texture_sd) / 2),
    }
    columns = {f"start_{name}": values for name, values in start.items()}
    columns |= {f"segment_{name}": segments[name] for name in ("size", "aspect", "rotation")}
    inputs = {name: values.to_numpy()[padded] for name, values in columns.items()} | {"start_active": slots == padded}
    inputs |= {"segments": nearest, "births": _births(labels, segments, float(model.size))}
    return inputs | _evidence(darkness, labels, nearest, segments, model)


def _evidence(
    darkness: np.ndarray, labels: np.ndarray, nearest: np.ndarray, segments: pd.DataFrame, model: Particles
) -> dict[str, np.ndarray]:
    """The learned appearance gives way to one flat gray, as far as the particles are no more than that."""
    learned, on_rim = appearance.log_odds(darkness, labels, typical(segments, "half_width"))
    flat, noise_sd = flatness(model.noise_sd, model.texture_sd), float(model.noise_sd)
    halfway = (segments["darkness"].to_numpy() / 2).clip(min(2.5 * noise_sd, 0.5), 0.55)[nearest]
    by_gray = np.nan_to_num((darkness - halfway) / noise_sd**2).clip(-appearance.SUREST, appearance.SUREST)
    odds = (1 - flat) * learned + flat * by_gray
    lacking = np.maximum(LEAST_EVIDENCE * float(model.outline_area) - np.bincount(labels.ravel(), odds.ravel())[1:], 0)
    odds += np.append(0.0, lacking / segments["area"])[labels]
    return {"particle_odds": odds, "rim_odds": (1 - flat) * on_rim}


def _births(labels: np.ndarray, segments: pd.DataFrame, size: float) -> np.ndarray:
    depth, centers = ndimage.distance_transform_edt(labels > 0), np.zeros(labels.shape)
    np.add.at(centers, (segments["y"].astype(int), segments["x"].astype(int)), 1.0)
    return ndimage.gaussian_filter(centers, 0.1 * size) / len(segments) + depth / depth.sum()


def _best_templates(labels: np.ndarray, segments: pd.DataFrame, templates: Sequence[Template]) -> pd.DataFrame:
    """For each segment, the shape, aspect and rotation whose reach in every direction is most like its own."""
    turns = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    rows, columns = np.nonzero(pixels.depths(labels) == 1)
    own = segments.iloc[labels[rows, columns] - 1]
    points = (columns + 0.5 - own["x"] + 1j * (rows + 0.5 - own["y"])) * np.exp(-1j * own["rotation"])
    reaches = pd.DataFrame(np.outer(points, turns.conj()).real).groupby(own.index).max().reindex(segments.index)
    reaches = (reaches.fillna(0).to_numpy() + 0.4) / segments[["size"]].to_numpy()  # a pixel reaches past its center
    forms = [
        (shape, aspect)
        for shape, template in enumerate(templates)
        for aspect in (np.geomspace(*template.aspects, 26)[1:-1] if template.aspects else [np.mean(UNUSED_ASPECTS)])
    ]
    upright = np.array([np.outer(templates[i].outline(float(x)) @ [1, 1j], turns.conj()).real.max(0) for i, x in forms])
    turned = np.concatenate([np.roll(upright, step, 1) for step in range(DIRECTIONS)])
    step, form = np.divmod([((turned - one) ** 2).sum(1).argmin() for one in reaches], len(forms))
    best = pd.DataFrame(forms, columns=["shape", "aspect"]).iloc[form].reset_index(drop=True)
    return best.assign(rotation=(segments["rotation"] + 2 * np.pi * step / DIRECTIONS) % (2 * np.pi))
