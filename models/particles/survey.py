"""Taking a model's settings, its start and its births from the image itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from statespace import Data, InputError
from statespace.extend import as_array
from statespace.io.images import require_analyzable
from statespace.models.particles import pixels, settings
from statespace.models.particles.background import measure_light
from statespace.models.particles.guides import guides
from statespace.models.particles.model import Particles
from statespace.models.particles.start.given import adopted, checked_labels
from statespace.models.particles.start.segmentation import Segmentation, segment
from statespace.models.particles.start.writing import find_writing
from statespace.models.particles.templates import TEMPLATES, Template

LEAST_SIDE = 16
LEAST_DIAMETER = 3
MOST_PARTICLES = 10_000
LARGEST_SIZE = 28
"""Pixels are binned until a typical particle's radius is under this. More would cost time, and tell little."""


class Survey(NamedTuple):
    """A ``Particles`` model and its data, set up from an image and ready for ``ss.fit``. ``survey`` returns one.

    Attributes:
        model: the model, with its priors and noise in the scale of the image's particles.
        data: the image's darkness as ``y``, with the inputs that guide the sampler.
        binning: the side, in the image's pixels, of one pixel of the data.
        background: the gray level of the background at each pixel.
        contrast: how much darker a typical particle is, so that the image is ``background − contrast × data.y``.
        hidden: the pixels of the image that were left out as writing.
        start: the first segmentation, whose ``labels`` have the image's shape.
    """

    model: Particles
    data: Data
    binning: int
    background: np.ndarray
    contrast: float
    hidden: np.ndarray
    start: Segmentation = Segmentation(np.zeros((0, 0), int), 1)


def survey(
    image: Any,
    *,
    bright: bool = False,
    dark: bool = False,
    size: float | None = None,
    start: Any = None,
    templates: Sequence[Template] = TEMPLATES,
    hide_writing: bool = True,
) -> Survey:
    """Set up the ``Particles`` model and its data from an image, without fitting it.

    This is the first half of ``find_particles``: it hides writing, segments the image, and learns how its particles
    look. Use it to run ``ss.fit`` yourself.

    Args:
        image: the gray levels, in rows and columns. NaN is hidden.
        bright: that the particles are lighter than the background.
        dark: that they are darker. With neither, both are tried.
        size: a rough diameter in pixels. By default all sizes are tried.
        start: another program's segmentation to start from: labels in the image's shape, with zero for the background.
        templates: the shapes that a particle may have; by default a circle, ellipse, triangle, square, rectangle or
            rod. ``Polygon`` makes others.
        hide_writing: whether to leave out scale bars, letters, insets and the instrument's strip of data.

    Returns:
        A ``Survey``, with the ``model`` and its ``data``.
    """
    image = _checked(image)
    if bright and dark:
        raise InputError("The particles cannot be both bright and dark: give one, or neither to have both tried.")
    if size is not None and not LEAST_DIAMETER <= size <= 2 * max(image.shape):
        raise InputError(
            f"The size must be a diameter of {LEAST_DIAMETER} to {2 * max(image.shape):,} pixels, but is {size!r}."
        )
    labels = None if start is None else checked_labels(start, image.shape)
    hidden = find_writing(image) if hide_writing else np.zeros(image.shape, bool)
    if labels is not None:
        hidden &= labels == 0
    if (hidden | np.isnan(image)).all():
        hidden[:] = False
    image = np.where(hidden, np.nan, image)
    signs = (-1,) if bright else (1,) if dark else (1, -1)
    first = segment(image, signs, size and size / 2) if labels is None else adopted(labels, image, signs)
    if (count := first.labels.max()) > MOST_PARTICLES:
        raise InputError(f"The image seems to hold {count:,} particles, over {MOST_PARTICLES:,}: crop it.")
    background, contrast = measure_light(first.sign * image, first.labels > 0)
    darkness = (background - first.sign * image) / contrast
    areas = np.bincount(first.labels.ravel())[1:]
    binning = int(np.sqrt(pixels.weighted_median(areas, areas) / np.pi) // LARGEST_SIZE) + 1 if len(areas) else 1
    model, data = _posed(pixels.binned(darkness, binning), first.labels, binning, tuple(templates))
    return Survey(model, data, binning, first.sign * background, first.sign * contrast, hidden, first)


def _posed(darkness: np.ndarray, labels: np.ndarray, binning: int, templates: Any) -> tuple[Particles, Data]:
    labels = pixels.renumbered(pixels.resampled(labels, darkness.shape, binning))
    segments = settings.describe(labels, darkness)
    model = settings.model_for(darkness, labels, segments, templates)
    nearest = (labels[pixels.nearest(labels > 0)] - 1).astype(np.int32)
    # Halos are lighter than the background, and overlaps darker than either particle. Neither is one flat gray.
    own = segments["darkness"].to_numpy()[nearest] if len(segments) else np.inf
    y = np.maximum(np.minimum(darkness, own + 2.5 * model.texture_sd), -model.noise_sd)
    return model, Data(y, **guides(darkness, labels, nearest, segments, model))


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
