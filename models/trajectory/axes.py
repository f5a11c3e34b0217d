"""Filtering and smoothing motion an axis at a time. The answer is the same, at a cost linear in the dimensions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from statespace import Data, DiffuseKalman, Kalman, System
from statespace.extend import Params
from statespace.models.trajectory.base import MotionModel


class KalmanByAxis(Kalman):
    """The Kalman filter of a ``MotionModel``, with the likelihood summed over its axes."""

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        return _summed(system, data, key)


class DiffuseByAxis(DiffuseKalman):
    """The same, from a diffuse start."""

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        return _summed(system, data, key)


def _summed(system: System, data: Data, key: Array) -> Array:
    model: Any = system.model
    return model.over_axes(lambda *line: model.axis_filter().log_likelihood(*line, key), data, system.params).sum()


class Knots(NamedTuple):
    """The smoothed position and velocity at each row: row × axis × 2, and row × axis × 2 × 2.

    Attributes:
        cross: the covariance with the next row's.
    """

    mean: Any
    cov: Any
    cross: Any


def smooth_axes(model: MotionModel, data: Data, p: Params) -> Knots:
    engine: Any = model.axis_filter()

    def smooth(system: System, readings: Data) -> tuple[Array, Array, Array]:
        beliefs = engine.beliefs(system, readings, jax.random.key(0))
        return engine.smooth_pairs(system, beliefs, readings.steps())

    return Knots(*(x.swapaxes(0, 1) for x in model.over_axes(smooth, data, p)))


class Leverage(NamedTuple):
    """Residuals, and the diagonals of the smoother matrices S, γT, U and γV; zero where a reading is missing."""

    position: Any
    velocity: Any
    s: Any
    t: Any
    u: Any
    v: Any

    def left_out(self) -> Any:
        """Each position less its estimate without that row: Theorem 2."""
        ratio = self.t / (1 - self.v)
        return (self.position + ratio * self.velocity) / (1 - self.s - ratio * self.u)


def leverage(knots: Knots, data: Data, p: Params) -> Leverage:
    y = data.y.reshape(len(data), -1, knots.mean.shape[1])
    residuals, precisions = [], []
    for index, what in enumerate(("position", "velocity")):
        reading = y[:, index] if index < y.shape[1] else jnp.nan * y[:, 0]
        weight = jnp.reshape(data.inputs.get(f"{what}_weight", 1.0), (-1, 1))
        residuals.append(jnp.where(jnp.isnan(reading), 0.0, reading - knots.mean[..., index]))
        precisions.append(jnp.where(jnp.isnan(reading), 0.0, weight / p.get(f"{what}_sd", 1.0) ** 2))
    return Leverage(*residuals, *(knots.cov[..., i, j] * precisions[j] for i in range(2) for j in range(2)))
