"""Smoothing directions along their own bundles (Algorithm 1 and §A.3 of Wong's thesis)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import stats

from statespace import InputError
from statespace.extend import listing
from statespace.models.diffusion.batches import over_voxels
from statespace.models.diffusion.grid import Grid
from statespace.models.diffusion.voxel import MOST_FIBERS
from statespace.numerics import axes

NEIGHBORS, MOST_DIRECTIONS = 81, 96
ONE_BUNDLE = np.radians(30)
"""ξ: two clusters whose means are nearer than this are one."""

COMMON, TIGHT = 0.4, np.radians(20)
"""A voxel gains a direction that this share of its neighbors have, if their mean angle from it is under this."""

BANDWIDTHS = np.array([0.4, 0.55, 0.75, 1.0, 1.4, 2.0])
"""In voxels."""

SAMPLE = 768
SCORES: dict[str, Any] = {
    "ordinary": lambda angles: np.mean(angles**2),
    "trimmed": lambda angles: stats.trim_mean(angles**2, 0.05),
    "median": np.median,
}


class Smoothed(NamedTuple):
    """Voxel × fiber × 3, and the bandwidths in world units for voxels of up to one fiber and for those of more."""

    directions: np.ndarray
    bandwidths: tuple[float, float]


class _Clusters(NamedTuple):
    """Each one's mean, the share of the neighborhood that has it, and its members' mean angle from it."""

    means: Array
    shares: Array
    spreads: Array


def smooth(directions: np.ndarray, grid: Grid, bandwidth: float | str = "median") -> Smoothed:
    """Smooth every voxel, at a bandwidth in world units or at that which a kind of cross-validation chooses."""
    require_bandwidth(bandwidth)
    crossing = directions[:, 1].any(-1)
    if isinstance(bandwidth, str):
        groups = directions[:, 0].any(-1) & ~crossing, crossing
        single, several = (_chosen(directions, grid, np.flatnonzero(group), bandwidth) for group in groups)
    else:
        single = several = float(bandwidth)
    smoothed, _ = _run(directions, grid, np.arange(len(directions)), np.where(crossing, several, single), own=True)
    return Smoothed(smoothed, (single, several))


def require_bandwidth(bandwidth: Any) -> None:
    if bandwidth not in SCORES if isinstance(bandwidth, str) else not 0 < bandwidth < np.inf:
        raise InputError(f"The bandwidth must be a positive length, or {listing(SCORES, 'or')}, not {bandwidth!r}.")


def _chosen(directions: np.ndarray, grid: Grid, voxels: np.ndarray, score: str) -> float:
    """The bandwidth under which some of these voxels' directions are best foretold without them.

    It is the widest within one standard error of the best, since noise that neighbors share favors narrow ones.
    """
    voxels = voxels[np.linspace(0, len(voxels) - 1, min(len(voxels), SAMPLE)).astype(int)]
    if not len(voxels):
        return grid.spacing
    tried = grid.spacing * BANDWIDTHS
    _, angles = _run(directions, grid, np.tile(voxels, len(tried)), tried.repeat(len(voxels)), own=False)
    rows = [row[row >= 0] for row in angles.reshape(len(tried), -1)]
    scores = np.array([SCORES[score](row) if len(row) else np.inf for row in rows])
    if not len(best := rows[scores.argmin()]):
        return grid.spacing
    error = np.std([SCORES[score](again) for again in np.random.default_rng(0).choice(best, (50, len(best)))])
    return float(tried[scores <= scores.min() + error].max())


def _run(directions: np.ndarray, grid: Grid, voxels: np.ndarray, bandwidths: np.ndarray, own: bool) -> Any:
    offsets, lengths = grid.nearest(NEIGHBORS)
    present = np.vstack([directions.any(-1), np.zeros(MOST_FIBERS, bool)])

    def rows(chunk: np.ndarray) -> tuple[np.ndarray, ...]:
        neighbors = grid.at(grid.places[voxels[chunk], None] + offsets)
        neighbors[:, 0] = neighbors[:, 0] if own else -1
        near = present[neighbors]
        counts = near.sum(-1).cumsum(1)
        used = (neighbors >= 0) & (counts <= MOST_DIRECTIONS)
        weights = used * np.exp(-0.5 * np.minimum((lengths / bandwidths[chunk, None]) ** 2, 1000))
        weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300)
        voxel, neighbor, fiber = np.nonzero(near & used[..., None])
        slots = voxel, counts[voxel, neighbor] - 1 - fiber
        packed = np.zeros((len(chunk), MOST_DIRECTIONS, 4))
        packed[slots] = np.c_[directions[neighbors[voxel, neighbor], fiber], weights[voxel, neighbor]]
        return directions[voxels[chunk]], packed[..., :3], packed[..., 3]

    return over_voxels(smooth_voxel, len(voxels), rows)


def smooth_voxel(own: Array, near: Array, weights: Array) -> tuple[Array, Array]:
    """A voxel's new directions; and each old one's angle to its cluster, or −1 if it has none."""
    means, shares, spreads = _clusters(near, weights)
    had, found = own.any(-1), shares > 0
    # A cluster of a stray or two must not keep a direction from the bundle beside it.
    costs = jnp.where(had[:, None] & found, axes.angle(own[:, None], means) - 2 - 0.3 * shares, 0.0)
    order = axes.best_order(costs)
    matched = had & found[order]
    kept = matched | ((shares > COMMON) & (spreads < TIGHT))[order]
    packing = (kept & (kept.cumsum() - 1 == np.arange(MOST_FIBERS)[:, None]))[..., None]
    return (packing * means[order]).sum(1), jnp.where(matched, axes.angle(own, means[order]), -1.0)


def _clusters(near: Array, weights: Array) -> _Clusters:
    distances = axes.angle(near[:, None], near)

    def describe(chosen: Array, count: Any) -> _Clusters:
        def one(inside: Array, medoid: Array) -> _Clusters:
            mass = inside * weights
            mean = axes.karcher_mean(near, mass, near[medoid])
            return _Clusters(mean, mass.sum(), (mass * axes.angle(near, mean)).sum() / mass.sum())

        return lax.map(lambda row: one(*row), (axes.members(distances, chosen, count), chosen))

    def score(chosen: Array, count: Array) -> Array:
        apart = distances[chosen][:, chosen] + 2 * (np.tri(MOST_FIBERS) + (np.arange(MOST_FIBERS) >= count))
        width = axes.silhouette(distances, weights, axes.members(distances, chosen, count))
        return jnp.where(apart.min() > ONE_BUNDLE, width, -2.0)

    choices = axes.medoids(distances, weights, MOST_FIBERS)
    scores = lax.map(lambda row: score(*row), (choices[1:], np.arange(2, MOST_FIBERS + 1)))
    best = jnp.where(scores.max() > -2, scores.argmax() + 1, 0)
    return jax.tree.map(jnp.nan_to_num, describe(choices[best], best + 1))
