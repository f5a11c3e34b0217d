"""Bayesian calibration (Kennedy and O'Hagan, 2001)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from numpyro import distributions as dist

from statespace import Data, Model
from statespace.extend import Chooser, Params, walk
from statespace.models.emulator.base import Emulator
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.regression import Scales, inputs_of
from statespace.models.emulator.responses import at_settings
from statespace.models.emulator.search import checked_bounds
from statespace.models.emulator.surface import Surface


class KennedyOHagan(Model):
    """Bayesian calibration (Kennedy and O'Hagan, 2001): field data as a simulator plus a discrepancy plus noise.

    The data are ``ss.Data(y, x=settings)``, and the discrepancy is a Gaussian process. The parameters are the
    simulator's ``theta``, uniform within the bounds, ``discrepancy_sd``, ``length_scales`` and ``noise_sd``. An
    emulator's uncertainty is added to the covariance, but its hyperparameters stay as the runs alone set them.

    Attributes:
        simulator: a ``Surface`` over the settings and then the parameters; or a JAX function of the settings, a row
            each, and the vector ``theta``.
        bounds: the least and the greatest value of each parameter.
        noise_sd: that of the measurements, if it is known.
        emulator_cov: the emulator's covariance between the measurements, to use at every ``theta``. With thousands of
            runs it costs too much to work out each time.
    """

    simulator: Surface | Callable[..., Any]
    bounds: Any = eqx.field(converter=checked_bounds)
    noise_sd: float | None = eqx.field(default=None, kw_only=True)
    emulator_cov: Any = eqx.field(default=None, kw_only=True)

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        scales = Scales.of(data)
        entries = {
            "theta": dist.Uniform(self.bounds[:, 0], self.bounds[:, 1]),
            "discrepancy_sd": dist.HalfNormal(scales.spread / 2),
            "length_scales": dist.LogNormal(jnp.log(scales.span / 3), 0.7),
            "noise_sd": self.noise_sd or dist.HalfNormal(scales.spread / 2),
        }
        return walk(entries, choose, f"{self.model_name}.prior")

    def observation(self, p: Params, data: Data) -> dist.Distribution:
        x = inputs_of(data)
        cov = GaussianProcess().covariance(p | {"signal_sd": p["discrepancy_sd"]}, Scales.of(data), x)
        if not isinstance(self.simulator, Surface):
            return dist.MultivariateNormal(self.simulator(x, p["theta"]), cov)
        surface, x = self.simulator, x[:, : self.simulator.x.shape[1] - len(self.bounds)]
        points = surface.pinned(jnp.column_stack([x, jnp.tile(p["theta"], (len(x), 1))]))
        cov += surface.traced_covariance(points, points) if self.emulator_cov is None else self.emulator_cov
        return dist.MultivariateNormal(at_settings(surface, x, p["theta"]), cov)

    def check(self, data: Data) -> None:
        Emulator.check(GaussianProcess(), data)
