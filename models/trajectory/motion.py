"""How a position and its velocity move under friction and random pushes, accurately at any time step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

SHORT = 0.05
"""Below this product of friction and time the closed forms cancel, and their series take over."""

_MEAN_DECAY = [(-1) ** k / math.factorial(k + 1) for k in range(9)]
_SPREAD = [(-1) ** k * (2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(9)]


class Motion(NamedTuple):
    """One step along one axis: the position gains ``coast`` times the velocity, which shrinks by ``decay``."""

    coast: Array
    decay: Array
    position_variance: Array
    covariance: Array
    velocity_variance: Array


def motion(friction: Array, acceleration_sd: Array, wander_sd: Array, dt: Array) -> Motion:
    """The integral of the thesis's (5.77). It replaces (5.81), whose variance grows exponentially with ``dt``."""
    x, power = friction * dt, acceleration_sd**2
    coast, decay = dt * mean_decay(x), jnp.exp(-x)
    position_variance = power * dt**3 * _spread(x) + wander_sd**2 * dt
    return Motion(coast, decay, position_variance, power * coast**2 / 2, power * coast * (1 + decay) / 2)


def mean_decay(x: Array) -> Array:
    """The mean of ``exp(-s)`` over ``0 < s < x``."""
    return _piecewise(x, _MEAN_DECAY, lambda x: (1 - jnp.exp(-x)) / x)


def _spread(x: Array) -> Array:
    """The variance that the pushes add to the position, over ``λ² dt³``. It is 1/3 without friction."""

    def closed(x: Array) -> Array:
        lost = -jnp.expm1(-x)
        return (x - lost - lost**2 / 2) / x**3

    return _piecewise(x, _SPREAD, closed)


def _piecewise(x: Array, series: list[float], closed: Callable[[Array], Array]) -> Array:
    """Each form sees only arguments that suit it, or the unused one would spoil the gradient."""
    short = x < SHORT
    near, total = jnp.where(short, x, 0.0), jnp.zeros_like(x)
    for coefficient in reversed(series):
        total = total * near + coefficient
    return jnp.where(short, total, closed(jnp.where(short, 1.0, x)))
