"""Pictures of fibers. Red is left–right, green back–front and blue down–up."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from statespace.extend.plots import panels
from statespace.numerics.axes import unit

MOST_TRACTS = 1500


def plot_colors(fibers: Any) -> Figure:
    """The single tensor's main direction as a color, and its anisotropy as brightness."""
    figure, axis, chosen, view = _slice(fibers)
    fa = fibers.voxels.fa
    brightness = (fa[chosen] / max(np.quantile(fa, 0.95), 1e-9)).clip(0, 1)
    _tiles(axis, fibers, chosen, view, np.abs(fibers.voxels.principal[chosen]).clip(0, 1) * brightness[:, None])
    return figure


def plot_glyphs(fibers: Any) -> Figure:
    figure, axis, chosen, view = _slice(fibers)
    _tiles(axis, fibers, chosen, view, "0.15")
    directions = fibers.smoothed.directions[chosen]
    voxel, fiber = np.nonzero(directions.any(-1))
    centers, half = (
        _world(fibers, fibers.grid.places[chosen][voxel]),
        0.45 * fibers.grid.spacing * directions[voxel, fiber],
    )
    width = np.clip(60 / np.ptp(fibers.grid.places[chosen], axis=0).max(initial=1), 0.5, 2.5)
    lines = np.stack([centers - half, centers + half], 1)[..., view]
    axis.add_collection(LineCollection(list(lines), colors=_colors(half), linewidths=width))
    return figure


def plot_tracts(fibers: Any, tracts: list[np.ndarray]) -> Figure:
    """An even sample of the tracts, seen from the same side as the slice."""
    figure, axis, _, view = _slice(fibers)
    shown = tracts[:: 1 + len(tracts) // MOST_TRACTS]
    lines = np.concatenate([np.stack([tract[:-1], tract[1:]], 1) for tract in shown])
    colors = _colors(lines[:, 1] - lines[:, 0])
    axis.add_collection(LineCollection(list(lines[..., view]), colors=colors, linewidths=0.6, alpha=0.7))
    axis.autoscale_view()
    return figure


def _slice(fibers: Any) -> tuple[Figure, Any, np.ndarray, list[int]]:
    """Axes for the slice with the most fibers; its voxels; and the two world axes that lie most nearly in it."""
    grid = fibers.grid
    across = _across(fibers)
    chosen = grid.places[:, across] == np.bincount(grid.places[:, across], fibers.voxels.count + 1e-3).argmax()
    view = [index for index in range(3) if index != np.abs(grid.affine[:3, across]).argmax()]
    figure, ((axis,),) = panels(1, height=6.5)
    axis.set(xlabel=f"{'xyz'[view[0]]} (mm)", ylabel=f"{'xyz'[view[1]]} (mm)", aspect="equal", facecolor="black")
    return figure, axis, chosen, view


def _across(fibers: Any) -> int:
    """The voxel axis along which the mask is much the thinnest, or else the most upright."""
    extents = np.ptp(fibers.grid.places, axis=0) + 1
    thin = extents.min() < np.median(extents) / 2
    return int(extents.argmin() if thin else np.abs(fibers.grid.affine[2, :3]).argmax())


def _tiles(axis: Any, fibers: Any, chosen: np.ndarray, view: list[int], colors: Any) -> None:
    corners = np.insert(np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2, _across(fibers), 0, axis=1)
    tiles = _world(fibers, fibers.grid.places[chosen, None] + corners)[..., view]
    axis.add_collection(PolyCollection(list(tiles), facecolors=colors, antialiased=False, linewidths=0))
    axis.autoscale_view()


def _world(fibers: Any, places: np.ndarray) -> np.ndarray:
    return places @ fibers.grid.affine[:3, :3].T + fibers.grid.affine[:3, 3]


def _colors(vectors: np.ndarray) -> np.ndarray:
    return 0.2 + 0.8 * np.abs(unit(vectors)).clip(0, 1)
