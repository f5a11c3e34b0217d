"""From draws of an unordered set of objects to one list of particles."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from statespace import Fit
from statespace.extend import Params, import_extra
from statespace.models.particles.model import Particles
from statespace.models.particles.shapes import Shapes
from statespace.models.particles.templates import LANDMARKS

CANDIDATES = 20
SAME_PLACE = 0.5
SAME_SIZE = 1.3
"""Two draws' objects are the same if their parts in the frame are within half a radius, and alike in size to this."""


def matched_draws(fit: Fit, model: Particles) -> Params:
    """Each entry as draw × particle, with NaN where a draw lacks the particle.

    The particles are those of the draw that agrees best with all the others.
    """
    most = int(fit.draws["count"].max())
    draws = {name: x.reshape(-1, *x.shape[2:])[:, :most] for name, x in fit.components.items()}
    counts = fit.draws["count"].ravel()
    places, radii = _within_frame(draws, model)
    trees = [KDTree(centers[:count]) for centers, count in zip(places, counts, strict=True)]

    def matches(reference: int, others: np.ndarray) -> np.ndarray:
        centers, sizes = (x[reference, : counts[reference]] for x in (places, radii))
        found = np.full((len(others), len(sizes)), -1)
        for row, other in zip(found, others, strict=True):
            if counts[other] and len(sizes):
                distances, slots = trees[other].query(centers)
                alike = np.abs(np.log(radii[other, slots] / sizes)) < np.log(SAME_SIZE)
                row[:] = np.where((distances < SAME_PLACE * sizes) & alike, slots, -1)
        return found

    everyone = np.arange(len(counts))
    some = everyone[:: max(1, len(counts) // (2 * CANDIDATES))]
    best = max(some[1::2], key=lambda draw: ((matches(draw, some) >= 0).mean(0) - 0.5).sum())
    slots = matches(best, everyone)
    return {
        name: np.where(np.expand_dims(slots >= 0, tuple(range(2, x.ndim))), x[everyone[:, None], slots], np.nan)
        for name, x in draws.items()
    }


def _within_frame(draws: Params, model: Particles) -> tuple[np.ndarray, np.ndarray]:
    """The center and the size of each object's part in the frame, which are far steadier than those of the whole."""
    places, radii = draws["center"].copy(), draws["size"].copy()
    far = np.array(model.frame[::-1])
    with np.errstate(invalid="ignore"):
        near_edge = np.minimum(places, far - places).min(-1) < radii * np.sqrt(draws["aspect"])
    for index in zip(*np.nonzero(near_edge), strict=True):
        x, y = subdivided(model.shapes.outline({name: x[index] for name, x in draws.items()}), LANDMARKS).clip(0, far).T
        wedges = x * np.roll(y, -1) - y * np.roll(x, -1)
        if (area := wedges.sum() / 2) > 0:
            places[index] = np.array([x + np.roll(x, -1), y + np.roll(y, -1)]) @ wedges / (6 * area)
            radii[index] = np.sqrt(area / np.pi)
    return places, radii


def subdivided(points: np.ndarray, least: int) -> np.ndarray:
    """At least so many points round a polygon."""
    shares = np.linspace(0, 1, -(-least // len(points)), endpoint=False)[:, None]
    return (points[:, None] + shares * (np.roll(points, -1, 0) - points)[:, None]).reshape(-1, 2)


def representatives(draws: Params) -> tuple[list[Params], np.ndarray]:
    """For each particle, the most central draw of its likeliest shape; and that shape's probability."""
    chosen, chances = [], []
    for index in range(draws["size"].shape[1]):
        one = {name: x[~np.isnan(draws["size"][:, index]), index] for name, x in draws.items()}
        votes = np.bincount(one["shape"].astype(int))
        one = {name: x[one["shape"] == votes.argmax()] for name, x in one.items()}
        places = np.c_[one["center"], one["size"], one["size"] * np.log(one["aspect"]) / 2]
        central = ((places - np.median(places, 0)) ** 2).sum(1).argmin()
        chosen.append({name: x[central] for name, x in one.items()})
        chances.append(votes.max() / votes.sum())
    return chosen, np.array(chances)


def perimeters(draws: Params, shapes: Shapes) -> np.ndarray:
    lengths = np.full(draws["size"].shape, np.nan)
    for index, template in enumerate(shapes.templates):
        low, high = template.aspects or (1, 2)
        aspects = np.geomspace(low, high, 50)
        outlines = np.array([template.outline(aspect) for aspect in aspects])
        around = np.linalg.norm(outlines - np.roll(outlines, 1, axis=1), axis=2).sum(1)
        lengths = np.where(draws["shape"] == index, np.interp(draws["aspect"], aspects, around), lengths)
    return lengths * draws["size"]


def with_intervals(values: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    """Each quantity's median over the draws, and its interval."""
    columns: Params = {}
    for name, draws in values.items():
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        points = np.nanquantile(draws, shares, axis=0) if draws.size else np.zeros((3, 0))
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), points, strict=True))
    return pd.DataFrame(columns, dtype=float)


def paint(outlines: list[np.ndarray], darkness: np.ndarray, frame: tuple[int, ...]) -> np.ndarray:
    """Label each pixel with the number, from one, of the darkest outline round its center."""
    polygon = import_extra("skimage.draw", "images").polygon
    labels = np.zeros(frame, np.uint16)
    for index in np.argsort(darkness):
        x, y = outlines[index].T - 0.5
        labels[polygon(y, x, frame)] = index + 1
    return labels
