"""Distributions that are cheap to draw from and to score, for the priors and proposals of particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

TURN = 2 * np.pi


class LogLogistic(Distribution):
    """A positive value whose log is logistic, with this median and about this standard deviation."""

    support = constraints.positive

    def __init__(self, median: Any, spread: Any) -> None:
        self.median, self.scale = median, 0.55 * spread
        super().__init__()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.median * jnp.exp(self.scale * jax.random.logistic(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        z = jnp.abs(jnp.log(value / self.median)) / self.scale
        return -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(self.scale * value)


class Heading(Distribution):
    """An angle near one of ``folds`` evenly spaced directions: wrapped Cauchy, of about this width in radians."""

    support = constraints.interval(0.0, TURN)

    def __init__(self, direction: Any, width: Any, folds: int = 2) -> None:
        self.direction, self.width, self.folds = direction, width, folds
        super().__init__()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        u, fold = jax.random.uniform(key, (2, *sample_shape))
        offset = self.width * jnp.tan(np.pi * (u - 0.5)) + jnp.floor(fold * self.folds) * TURN / self.folds
        return (self.direction + offset) % TURN

    def log_prob(self, value: Array) -> Array:
        r = jnp.exp(-self.folds * self.width)
        return jnp.log((1 - r**2) / (1 + r**2 - 2 * r * jnp.cos(self.folds * (value - self.direction))) / TURN)


class Places(Distribution):
    """A point in a pixel that is drawn by its running total of chances; or, one time in ten, anywhere in a box."""

    support = constraints.real_vector
    ANYWHERE = 0.1

    def __init__(self, running: Array, frame: tuple[int, int], low: Array, high: Array) -> None:
        self.running, self.frame, self.low, self.high = running, frame, low, high
        super().__init__(event_shape=(2,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        u = jax.random.uniform(key, (4,))
        row, column = jnp.divmod(jnp.searchsorted(self.running, u[0]), self.frame[1])
        within = jnp.array([column, row]) + u[2:]
        return jnp.where(u[1] < self.ANYWHERE, self.low + u[2:] * (self.high - self.low), within)

    def log_prob(self, value: Array) -> Array:
        (height, width), running = self.frame, self.running
        column, row = jnp.floor(value).astype(int)
        index, inside = row * width + column, (column >= 0) & (column < width) & (row >= 0) & (row < height)
        chance = jnp.where(inside, running[index] - jnp.where(index > 0, running[index - 1], 0.0), 0.0)
        return jnp.log(self.ANYWHERE / (self.high - self.low).prod() + (1 - self.ANYWHERE) * chance)
