"""Simulated micrographs: §6 of Konomi et al. (2013), and the flaws of real ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from statespace import Data, simulate
from statespace.models.particles import summary
from statespace.models.particles.model import Particles
from statespace.models.particles.templates import TEMPLATES, Template

BACKGROUND, CONTRAST = 200.0, 100.0


class Micrograph(NamedTuple):
    """A simulated image of particles, with its truth. ``simulate_micrograph`` returns one.

    Attributes:
        image: the gray levels.
        labels: each pixel's particle, or zero for the background.
        table: a row for each particle, by ``id``: ``x``, ``y`` and ``area`` in pixels, ``aspect_ratio``, ``shape``,
            ``intensity``, and the share of it that is ``visible``.
    """

    image: np.ndarray
    labels: np.ndarray
    table: pd.DataFrame


def simulate_micrograph(
    count: int = 10,
    frame: tuple[int, int] = (200, 200),
    *,
    repulsion: float = 40.0,
    size: float = 15.0,
    templates: Sequence[Template] = TEMPLATES[:5],
    noise_sd: float = 10.0,
    dependence: float = 0.99,
    flaws: float = 0.0,
    seed: int = 0,
) -> Micrograph:
    """Simulate an electron micrograph: particles from the prior, about 100 gray levels darker than a background of 200.

    Args:
        count: the number of particles.
        frame: the image's rows and columns.
        repulsion: the cost in nats of an overlap as large as a typical particle. Less gives more overlaps.
        size: the median radius, in pixels.
        templates: the shapes; by default a circle, ellipse, triangle, square or rectangle.
        noise_sd: the noise's standard deviation, in gray levels.
        dependence: of the noise, which is conditionally autoregressive: a pixel's mean is this times its neighbors'.
        flaws: how much blur, texture, halo and uneven light to add; one is typical of real images.
        seed: of the random numbers.

    Returns:
        A ``Micrograph``: the ``image``, and its true ``labels`` and ``table``.
    """
    longest = 32 * int(7 * size // 32 + 1)
    model = Particles(frame, tuple(templates), count, longest, size=size, size_spread=0.2, darkness_spread=0.2)
    design = Data(np.zeros(frame), count=np.array(count))
    latent = simulate(model, {"rate": 1.0, "repulsion": repulsion}, design, seed).latent
    truth = {name: np.asarray(x) for name, x in latent.items() if name != "count"}
    outlines = [model.shapes.outline({name: x[i] for name, x in truth.items()}) for i in range(count)]
    labels = summary.paint(outlines, truth["darkness"], frame)
    random = np.random.default_rng(seed)
    darkness = np.append(0.0, truth["darkness"])[labels]
    if flaws:
        darkness = _flawed(darkness, labels, size, flaws, random)
    image = BACKGROUND - CONTRAST * darkness + noise_sd * _autoregressive(frame, dependence, random)
    shapes = [templates[int(index)] for index in truth["shape"]]
    table = pd.DataFrame(truth["center"], pd.RangeIndex(1, count + 1, name="id"), ["x", "y"]).assign(
        area=np.pi * truth["size"] ** 2,
        aspect_ratio=np.where([shape.aspects is None for shape in shapes], 1.0, truth["aspect"]),
        shape=[shape.name for shape in shapes],
        intensity=BACKGROUND - CONTRAST * truth["darkness"],
    )
    return Micrograph(
        image, labels, table.assign(visible=np.bincount(labels.ravel(), minlength=count + 1)[1:] / table["area"])
    )


def _autoregressive(frame: tuple[int, int], dependence: float, random: np.random.Generator) -> np.ndarray:
    """A field of unit variance, on the torus."""
    down, across = (np.cos(2 * np.pi * np.fft.fftfreq(size)) for size in frame)
    spectrum = 1 / (1 - dependence * (down[:, None] + across) / 2)
    return np.fft.ifft2(np.fft.fft2(random.normal(size=frame)) * np.sqrt(spectrum / spectrum.mean())).real


def _flawed(
    darkness: np.ndarray, labels: np.ndarray, size: float, amount: float, random: np.random.Generator
) -> np.ndarray:
    texture = ndimage.gaussian_filter(random.normal(size=labels.shape), size / 4)
    darkness = darkness * np.exp(0.2 * amount * texture / texture.std())
    halo = ndimage.gaussian_filter(darkness, size / 8)
    rows, columns = np.indices(labels.shape) / np.array(labels.shape)[:, None, None] - random.uniform(size=(2, 1, 1))
    return ndimage.gaussian_filter(darkness, amount) + amount * (
        0.4 * (rows**2 + columns**2) - 0.3 * halo * (labels == 0)
    )
