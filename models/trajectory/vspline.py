"""The V-spline of chapters 2 and 3 of the thesis, as an integrated Wiener process."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from statespace import Data, DiffuseKalman, Engine, Filter, Laplace, Step
from statespace.extend import Params, count, require_count
from statespace.models.trajectory.axes import DiffuseByAxis
from statespace.models.trajectory.base import MotionModel, round_about
from statespace.numerics import small


class VSpline(MotionModel):
    """A cubic smoothing spline through positions and velocities, as a state-space model: an integrated Wiener process.

    The acceleration is white noise. The posterior mean is then the V-spline, which minimises (2.4) of Cao's thesis,
    *Inference and Characterization of Planar Trajectories*. ``fit_vspline`` sets the model up and fits it.

    The parameters are ``acceleration_sd``, and the readings' noises ``position_sd`` and ``velocity_sd``. On an
    interval, the spline's penalty nλ is ``position_sd² / (acceleration_sd² × flexibility)``, and its weight on the
    velocities, γ, is ``position_sd² / velocity_sd²``. These optional inputs describe the interval that ends at each
    row:

    - ``flexibility`` multiplies the variance of the acceleration.
    - ``speed``, as a share of the usual, multiplies it too, raised to the parameter ``speed_power``, if ``by_speed``.
    - ``state`` is the operating state, from zero, each with an ``acceleration_sd`` of its own.
    - ``jump``, where positive, marks a break: the velocity is forgotten, and the position moves by about this much.

    Attributes:
        dimensions: the number of axes.
        measured_velocity: whether a row of ``y`` has velocities after its positions.
        length_scale: a typical distance between rows. The priors are weak ones round this and the next. The defaults
            suit GPS in metres and seconds; ``from_data`` sets them for anything else.
        time_scale: a typical time between rows.
        origin: where the path starts, give or take a million length scales.
        degrees_of_freedom: of Student's t noise, for readings with outliers; ``None`` for normal noise.
        states: the number of operating states, such as a boom up and down.
        by_speed: whether to learn how much stiffer the path is when it is slow.
    """

    states: int = count(1)
    by_speed: bool = False

    def __check_init__(self) -> None:
        require_count(self.states, "The number of operating states")

    def default_engine(self) -> Engine:
        """Its mode, in the logarithms, is never at a noise of zero."""
        return Laplace(draws=500, differences=True)

    def default_filter(self) -> Filter | None:
        return DiffuseByAxis() if self.degrees_of_freedom is None and type(self) is VSpline else None

    def axis_filter(self) -> Filter:
        return DiffuseKalman()

    def prior(self) -> dict[str, Any]:
        """Where the noise exceeds the steps, the acceleration can be very small beside them."""
        floors = {"position_sd": 1e-4, "velocity_sd": 1e-6, "acceleration_sd": 1e-8}
        sizes = {name: round_about(typical, floors[name]) for name, typical in self._typical().items()}
        return sizes | ({"speed_power": dist.Beta(0.5, 0.5)} if self.by_speed else {})

    def start(self, data: Data) -> Params:
        sizes = {name: typical / 3 for name, typical in self._typical().items()}
        return sizes | ({"speed_power": 0.5} if self.by_speed else {})

    def initial(self, p: Params) -> dist.Distribution:
        return self.vague_start(1e4 * self.length_scale / self.time_scale)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        dt, power, jump = step.dt, self.power(p, step.inputs), step.inputs.get("jump", 0.0)
        going = jump == 0
        forgotten = (100 * self.length_scale / self.time_scale) ** 2
        both = going * power * dt**2 / 2
        cov = self.blocks(
            jnp.where(going, power * dt**3 / 3, jump**2), both, both, jnp.where(going, power * dt, forgotten)
        )
        return dist.MultivariateNormal(small.matvec(self.blocks(1.0, going * dt, 0.0, going * 1.0), x), cov)

    def power(self, p: Params, inputs: dict[str, Any]) -> Any:
        """The variance that the velocity gains in unit time."""
        sd = p["acceleration_sd"][inputs["state"]] if self.states > 1 else p["acceleration_sd"]
        return sd**2 * inputs.get("flexibility", 1.0) * (inputs["speed"] ** p["speed_power"] if self.by_speed else 1.0)

    def _typical(self) -> Params:
        length, time = self.length_scale, self.time_scale
        push = length / time**1.5 * (jnp.ones(self.states) if self.states > 1 else 1.0)
        speed = {"velocity_sd": length / time} if self.measured_velocity else {}
        return {"acceleration_sd": push, "position_sd": length} | speed
