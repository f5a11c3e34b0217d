"""The Ornstein–Uhlenbeck process (§5.4.2 of the thesis), and the motion whose velocity follows it (§5.5)."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace.core.data import Data, Step, require_observations
from statespace.core.engine import Engine
from statespace.core.errors import InputError
from statespace.core.method import count, require_count
from statespace.core.model import Params, StateSpaceModel
from statespace.inference.optimize.engines import Laplace

PRIOR_SPAN = 1000.0
"""Each prior is flat in the logarithm, within this factor of what the model's scales suggest."""

_SERIES = [(-1) ** (k + 1) * (2 ** (k - 1) - 2) / math.factorial(k) for k in range(11, 2, -1)]


def _array(default: float) -> Any:
    return eqx.field(default=default, converter=lambda value: jnp.asarray(value, float))


def _round_about(typical: Array) -> dist.Distribution:
    return dist.LogUniform(typical / PRIOR_SPAN, typical * PRIOR_SPAN)


def _typical_step(values: Any) -> float:
    """The median size of a change, leaving out those that are zero or unknown."""
    values = np.reshape(values, (len(values), -1))
    changes = np.concatenate([np.abs(np.diff(column[~np.isnan(column)])) for column in values.T])
    return float(np.median(changes[changes > 0])) if changes.any() else 1.0


def _mean_decay(x: Array) -> Array:
    """The mean of ``exp(-s)`` over ``0 < s < x``."""
    return -jnp.expm1(-x) / x


def motion(friction: Array, acceleration_sd: Array, wander_sd: Array, dt: Array) -> tuple[Array, Array]:
    """The matrix that moves a position and its velocity over ``dt``, and the covariance that is added.

    This is the integral of (5.77), in place of the thesis's (5.81), which grows exponentially with ``dt``.
    """
    x = friction * dt
    short = x < 0.05  # where the closed form cancels to nothing
    near, far = jnp.where(short, x, 0.0), jnp.where(short, 1.0, x)
    lost = -jnp.expm1(-far)
    series = sum(coefficient * near**power for power, coefficient in enumerate(reversed(_SERIES)))
    cubic = jnp.where(short, series, (far - lost - lost**2 / 2) / far**3)
    coast, power = dt * _mean_decay(x), acceleration_sd**2
    position, cross = power * dt**3 * cubic + wander_sd**2 * dt, power * coast**2 / 2
    velocity = power * dt * _mean_decay(2 * x)
    return jnp.array([[1.0, coast], [0.0, jnp.exp(-x)]]), jnp.array([[position, cross], [cross, velocity]])


class OrnsteinUhlenbeck(StateSpaceModel):
    """A scalar that is pulled back toward its mean, and is observed with noise: dx = -γ (x - μ) dt + λ dW.

    Its parameters are ``mean`` (μ), ``friction`` (γ), ``diffusion_sd`` (λ) and ``noise_sd`` (σ).

    Attributes:
        center, length_scale, time_scale: a typical value, a typical change in it, and a typical time between
            rows. The priors are wide ranges round these; ``from_data`` sets them.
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
        sd = p["diffusion_sd"] * jnp.sqrt(step.dt * _mean_decay(2 * decay))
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
        length_scale, time_scale: a typical distance and time between rows. The priors are wide ranges round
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

    def prior(self) -> dict[str, Any]:
        return {name: _round_about(typical) for name, typical in self._typical().items()}

    def start(self, data: Data) -> Params:
        return {name: typical / 3 for name, typical in self._typical().items()}

    def initial(self, p: Params) -> dist.Distribution:
        mean = jnp.hstack([jnp.broadcast_to(self.origin, self.dimensions), jnp.zeros(self.dimensions)])
        return dist.Normal(mean, self._each_axis(1e6 * self.length_scale, p["acceleration_sd"] / jnp.sqrt(2 * p["friction"])))

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        move, cov = motion(p["friction"], p["acceleration_sd"], p["wander_sd"], step.dt)
        position, velocity = x.reshape(2, -1)
        mean = jnp.hstack([position + move[0, 1] * velocity, move[1, 1] * velocity])
        return dist.MultivariateNormal(mean, jnp.kron(cov, np.eye(self.dimensions)))

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        if self.measured_velocity:
            return dist.Normal(x, self._each_axis(p["position_sd"], p["velocity_sd"]))
        return dist.Normal(x[: self.dimensions], p["position_sd"])

    def _each_axis(self, for_position: Array, for_velocity: Array) -> Array:
        return jnp.where(np.arange(2 * self.dimensions) < self.dimensions, for_position, for_velocity)

    def _typical(self) -> Params:
        length, time = self.length_scale, self.time_scale
        typical = {"friction": 1 / time, "acceleration_sd": length / time**1.5, "wander_sd": length / time**0.5}
        return typical | {"position_sd": length} | ({"velocity_sd": length / time} if self.measured_velocity else {})
