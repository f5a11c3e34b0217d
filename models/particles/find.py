"""From an image to a table of particles."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statespace import ConvergenceWarning, Engine, Fit, InputError
from statespace.extend import Params, Seed, as_array, warn
from statespace.models.particles import pixels, summary
from statespace.models.particles.areas import measured_sizes
from statespace.models.particles.quality import Quality, judge
from statespace.models.particles.sampling import sample
from statespace.models.particles.start.given import checked_labels
from statespace.models.particles.survey import Survey, survey
from statespace.models.particles.templates import TEMPLATES, Template

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_EXISTENCE = 0.4
"""Under a half, so that a particle stays in the table when one of two chains lacks it."""

_FIRST = ["x", "y", "area", "perimeter", "aspect_ratio", "rotation", "intensity"]
_FIRST += ["shape", "shape_probability", "existence_probability", "on_edge"]


@dataclass(frozen=True, repr=False, eq=False)
class Census:
    """The particles found in one image, with their sizes, shapes and outlines. ``find_particles`` returns one.

    Attributes:
        table: a row for each particle, by ``id``: its place, area, perimeter and other measures as posterior medians
            with intervals, and the probabilities of its shape and of its existence. Lengths are in the unit of
            ``pixel_size``, from the top left corner, and ``rotation`` is in degrees.
        labels: an image of each pixel's ``id``, or zero for the background.
        outlines: points round each particle, in pixels.
        image: the gray levels that were given.
        pixel_size: the length of a pixel.
        fit: the reversible-jump sampler's draws.
        survey: the model and the data that were fitted.
        quality: how well the particles explain the image. ``quality.poor`` says that they should not be relied on.
    """

    table: pd.DataFrame
    labels: np.ndarray
    outlines: list[np.ndarray]
    image: np.ndarray
    pixel_size: float
    fit: Fit
    survey: Survey
    quality: Quality = Quality(1.0, 1.0, 1.0, 1.0)  # noqa: RUF009

    @property
    def counts(self) -> pd.Series:
        """The posterior probability of each number of particles."""
        chances = pd.Series(self.fit.draws["count"].ravel()).value_counts(normalize=True).sort_index()
        return chances.rename("probability").rename_axis("count")

    def plot(self) -> "Figure":
        """Draw the image, with outlines colored by shape.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.particles.plots import plot_outlines

        return plot_outlines(self)

    def __repr__(self) -> str:
        return f"{len(self.table)} particles\n{self.table[_FIRST].to_string(float_format='{:.4g}'.format, max_rows=20)}"


def find_particles(
    image: Any,
    *,
    bright: bool = False,
    dark: bool = False,
    size: float | None = None,
    start: Any = None,
    pixel_size: float = 1.0,
    crop: Sequence[int] | None = None,
    templates: Sequence[Template] = TEMPLATES,
    hide_writing: bool = True,
    engine: Engine | None = None,
    seed: Seed = 0,
) -> Census:
    """Count, measure and classify the particles in a gray image, with every setting taken from the image.

    It segments the image, and then fits shapes that may overlap by reversible-jump MCMC on the ``Particles`` model.
    This is what ``statespace particles`` runs. It needs the extra ``images``.

    Args:
        image: the gray levels, in rows and columns. NaN is hidden.
        bright: that the particles are lighter than the background.
        dark: that they are darker. With neither, both are tried.
        size: a rough diameter in pixels. By default all sizes are tried.
        start: another program's segmentation to start from: labels in the image's shape, with zero for the background.
        templates: the shapes that a particle may have; by default a circle, ellipse, triangle, square, rectangle or
            rod. ``Polygon`` makes others.
        hide_writing: whether to leave out scale bars, letters, insets and the instrument's strip of data.
        pixel_size: the length of a pixel, in the unit that the table is to have.
        crop: the x, y, width and height in pixels of the part to look at. Results are placed in the whole image.
        engine: an ``ss.ReversibleJump`` with settings of your own.
        seed: of the random numbers.

    Returns:
        A ``Census``: the particles' table, labels and outlines. A fit that is poor also gives a ``ConvergenceWarning``.
    """
    if not 0 < pixel_size < np.inf:
        raise InputError(f"The pixel size must be a positive length, but is {pixel_size!r}.")
    image = as_array(image, "The image", float)
    low, high = _corners(crop, image.shape)
    part = image[low[1] : high[1], low[0] : high[0]]
    labels = None if start is None else checked_labels(start, image.shape)[low[1] : high[1], low[0] : high[0]]
    found = survey(
        part, bright=bright, dark=dark, size=size, start=labels, templates=templates, hide_writing=hide_writing
    )
    found, fit = sample(found, engine, seed)
    draws = summary.matched_draws(fit, found.model)
    draws = {name: x[:, np.isfinite(draws["size"]).mean(0) >= LEAST_EXISTENCE] for name, x in draws.items()}
    order = np.lexsort(np.nanmedian(draws["center"], 0).T) if draws["size"].size else slice(None)
    draws = {name: x[:, order] * (found.binning if name in ("center", "size") else 1) for name, x in draws.items()}
    chosen, chances = summary.representatives(draws)
    outlines = [low + found.model.shapes.outline(one) for one in chosen]
    labels = summary.paint([x - low for x in outlines], np.array([one["darkness"] for one in chosen]), part.shape)
    darkness = np.where(found.hidden | ~np.isfinite(part), np.nan, (found.background - part) / found.contrast)
    quality = judge(darkness, labels, found.start, float(found.model.size) * found.binning)
    if quality.warning:
        warn(quality.warning, ConvergenceWarning)
    draws["size"] = _read_sizes(draws["size"], [x - low for x in outlines], darkness, labels, found.binning)
    table = _measures(draws, chosen, found, low, pixel_size, fit.level).assign(
        shape=[found.model.templates[int(one["shape"])].name for one in chosen],
        shape_probability=chances,
        existence_probability=np.isfinite(draws["size"]).mean(0),
        on_edge=np.array([((points < low) | (points > high)).any() for points in outlines], bool),
    )
    table = table[[*_FIRST, *table.columns.drop(_FIRST)]].set_axis(pd.RangeIndex(1, len(table) + 1, name="id"))
    labels = np.pad(labels, np.c_[low[::-1], image.shape - high[::-1]])
    return Census(table, labels, outlines, image, pixel_size, fit, found, quality)


def _corners(crop: Sequence[int] | None, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if len(shape) != 2:
        raise InputError(f"The image must be gray, with a value for each row and column, but has shape {shape}.")
    box = np.array((0, 0, *shape[::-1]) if crop is None else crop)
    if box.shape != (4,) or box.dtype.kind not in "iu" or box.min() < 0 or (box[:2] + box[2:] > shape[::-1]).any():
        raise InputError(
            f"The crop must be an x, y, width and height within the image's {shape[1]} × {shape[0]} pixels, "
            f"but is {', '.join(map(str, box.ravel()))}."
        )
    return box[:2], box[:2] + box[2:]


def _read_sizes(
    sizes: np.ndarray, outlines: list[np.ndarray], darkness: np.ndarray, labels: np.ndarray, side: int
) -> np.ndarray:
    """On the model's grid, where an edge is a few pixels wide."""
    coarse = pixels.binned(darkness, side)
    return side * measured_sizes(
        sizes / side, [x / side for x in outlines], coarse, pixels.resampled(labels, coarse.shape, side)
    )


def _measures(
    draws: Params, chosen: list[Params], found: Survey, origin: np.ndarray, pixel_size: float, level: float
) -> pd.DataFrame:
    templates = found.model.templates
    shape, rotation = (np.array([one[name] for one in chosen]) for name in ("shape", "rotation"))
    fixed = [index for index, template in enumerate(templates) if template.aspects is None]
    period = np.array([templates[int(index)].period for index in shape])
    with np.errstate(invalid="ignore"):
        turned = rotation % period + (draws["rotation"] - rotation + period / 2) % period - period / 2
    places = np.array([one["center"][::-1] for one in chosen]).reshape(-1, 2).astype(int)
    background = found.background[tuple(places.clip(0, np.array(found.background.shape) - 1).T)]
    values = {
        "x": (origin[0] + draws["center"][..., 0]) * pixel_size,
        "y": (origin[1] + draws["center"][..., 1]) * pixel_size,
        "area": np.pi * (draws["size"] * pixel_size) ** 2,
        "radius": draws["size"] * pixel_size,
        "perimeter": summary.perimeters(draws, found.model.shapes) * pixel_size,
        "aspect_ratio": np.where(np.isin(draws["shape"], fixed), 1.0, draws["aspect"]),
        "rotation": np.where(draws["shape"] == shape, np.degrees(turned), np.nan),
        "intensity": background - found.contrast * draws["darkness"],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")  # a circle has no rotation
        return summary.with_intervals(values, level)
