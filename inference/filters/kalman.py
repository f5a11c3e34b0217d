"""The Kalman filter, and its extension by differentiation."""

import jax
from jax import Array, lax

from statespace.core.data import Data
from statespace.core.system import System
from statespace.inference.filters import covariance_form, needs
from statespace.inference.filters.gaussian import GaussianFilter

LONG = 5000
"""From this many rows, a second and faster form of the likelihood repays the time to compile it."""


class Kalman(GaussianFilter):
    """The exact filter for a linear-Gaussian model (Kalman, 1960). It refuses any other model."""

    needs = (needs.LINEAR_GAUSSIAN,)

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        def factored() -> Array:
            return super(Kalman, self).log_likelihood(system, data, key)

        if len(data) < LONG:
            return factored()
        quick, lost = covariance_form.log_likelihood(system, data)
        return lax.cond(lost, jax.checkpoint(factored), lambda: quick)


class EKF(GaussianFilter):
    """The extended Kalman filter. It linearises each mean at the current estimate, and takes the noise there."""

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)
