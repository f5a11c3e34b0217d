"""The Ornstein–Uhlenbeck process (§5.4.2 of the thesis), and the motion whose velocity follows it (§5.5)."""

import importlib
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import Data, Engine, Filter, Kalman, Laplace, StateSpaceModel, Step
from statespace.extend import Params, number, require_observations
from statespace.models.trajectory.axes import KalmanByAxis
from statespace.models.trajectory.base import MotionModel, round_about, typical_step
from statespace.models.trajectory.motion import mean_decay, motion
from statespace.numerics import small


class OrnsteinUhlenbeck(StateSpaceModel):
    """The Ornstein–Uhlenbeck process, observed with noise: an AR(1) series in continuous time.

    Use it for a scalar that is pulled back toward its mean and is seen at uneven times. It follows dx = -γ (x - μ) dt +
    λ dW, from its stationary distribution. Its parameters are ``mean`` (μ), ``friction`` (γ, for each unit of time),
    ``diffusion_sd`` (λ) and ``noise_sd`` (σ).

    Attributes:
        center: a typical value. The priors are weak ones round this and the next two; ``from_data`` sets all three.
        length_scale: a typical change from row to row.
        time_scale: a typical time between rows.
    """

    center: Any = number(0.0)
    length_scale: Any = number(1.0)
    time_scale: Any = number(1.0)

    @classmethod
    def from_data(cls, data: Data) -> Self:
        """Make the model with its scales taken from the data, so that their units and origin don't matter.

        Args:
            data: one series of scalars.

        Returns:
            The model.
        """
        require_observations(data)
        return cls(np.nanmedian(data.y), typical_step(data.y), typical_step(data.t))

    def prior(self) -> dict[str, Any]:
        return {
            "mean": dist.Normal(self.center, 100 * self.length_scale),
            "friction": round_about(1 / self.time_scale),
            "diffusion_sd": round_about(self.length_scale / self.time_scale**0.5),
            "noise_sd": round_about(self.length_scale),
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


class IntegratedOU(MotionModel):
    """The integrated Ornstein–Uhlenbeck model of motion, or continuous-time correlated random walk.

    Along each axis the velocity u is slowed by friction and pushed at random, and the position x follows it: du = -γ u
    dt + λ dW, dx = u dt + ξ dW′. The state is the positions and then the velocities, and so is a row of ``y``. For a
    GPS log, ``smooth_track`` sets it up and fits it.

    The parameters, in metres and seconds, are ``friction`` (γ, 1/s), ``acceleration_sd`` (λ, m/s/√s), ``wander_sd`` (ξ,
    m/√s), and the readings' noises ``position_sd`` (σ, m) and ``velocity_sd`` (τ, m/s). The optional inputs
    ``position_weight`` and ``velocity_weight`` divide a row's noise variances.

    Attributes:
        dimensions: the number of axes.
        measured_velocity: whether a row of ``y`` has velocities after its positions.
        length_scale: a typical distance between rows. The priors are weak ones round this and the next. The defaults
            suit GPS in metres and seconds; ``from_data`` sets them for anything else.
        time_scale: a typical time between rows.
        origin: where the path starts, give or take a million length scales.
        degrees_of_freedom: of Student's t noise, for readings with outliers; ``None`` for normal noise.
    """

    def default_engine(self) -> Engine:
        return Laplace(differences=True)

    def default_filter(self) -> Filter | None:
        """A subclass may tie the axes together, so only this class itself is filtered an axis at a time."""
        separable = type(self) is IntegratedOU and self.dimensions > 1 and self.degrees_of_freedom is None
        return KalmanByAxis() if separable else None

    def stream_class(self) -> Any:
        """What ``ss.resume`` makes of a file that this family's stream saved."""
        return importlib.import_module(__package__).TrackStream

    def axis_filter(self) -> Filter:
        return Kalman()

    def prior(self) -> dict[str, Any]:
        return {name: round_about(typical) for name, typical in self._typical().items()}

    def start(self, data: Data) -> Params:
        return {name: typical / 3 for name, typical in self._typical().items()}

    def initial(self, p: Params) -> dist.Distribution:
        return self.vague_start(p["acceleration_sd"] / jnp.sqrt(2 * p["friction"]))

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        move = motion(p["friction"], p["acceleration_sd"], p["wander_sd"], step.dt)
        matrix = self.blocks(1.0, move.coast, 0.0, move.decay)
        cov = self.blocks(move.position_variance, move.covariance, move.covariance, move.velocity_variance)
        return dist.MultivariateNormal(small.matvec(matrix, x), cov)

    def _typical(self) -> Params:
        length, time = self.length_scale, self.time_scale
        typical = {"friction": 1 / time, "acceleration_sd": length / time**1.5, "wander_sd": length / time**0.5}
        return typical | {"position_sd": length} | ({"velocity_sd": length / time} if self.measured_velocity else {})
