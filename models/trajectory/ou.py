"""The Ornstein–Uhlenbeck process (§5.4.2 of the thesis), and the motion whose velocity follows it (§5.5)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace.core.data import Data, Step, require_observations
from statespace.core.engine import Engine
from statespace.core.errors import InputError
from statespace.core.filter import Filter
from statespace.core.method import count, require_count
from statespace.core.model import Params, StateSpaceModel
from statespace.inference.optimize.engines import Laplace
from statespace.models.trajectory.axes import KalmanByAxis
from statespace.models.trajectory.motion import mean_decay, motion
from statespace.numerics import small

FLOOR = 1e-3
"""No parameter falls below this share of its typical size. Identical readings would send the noise to zero."""


def _array(default: float) -> Any:
    return eqx.field(default=default, converter=lambda value: jnp.asarray(value, float))


def _round_about(typical: Array) -> dist.Distribution:
    """Half a Cauchy distribution: nearly flat up to the typical size, with a tail that lets the data go far past."""
    return dist.TruncatedCauchy(0.0, typical, low=FLOOR * typical)


def _typical_step(values: Any) -> Array:
    """The median size of a change, leaving out those that are zero or unknown."""
    values = np.reshape(values, (len(values), -1))
    changes = np.concatenate([np.abs(np.diff(column[~np.isnan(column)])) for column in values.T])
    return jnp.asarray(np.median(changes[changes > 0]) if changes.any() else 1.0)


class OrnsteinUhlenbeck(StateSpaceModel):
    """A scalar that is pulled back toward its mean, and is observed with noise: dx = -γ (x - μ) dt + λ dW.

    Its parameters are ``mean`` (μ), ``friction`` (γ), ``diffusion_sd`` (λ) and ``noise_sd`` (σ).

    Attributes:
        center, length_scale, time_scale: a typical value, a typical change in it, and a typical time between
            rows. The priors are weak ones round these; ``from_data`` sets them.
    """

    center: Array = _array(0.0)
    length_scale: Array = _array(1.0)
    time_scale: Array = _array(1.0)

    @classmethod
    def from_data(cls, data: Data) -> Self:
        """The model with its scales taken from the data, so that their units and origin don't matter."""
        require_observations(data)
        return cls(np.nanmedian(data.y), _typical_step(data.y), _typical_step(data.t))

    def prior(self) -> dict[str, Any]:
        return {
            "mean": dist.Normal(self.center, 100 * self.length_scale),
            "friction": _round_about(1 / self.time_scale),
            "diffusion_sd": _round_about(self.length_scale / self.time_scale**0.5),
            "noise_sd": _round_about(self.length_scale),
        }

    def start(self, data: Data) -> Params:
        friction, diffusion_sd = 0.1 / self.time_scale, self.length_scale / self.time_scale**0.5
        return {"mean": self.center, "friction": friction, "diffusion_sd": diffusion_sd, "noise_sd": self.length_scale}

    def initial(self, p: Params) -> dist.Distribution:
        return dist.Normal(p["mean"], p["diffusion_sd"] / jnp.sqrt(2 * p["friction"]))

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        decay = p["friction"] * step.dt
        sd = p["diffusion_sd"] * jnp.sqrt(step.dt * mean_decay(2 * decay))
        return dist.Normal(p["mean"] + (x - p["mean"]) * jnp.exp(-decay), sd)

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, p["noise_sd"])


class IntegratedOU(StateSpaceModel):
    """Motion with friction and random pushes, alike along each axis: du = -γ u dt + λ dW, dx = u dt + ξ dW′.

    The state is the positions and then the velocities, and so is a row of ``y``. The parameters are ``friction``
    (γ), ``acceleration_sd`` (λ), ``wander_sd`` (ξ), and the noises ``position_sd`` (σ) and ``velocity_sd`` (τ).

    Attributes:
        dimensions: the number of axes.
        measured_velocity: whether ``y`` has velocities after its positions.
        length_scale, time_scale: a typical distance and time between rows. The priors are weak ones round
            these. The defaults suit GPS in metres and seconds; ``from_data`` sets them for anything else.
        origin: where the path starts, give or take a million length scales.
    """

    dimensions: int = count(2)
    measured_velocity: bool = True
    length_scale: Array = _array(10.0)
    time_scale: Array = _array(10.0)
    origin: Array = _array(0.0)

    def __check_init__(self) -> None:
        require_count(self.dimensions, "IntegratedOU's dimensions")

    @classmethod
    def from_data(cls, data: Data, measured_velocity: bool = True) -> Self:
        """The model with its dimensions and scales taken from the data, so that their units don't matter."""
        require_observations(data)
        y = np.reshape(data.y, (len(data), -1))
        dimensions, odd = divmod(y.shape[1], 1 + measured_velocity)
        if odd:
            raise InputError(f"y has {y.shape[1]} columns, so not a velocity for each position: is none measured?")
        positions = y[:, :dimensions]
        first = np.nan_to_num(positions[np.argmin(np.isnan(positions), axis=0), np.arange(dimensions)])
        return cls(dimensions, measured_velocity, _typical_step(positions), _typical_step(data.t), first)

    def default_engine(self) -> Engine:
        return Laplace()

    def default_filter(self) -> Filter | None:
        """A subclass may tie the axes together, so only this class itself is filtered an axis at a time."""
        return KalmanByAxis() if type(self) is IntegratedOU and self.dimensions > 1 else None

    def prior(self) -> dict[str, Any]:
        return {name: _round_about(typical) for name, typical in self._typical().items()}

    def start(self, data: Data) -> Params:
        return {name: typical / 3 for name, typical in self._typical().items()}

    def initial(self, p: Params) -> dist.Distribution:
        mean = jnp.hstack([jnp.broadcast_to(self.origin, self.dimensions), jnp.zeros(self.dimensions)])
        steady_velocity_sd = p["acceleration_sd"] / jnp.sqrt(2 * p["friction"])
        return dist.Normal(mean, self._each_axis(1e6 * self.length_scale, steady_velocity_sd))

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        move = motion(p["friction"], p["acceleration_sd"], p["wander_sd"], step.dt)
        matrix = self._blocks(1.0, move.coast, 0.0, move.decay)
        cov = self._blocks(move.position_variance, move.covariance, move.covariance, move.velocity_variance)
        return dist.MultivariateNormal(small.matvec(matrix, x), cov)

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        if self.measured_velocity:
            return dist.Normal(x, self._each_axis(p["position_sd"], p["velocity_sd"]))
        return dist.Normal(x[: self.dimensions], p["position_sd"])

    def _each_axis(self, for_position: Array, for_velocity: Array) -> Array:
        return jnp.where(np.arange(2 * self.dimensions) < self.dimensions, for_position, for_velocity)

    def _blocks(self, *entries: Array | float) -> Array:
        """A 2 × 2 matrix, row by row, repeated for each axis. A sum compiles far faster than a concatenation."""
        places = [np.kron(place.reshape(2, 2), np.eye(self.dimensions)) for place in np.eye(4)]
        return jnp.asarray(sum(entry * place for entry, place in zip(entries, places, strict=True)))

    def _typical(self) -> Params:
        length, time = self.length_scale, self.time_scale
        typical = {"friction": 1 / time, "acceleration_sd": length / time**1.5, "wander_sd": length / time**0.5}
        return typical | {"position_sd": length} | ({"velocity_sd": length / time} if self.measured_velocity else {})
