"""Choosing the time window from the past alone."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.models.density.kernel import Past, Snapshot
from statespace.models.density.peaks import spread_points

FEWEST_POINTS = 11
SAMPLE = 96
"""Cross-validation sums over at most this many of a window's points, against all the others."""


def sizes(capacity: int) -> np.ndarray:
    """The candidates, as numbers of points, each about √2 times the last."""
    return np.geomspace(FEWEST_POINTS, capacity, 1 + round(2 * np.log2(capacity / FEWEST_POINTS))).round().astype(int)


def holding(past: Past, size: Array) -> Array:
    """The window that holds the newest ``size`` points, with all that share their times, and no others."""
    oldest = jnp.max(jnp.where(past.present & (jnp.arange(len(past.ages))[::-1] < size), past.ages, 0.0))
    beyond = jnp.min(jnp.where(past.ages > oldest, past.ages, jnp.inf))
    window = jnp.where(jnp.isfinite(beyond), (oldest + jnp.minimum(beyond, 2 * oldest)) / 2, 1.25 * oldest)
    return jnp.where(oldest > 0, window, jnp.where(jnp.isfinite(beyond), beyond / 2, 1e-300))


def cross_validation(estimate: Snapshot) -> Array:
    """Minus the least-squares criterion (11): twice the mean left-out density, less the integral of the square."""
    inside, size = estimate.weights != 0, len(estimate.center)
    count = inside.sum()
    sample = jnp.where(count <= SAMPLE, len(inside) - 1 - jnp.arange(SAMPLE), spread_points(1.0 * inside, SAMPLE))

    def add(i: Array, totals: Array) -> Array:
        wide, own = estimate.kernels(estimate.points[:, sample[i]], 2.0), estimate.weights[sample[i]]
        left_out = (estimate.weights @ wide**2 - own) / jnp.maximum(1 - own, 0.1)
        return totals + jnp.array([own * (estimate.weights @ wide) * 2 ** (-size / 2), own, left_out])

    used = jnp.minimum(count, SAMPLE)
    square, mass, left_out = lax.fori_loop(0, used, add, jnp.zeros(3))
    return (2 * left_out / used - square / mass) * jnp.exp(estimate.log_peak)
