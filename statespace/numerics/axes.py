"""Axes: unit vectors that are the same as their opposites. Their angles, means and clusters."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ARCCOS = [-0.0012624911, 0.0066700901, -0.0170881256, 0.0308918810, -0.0501743046, 0.0889789874, -0.2145988016]
_ARCCOS += [1.5707963050]


def unit(vectors: Any) -> Any:
    """Vectors along the last axis at length one, or zero if they are zero. For NumPy and JAX arrays alike."""
    squares = (vectors * vectors).sum(-1, keepdims=True)
    return vectors / (squares + (squares == 0)) ** 0.5


def dot(a: Any, b: Any) -> Any:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def angle(a: Any, b: Any) -> Any:
    """The acute angle, to 2e-8, by a polynomial (Abramowitz and Stegun, 4.4.46), which unlike arccos is vectorised."""
    cosine, series = abs(dot(a, b)), 0.0
    for coefficient in _ARCCOS:
        series = series * cosine + coefficient
    return abs(1 - cosine) ** 0.5 * series


def karcher_mean(axes: Array, weights: Array, start: Array, steps: int = 3) -> Array:
    """The axis with the least weighted sum of squared angles, from a start near it."""
    shares = weights / jnp.maximum(weights.sum(), 1e-300)

    def step(_: Array, mean: Array) -> Array:
        cosines = dot(axes, mean)
        pulls = shares * jnp.sign(cosines) * (angle(axes, mean) + 1e-9) / (jnp.sqrt(jnp.abs(1 - cosines**2)) + 1e-9)
        tangent = (pulls[:, None] * (axes - cosines[:, None] * mean)).sum(0)
        length = jnp.sqrt(dot(tangent, tangent))
        return unit(jnp.cos(length) * mean + jnp.sinc(length / np.pi) * tangent)

    return lax.fori_loop(0, steps, step, start)


def medoids(distances: Array, weights: Array, most: int) -> Array:
    """For each number of clusters up to ``most``, a row of their medoids' indices, of which that many count.

    Each row adds the best new medoid to the row before, and then tries to swap each in turn (Kaufman and Rousseeuw).
    """
    places = jnp.arange(most)

    def best_beside(chosen: Array, others: Array) -> Array:
        nearest = jnp.where(others[:, None], distances[chosen], jnp.inf).min(0)
        costs = (weights[:, None] * jnp.minimum(distances, nearest[:, None])).sum(0)
        return jnp.argmin(jnp.where(weights > 0, costs, jnp.inf))

    def grow(chosen: Array, last: Array) -> tuple[Array, Array]:
        def swap(turn: Array, chosen: Array) -> Array:
            place = (last + turn) % (last + 1)
            return jnp.where(places == place, best_beside(chosen, (places <= last) & (places != place)), chosen)

        return (lax.fori_loop(0, last + 1 + (last > 0), swap, chosen),) * 2

    return lax.scan(grow, jnp.zeros(most, int), places)[1]


def members(distances: Array, chosen: Array, count: Any) -> Array:
    """Cluster × point: whether the point is nearest to that one of the first ``count`` medoids."""
    places = jnp.arange(len(chosen))[:, None]
    return places == jnp.where(places < count, distances[chosen], jnp.inf).argmin(0)


def silhouette(distances: Array, weights: Array, clusters: Array) -> Array:
    """The weighted mean of how much nearer each point is to its own cluster than to the next, from −1 to 1."""
    masses = clusters * weights
    others = masses.sum(1, keepdims=True) - masses
    means = jnp.stack([(mass[:, None] * distances).sum(0) for mass in masses]) / others
    own = jnp.where(clusters, means, 0.0).sum(0)
    next_best = jnp.where(~clusters & (others > 0), means, jnp.inf).min(0)
    return (weights * jnp.nan_to_num((next_best - own) / jnp.maximum(own, next_best))).sum() / weights.sum()


def best_order(costs: Any) -> Any:
    """For each row of a square matrix, its column in the assignment of least total cost. Leading axes are a batch."""
    orders = np.array(list(itertools.permutations(range(costs.shape[-1]))))
    best = costs[..., np.arange(costs.shape[-1]), orders].sum(-1).argmin(-1)
    return (orders if isinstance(costs, np.ndarray) else jnp.asarray(orders))[best]
