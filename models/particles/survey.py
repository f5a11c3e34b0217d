"""Taking a model's settings, its start and its births from the image itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from statespace import Data, InputError
from statespace.extend import as_array
from statespace.io.images import require_analyzable
from statespace.models.particles import segmentation, settings, writing
from statespace.models.particles.background import Light, measure_light, smoothed, sureness
from statespace.models.particles.model import Particles
from statespace.models.particles.templates import TEMPLATES, Template

LEAST_SIDE = 16
MOST_PARTICLES = 10_000
LARGEST_SIZE = 28
"""Pixels are binned until a typical particle's radius is under this. More would cost time, and tell little."""


class Survey(NamedTuple):
    """A model and its data, for any engine.

    Attributes:
        binning: the side, in the image's pixels, of one pixel of the data.
        background, contrast: the image is ``background − contrast × data.y``.
        hidden: the pixels of the image that were left out as writing.
    """

    model: Particles
    data: Data
    binning: int
    background: np.ndarray
    contrast: float
    hidden: np.ndarray


def survey(
    image: Any, *, bright: bool = False, templates: Sequence[Template] = TEMPLATES, hide_writing: bool = True
) -> Survey:
    """Set up the model for a gray image, in which NaN is hidden. ``bright`` is for light particles on a dark ground."""
    sign = -1 if bright else 1
    image = sign * _checked(image)
    given = np.isnan(image)
    light, image = _without_writing(image) if hide_writing else (measure_light(image), image)
    darkness = (light.background - image) / light.contrast
    labels = _segments(darkness, light)
    binning = int(settings.typical_size(np.bincount(labels.ravel())[1:]) // LARGEST_SIZE) + 1
    if binning > 1:
        darkness = _binned(darkness, binning)
        light = light._replace(blur=max(light.blur / binning, 0.5))
        labels = _segments(darkness, light)
    if labels.max() > MOST_PARTICLES:
        raise InputError(f"The image seems to hold {labels.max():,} particles, over {MOST_PARTICLES:,}: crop it.")
    segments = segmentation.describe(labels, darkness)
    model = settings.model_for(darkness, labels, segments, tuple(templates))
    seams = segmentation.seams(smoothed(darkness, light.blur), labels)
    without_halos = np.maximum(darkness - seams, -model.noise_sd)
    data = Data(without_halos, **settings.guides(labels, segments, model))
    return Survey(model, data, binning, sign * light.background, sign * light.contrast, np.isnan(image) & ~given)


def _checked(image: Any) -> np.ndarray:
    image = as_array(image, "The image", float)
    if image.ndim != 2 or min(image.shape) < LEAST_SIDE:
        raise InputError(
            f"The image must be gray, and at least {LEAST_SIDE} pixels a side, but has shape {image.shape}."
        )
    require_analyzable(image.shape)
    if not np.isfinite(image).any():
        raise InputError("The image has no pixel with a value.")
    return np.where(np.isfinite(image), image, np.nan)


def _without_writing(image: np.ndarray) -> tuple[Light, np.ndarray]:
    image = np.where(writing.label_boxes(image), np.nan, image)
    light = measure_light(image)
    darkness = (light.background - image) / light.contrast
    dark = smoothed(darkness, light.blur) > light.threshold
    return light, np.where(writing.lettering(darkness, dark), np.nan, image)


def _segments(darkness: np.ndarray, light: Light) -> np.ndarray:
    smooth = np.where(np.isnan(darkness), np.nan, smoothed(darkness, light.blur))
    sure = smooth * sureness(darkness, light.blur) > light.least_peak
    return segmentation.segment(smooth, segmentation.foreground(smooth > light.threshold, sure))


def _binned(image: np.ndarray, side: int) -> np.ndarray:
    padded = np.pad(image, [(0, -size % side) for size in image.shape], "edge")
    return padded.reshape(padded.shape[0] // side, side, -1, side).mean((1, 3))
