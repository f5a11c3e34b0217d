"""Measuring regions: how convex each is, and how much of its outline lies on an edge of the image."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from statespace.models.particles import pixels

LEAST_AREA = 14

BLURS = {0.8: 0.0, 2.0: 5.0, 4.0: 14.0}
"""Edges are sought under each of these blurs, for the regions of more than this half-width."""

_AROUND = [(down, across) for down in range(-2, 3) for across in range(-2, 3) if 0 < down**2 + across**2 <= 5]
_SIDES = 24


class Edges(NamedTuple):
    """An image, scaled to a range of about one, and its gradients under each blur.

    Attributes:
        ridges: each gradient over the steepest near it, or over the noise: about one on an edge, and less beside it.
        noise: the standard deviation of each gradient's parts, in the quietest quarter of the image.
    """

    image: np.ndarray
    hidden: np.ndarray
    gradients: list[np.ndarray]
    ridges: list[np.ndarray]
    noise: list[float]

    @classmethod
    def of(cls, image: np.ndarray) -> "Edges":
        hidden, image = np.isnan(image), pixels.filled(image)
        low, high = np.quantile(ndimage.gaussian_filter(image, 0.8), [0.002, 0.998])
        image = (image - low) / (high - low or np.ptp(image) or 1.0)
        gradients = [pixels.gradient(image, blur) for blur in BLURS]
        noise = [1.32 * np.quantile(np.abs(x[~hidden] if not hidden.all() else x), 0.25) for x in gradients]
        ridges = [
            x / np.hypot(ndimage.maximum_filter(np.abs(x), 2 * round(2 * blur + 0.5) + 1), 2.3 * sd + 0.02)
            for x, sd, blur in zip(gradients, noise, BLURS, strict=True)
        ]
        return cls(image, hidden, gradients, ridges, noise)


class _Outline(NamedTuple):
    """The regions' outermost pixels, in order of region. One is ``seen`` if it does not merely meet the frame."""

    region: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    normal: np.ndarray
    seen: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.region, values * self.seen) / (np.bincount(self.region, self.seen) + 1e-9)


def measure(labels: np.ndarray, edges: Edges) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """Columns with a row for each region that is no speck; and its pixels, as flat indices.

    ``seen`` is the share of its outline that is not on the frame or on what is hidden. Of that, ``dark`` and ``light``
    are the shares on an edge, if it is darker or lighter than its surroundings; ``step`` is the edge's height, and
    ``clarity`` that over the noise. ``busy`` is the mean slope within it, and ``gray`` its mean.
    """
    labels = np.where(edges.hidden, 0, labels)
    areas = np.bincount(labels.ravel())
    kept = (areas >= LEAST_AREA) & (np.arange(len(areas)) > 0)
    if not kept.any():
        return {}, []
    labels, areas = (np.cumsum(kept) * kept).astype(np.int32)[labels], areas[kept]
    flat = np.flatnonzero(labels)
    flat = flat[np.argsort(labels.flat[flat], kind="stable")].astype(np.int32)
    region, (rows, columns) = labels.flat[flat] - 1, np.divmod(flat, labels.shape[1])
    table, outline = moments(region, rows, columns), _outline(labels, edges.hidden, region, rows, columns)
    inner = (ndimage.minimum_filter(labels, 5) == ndimage.maximum_filter(labels, 5)).flat[flat]
    table |= _along(outline, edges, table["half_width"]) | {
        "solidity": _solidity(outline, table),
        "seen": np.bincount(outline.region, outline.seen) / np.bincount(outline.region),
        "busy": np.bincount(region, np.abs(edges.gradients[0].flat[flat]) * inner) / (np.bincount(region, inner) + 1),
        "gray": np.bincount(region, edges.image.flat[flat]) / areas,
    }
    return table, np.split(flat, np.cumsum(areas)[:-1])


def moments(region: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    """For regions numbered from zero: the area, the centroid, the covariance, and the ellipse that has them."""
    area = np.bincount(region)
    x, y = (np.bincount(region, place + 0.5) / area for place in (columns, rows))
    dx, dy = columns + 0.5 - x[region], rows + 0.5 - y[region]
    xx, xy, yy = (np.bincount(region, product) / area for product in (dx * dx + 1 / 12, dx * dy, dy * dy + 1 / 12))
    gap = np.hypot(xx - yy, 2 * xy)
    size, aspect = np.sqrt(area / np.pi), np.sqrt((xx + yy + gap) / (xx + yy - gap))
    return {"area": area, "x": x, "y": y, "xx": xx, "xy": xy, "yy": yy} | {
        "size": size,
        "aspect": aspect,
        "half_width": size / np.sqrt(aspect),
        "rotation": np.arctan2(2 * xy, xx - yy) / 2 % np.pi,
    }


def _outline(
    labels: np.ndarray, hidden: np.ndarray, region: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> _Outline:
    padded = np.pad(np.where(hidden, -1, labels), 2, constant_values=-1)
    sides = np.array([padded[rows + 2 + i, columns + 2 + j] for i, j in ((0, 1), (0, -1), (1, 0), (-1, 0))])
    outer = (sides != region + 1).any(0)
    region, rows, columns = region[outer], rows[outer], columns[outer]
    normal: np.ndarray = -np.sum(
        [(padded[rows + 2 + i, columns + 2 + j] == region + 1) * (j + 1j * i) for i, j in _AROUND], 0
    )
    return _Outline(region, rows, columns, normal / (np.abs(normal) + 1e-9), sides[:, outer].min(0) >= 0)


def _along(outline: _Outline, edges: Edges, half_widths: np.ndarray) -> dict[str, np.ndarray]:
    """The outline's measures, each under the blur that suits it best."""
    found = []
    for gradient, ridge, noise, least in zip(edges.gradients, edges.ridges, edges.noise, BLURS.values(), strict=True):
        rise, crossing = ((x[outline.rows, outline.columns] * outline.normal.conj()).real for x in (gradient, ridge))
        signed, either, step = outline.mean(crossing), outline.mean(np.abs(crossing)), outline.mean(np.abs(rise))
        # A particle that is lit from one side, or lies on another, is darker along only part of its outline.
        dark, light = (np.maximum(x, 0.75 * either * (x > -0.35 * either)) for x in (signed, -signed))
        found.append(np.array([dark, light, step, step / (noise + 1e-6)]) * (half_widths > least))
    return dict(zip(("dark", "light", "step", "clarity"), np.max(found, 0), strict=True))


def _solidity(outline: _Outline, table: dict[str, np.ndarray]) -> np.ndarray:
    """The area over that of the convex hull, which is found from its tangents once the region is made round."""
    region, lengths = outline.region, np.bincount(outline.region)
    xx, xy, yy = (table[name] for name in ("xx", "xy", "yy"))
    root = np.sqrt(xx * yy - xy**2)
    dx, dy = outline.columns + 0.5 - table["x"][region], outline.rows + 0.5 - table["y"][region]
    u, v = dx / np.sqrt(xx)[region], (dy - (xy / xx)[region] * dx) * (np.sqrt(xx) / root)[region]
    turn = 2 * np.pi / _SIDES
    starts = np.cumsum(lengths) - lengths
    reach = np.transpose([np.maximum.reduceat(u * np.cos(x) + v * np.sin(x), starts) for x in turn * np.arange(_SIDES)])
    sides = (np.roll(reach, 1, 1) + np.roll(reach, -1, 1) - 2 * np.cos(turn) * reach) / np.sin(turn)
    within_centers = table["area"] - lengths / 2 - 1  # Pick's theorem
    return within_centers / ((reach * sides).sum(1) / 2 * root + 1e-9)
