"""Weighted points."""

import jax.numpy as jnp
from jax import Array


def even_weights(count: int) -> Array:
    """As logarithms."""
    return jnp.full(count, -jnp.log(count), float)


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of some rows, under weights that sum to one."""
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)
