"""Areas read from the edges, with their errors.

The chain's likelihood is tempered, so that it can count particles that no template fits, and its spread in size means
little. So each outline is cut into sectors. In each, the darkness summed over a band about the outline says how far out
the edge lies, whatever the blur. The sectors' scatter gives the error, whatever the noise's correlation.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats
from scipy.spatial import KDTree

from statespace.extend import import_extra
from statespace.models.particles.summary import subdivided

REACH = 10
"""In pixels, how far from an outline the image is read."""

STEP = 0.5
SECTOR = 12.0
"""The length of a sector, in pixels. The noise of one should be nearly independent of the next's."""

CORRELATED = 1.5
"""What correlation remains between sectors raises the variance of their mean by about this factor."""

SKEW = 1.5
"""The doubt in an edge's place, as a multiple of the shift that would make up for its lack of symmetry."""

UNSEEN = 0.7
"""The sd of the log area of a particle that is all but out of sight. No template can say what lies beyond the frame."""


class _Surround(NamedTuple):
    """The pixels near one outline: the distance out from it, the place along it, and the darkness.

    ``cut_off`` is the share of the outline beyond which nothing can be seen.
    """

    distance: np.ndarray
    along: np.ndarray
    darkness: np.ndarray
    perimeter: float
    cut_off: float


def measured_sizes(
    sizes: np.ndarray, outlines: list[np.ndarray], darkness: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Draws of each particle's radius (draw × particle), moved and spread to agree with its edge.

    The chain's own spread stays in proportion to the share of the outline that cannot be seen.
    """
    surrounds = [_surround(points, number, darkness, labels) for number, points in enumerate(outlines, 1)]
    if not surrounds or (profile := _profile(surrounds)) is None:
        return sizes
    band, doubt = _band_and_doubt(profile)
    offsets = [_offsets(surround, band) for surround in surrounds]
    roughness = [np.diff(np.r_[x, x[:2]], 2) ** 2 / 6 for x in offsets]
    pooled = np.concatenate(roughness)
    if np.isfinite(pooled).sum() < 3:
        return sizes
    usual = np.nanmedian(pooled) / stats.chi2.median(1)
    areas = np.pi * sizes**2
    shown = np.bincount(labels[~np.isnan(darkness)], minlength=len(outlines) + 1)[1:]
    for index, (points, offset, rough) in enumerate(zip(outlines, offsets, roughness, strict=True)):
        own, seen, perimeter = areas[:, index], np.isfinite(offset).sum(), surrounds[index].perimeter
        share, unseen = seen / len(offset), max(1 - shown[index] / _area(points) - 0.03, surrounds[index].cut_off)
        scatter = CORRELATED * (np.nansum(rough) + 8 * usual) / (np.isfinite(rough).sum() + 8) / max(seen, 1)
        center = share * (_area(points) + perimeter * np.nansum(offset) / max(seen, 1)) + (1 - share) * np.nanmedian(
            own
        )
        variance = perimeter**2 * (scatter + doubt**2) + (1 - share) * np.nanvar(own)
        log_sd = np.sqrt(variance / center**2 + (UNSEEN * unseen) ** 2)
        areas[:, index] = center * np.exp(_normal_scores(own) * min(log_sd, 1.0))
    return np.sqrt(areas / np.pi)


def _area(points: np.ndarray) -> float:
    x, y = points.T
    return float(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantiles, in the order of the values. NaNs stay."""
    ranks = stats.rankdata(values, "ordinal", nan_policy="omit")
    return stats.norm.ppf((ranks - 0.5) / np.isfinite(values).sum())


def _surround(points: np.ndarray, number: int, darkness: np.ndarray, labels: np.ndarray) -> _Surround:
    """The darkness is NaN beyond the frame, where it is hidden, and in or beside another particle."""
    perimeter = np.linalg.norm(points - np.roll(points, 1, 0), axis=1).sum()
    dense = subdivided(points, int(8 * perimeter) + 1)
    low, high = np.floor(points.min(0)).astype(int) - REACH, np.ceil(points.max(0)).astype(int) + REACH
    rows, columns = np.mgrid[low[1] : high[1], low[0] : high[0]]
    within = (rows >= 0) & (rows < len(labels)) & (columns >= 0) & (columns < labels.shape[1])
    at = rows.clip(0, len(labels) - 1), columns.clip(0, labels.shape[1] - 1)
    taken = ndimage.binary_dilation((labels[at] > 0) & (labels[at] != number), iterations=2)
    centers = np.c_[columns.ravel(), rows.ravel()] + 0.5
    distance, nearest = KDTree(dense).query(centers, distance_upper_bound=REACH)
    near = distance < REACH
    inside = import_extra("skimage.measure", "images").points_in_poly(centers[near], points)
    along = np.cumsum(np.linalg.norm(dense - np.roll(dense, 1, 0), axis=1))[nearest[near]] / perimeter % 1
    values = np.where(within & ~taken, darkness[at], np.nan).ravel()[near]
    blind = (~within | np.isnan(darkness[at])).ravel()[near][~inside & (distance[near] < 2)]
    return _Surround(np.where(inside, -1, 1) * distance[near], along, values, perimeter, blind.mean())


def _profile(surrounds: list[_Surround]) -> np.ndarray | None:
    """The mean darkness at each step from the outlines, from ``REACH`` inside to as far outside."""
    distance, darkness = (np.concatenate([getattr(x, name) for x in surrounds]) for name in ("distance", "darkness"))
    seen, count = np.isfinite(darkness), round(2 * REACH / STEP) + 1
    steps = np.round((distance[seen] + REACH) / STEP).astype(int)
    totals, counts = np.bincount(steps, darkness[seen], count), np.bincount(steps, minlength=count)
    known = np.flatnonzero(counts)
    return np.interp(np.arange(count), known, totals[known] / counts[known]) if len(known) > 4 else None


def _band_and_doubt(profile: np.ndarray) -> tuple[float, float]:
    """The half-width of a band that holds the edge; and, in pixels, how unsure its place is.

    A blurred step is symmetric about its middle. A halo or shading is not, and leaves room for doubt.
    """
    places = np.linspace(-REACH, REACH, len(profile))

    def at(x: np.ndarray | float) -> np.ndarray:
        return np.interp(x, places, profile)

    height = max(float(at(-4.0) - at(4.0)), 1e-6)
    near = np.linspace(-2, 2, 41)
    steepest = max((at(near - 0.5) - at(near + 0.5)).max(), 1e-6)
    band = float(np.clip(0.8 * height / steepest + 1, 2, REACH / 2))
    out = np.linspace(0, band + 1, 30)
    level = at(-band - 1) + at(band + 1)
    skew = min(np.abs(at(middle - out) + at(middle + out) - level).mean() for middle in near)
    return band, float(min(SKEW * skew * (band + 1) / height, band / 2))


def _offsets(surround: _Surround, band: float) -> np.ndarray:
    """How far beyond the outline the edge lies in each sector; NaN where it cannot be seen."""
    distance, along, darkness, perimeter, _ = surround
    count = max(round(perimeter / SECTOR), 6)
    sector, seen = (along * count).astype(int), np.isfinite(darkness)

    def total(values: np.ndarray | float, where: np.ndarray) -> np.ndarray:
        return np.bincount(sector[where], np.broadcast_to(values, where.shape)[where], count)

    def mean(where: np.ndarray) -> np.ndarray:
        return total(darkness, where & seen) / np.where(total(1.0, where & seen), total(1.0, where & seen), np.nan)

    depth = min(band, -0.6 * distance.min())  # a thin particle leaves little room
    within = (-depth <= distance) & (distance < band)
    inner, outer = (
        mean((-depth - 2.5 < distance) & (distance < -depth)),
        mean((band <= distance) & (distance < band + 2.5)),
    )
    step = np.where(inner - outer > 0.25, inner - outer, np.nan)
    covered = (total(darkness, within) - outer * total(1.0, within)) / step
    expected = total(np.clip(0.5 - distance, 0, 1), within)
    return np.clip((covered - expected) * count / perimeter, -depth, band)
