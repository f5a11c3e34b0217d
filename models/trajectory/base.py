"""What the models of motion share: axes that move alike, and how they are observed."""

import dataclasses
from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import Data, Filter, InputError, StateSpaceModel, Step, System
from statespace.extend import Params, count, number, require_count, require_observations

FLOOR = 1e-3
"""No parameter falls below this share of its typical size. Identical readings would send the noise to zero."""


def round_about(typical: Array, floor: float = FLOOR) -> dist.Distribution:
    """Half a Cauchy distribution: nearly flat up to the typical size, with a tail that lets the data go far past."""
    return dist.TruncatedCauchy(0.0, typical, low=floor * typical)


def typical_step(values: Any) -> Any:
    """The median size of a change, leaving out those that are zero or unknown."""
    values = np.reshape(np.asarray(values), (len(values), -1))
    changes = np.concatenate([np.abs(np.diff(column[~np.isnan(column)])) for column in values.T])
    return np.median(changes[changes > 0]) if changes.any() else 1.0


class MotionModel(StateSpaceModel):
    """Positions and velocities along axes that move alike and independently.

    The state is the positions and then the velocities, and so is a row of ``y``, with the noises ``position_sd`` (σ)
    and ``velocity_sd``. The optional inputs ``position_weight`` and ``velocity_weight`` divide a row's variances.

    Attributes:
        dimensions: the number of axes.
        measured_velocity: whether a row of ``y`` has velocities after its positions.
        length_scale: a typical distance between rows. The priors are weak ones round this and the next. The defaults
            suit GPS in metres and seconds; ``from_data`` sets them for anything else.
        time_scale: a typical time between rows.
        origin: where the path starts, give or take a million length scales.
        degrees_of_freedom: of Student's t noise, for readings with outliers; ``None`` for normal noise.
    """

    dimensions: int = count(2)
    measured_velocity: bool = True
    length_scale: Any = number(10.0)
    time_scale: Any = number(10.0)
    origin: Any = number(0.0)
    degrees_of_freedom: float | None = None

    def __check_init__(self) -> None:
        require_count(self.dimensions, f"{self.model_name}'s dimensions")
        if self.degrees_of_freedom is not None and not self.degrees_of_freedom > 2:
            raise InputError(f"The degrees of freedom must be over 2, but are {self.degrees_of_freedom!r}.")

    @classmethod
    def from_data(cls, data: Data, measured_velocity: bool = True, **settings: Any) -> Self:
        """Make the model with its dimensions, origin and scales taken from the data, so that units don't matter.

        Args:
            data: a row of ``y`` holds the positions, and then any velocities.
            measured_velocity: whether it holds velocities.
            **settings: the model's other fields.

        Returns:
            The model.
        """
        require_observations(data)
        y = np.reshape(np.asarray(data.y), (len(data), -1))
        dimensions, odd = divmod(y.shape[1], 1 + measured_velocity)
        if odd:
            raise InputError(f"y has {y.shape[1]} columns, so not a velocity for each position: is none measured?")
        positions = y[:, :dimensions]
        first = np.nan_to_num(positions[np.argmin(np.isnan(positions), axis=0), np.arange(dimensions)])
        return cls(dimensions, measured_velocity, typical_step(positions), typical_step(data.t), first, **settings)

    @abstractmethod
    def axis_filter(self) -> Filter:
        """The filter for one axis under normal noise."""

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        def sd(what: str) -> Array:
            return p[f"{what}_sd"] * step.inputs.get(f"{what}_weight", 1.0) ** -0.5

        if self.measured_velocity:
            mean, scale = x, self.each_axis(sd("position"), sd("velocity"))
        else:
            mean, scale = x[: self.dimensions], sd("position")
        nu = self.degrees_of_freedom
        return dist.Normal(mean, scale) if nu is None else dist.StudentT(nu, mean, scale)

    def vague_start(self, velocity_sd: Array) -> dist.Distribution:
        mean = jnp.hstack([jnp.broadcast_to(self.origin, self.dimensions), jnp.zeros(self.dimensions)])
        return dist.Normal(mean, self.each_axis(1e6 * self.length_scale, velocity_sd))

    def each_axis(self, for_position: Array, for_velocity: Array) -> Array:
        return jnp.where(np.arange(2 * self.dimensions) < self.dimensions, for_position, for_velocity)

    def blocks(self, *entries: Array | float) -> Array:
        """A 2 × 2 matrix, row by row, repeated for each axis. A sum compiles far faster than a concatenation."""
        places = [np.kron(place.reshape(2, 2), np.eye(self.dimensions)) for place in np.eye(4)]
        return jnp.asarray(sum(entry * place for entry, place in zip(entries, places, strict=True)))

    def over_axes(self, function: Any, data: Data, p: Params) -> Any:
        """Stack ``function(system, data)`` over the axes, each a model of two states. One is all that is compiled."""

        def along(axis: tuple[Array, Array]) -> Any:
            line, readings = dataclasses.replace(self, dimensions=1, origin=axis[0]), data.replace(y=axis[1])
            return function(System(line, readings, p), readings)

        columns = jnp.moveaxis(data.y.reshape(len(data), -1, self.dimensions), 2, 0)
        return jax.lax.map(along, (jnp.broadcast_to(self.origin, self.dimensions), columns))
