"""The Kalman likelihood of motion whose axes are independent."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.data import Data
from statespace.core.system import System
from statespace.inference.filters.kalman import Kalman


class KalmanByAxis(Kalman):
    """The Kalman filter, with the likelihood summed over a model's axes, each a filter of two states.

    The answer is the same. The cost is linear in the dimensions, and one axis is all that is compiled.
    The model has the fields ``dimensions`` and ``origin``, and ``y`` holds each quantity for all axes in turn.
    """

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        model: Any = system.model

        def along(axis: tuple[Array, Array]) -> Array:
            line, readings = dataclasses.replace(model, dimensions=1, origin=axis[0]), data.replace(y=axis[1])
            return Kalman().log_likelihood(System(line, readings, system.params), readings, key)

        origins = jnp.broadcast_to(model.origin, model.dimensions)
        columns = jnp.moveaxis(data.y.reshape(len(data), -1, model.dimensions), 2, 0)
        return jax.lax.map(along, (origins, columns)).sum()
