"""Judging a value by its predictive distribution, which is normal or is given by draws along the first axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

LEAST_TAIL = 1e-300


class Scored(NamedTuple):
    """A forecast, and its continuous ranked probability score (Gneiting and Raftery, 2007)."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    crps: Array


def under_normal(y: Array, mean: Array, sd: Array, level: float) -> Scored:
    z, reach = (y - mean) / sd, ndtri((1 + level) / 2) * sd
    crps = sd * (z * (2 * ndtr(z) - 1) + jnp.sqrt(2 / jnp.pi) * jnp.exp(-(z**2) / 2) - jnp.pi**-0.5)
    return Scored(mean, sd, mean - reach, mean + reach, jnp.where(sd == 0, jnp.abs(y - mean), crps))


def under_draws(y: Array, draws: Array, level: float) -> Scored:
    """The score has no bias, however few the draws are, and the interval's ends are draws. NaN draws are left out."""
    ordered, count = jnp.sort(draws, 0), (~jnp.isnan(draws)).sum(0)
    ranks = jnp.arange(1, len(draws) + 1).reshape(-1, *[1] * y.ndim)
    spread = jnp.nansum((2 * ranks - count - 1) * (ordered - ordered[0]), 0) / (count * (count - 1))
    outside = jnp.maximum(jnp.round((count + 1) * (1 - level) / 2).astype(int), 1)
    lower, upper = jnp.take_along_axis(ordered, jnp.stack([outside - 1, count - outside]), 0)
    crps = jnp.nanmean(jnp.abs(draws - y), 0) - spread
    return Scored(jnp.nanmean(draws, 0), jnp.nanstd(draws, 0, ddof=1), lower, upper, crps)


def quantile_residual(y: Array, draws: Array, log_density: Array, key: Array) -> Array:
    """The normal score of the value's rank among the draws, with ties broken at random (Dunn and Smyth, 1996).

    That is exactly standard normal, however few the draws are. It cannot tell how far beyond all of them a value lies,
    so there the tail is capped by the density times the distance, which bounds any tail as light as Cauchy's. A
    ``log_density`` of NaN sets no cap.
    """
    below, above, equal = ((draws < y).sum(0), (draws > y).sum(0), (draws == y).sum(0))
    share, total = jax.random.uniform(key, y.shape, minval=1e-12), below + above + equal + 1
    lower, upper = (below + share * (equal + 1)) / total, (above + (1 - share) * (equal + 1)) / total
    cap = jnp.exp(log_density) * jnp.nanmax(jnp.abs(draws - y), 0)
    tail = jnp.fmin(jnp.minimum(lower, upper), jnp.where((below == total - 1) | (above == total - 1), cap, 1.0))
    residual = jnp.sign(upper - lower) * ndtri(jnp.maximum(tail, LEAST_TAIL))
    return jnp.where(total > 1, residual, jnp.nan)
