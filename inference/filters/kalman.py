"""The Kalman filter, and its extension by differentiation."""

import jax
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.model.system import System
from statespace.inference.filters import covariance_form, needs
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.numerics import small
from statespace.numerics.gaussian import Gaussian

LONG = 5000
"""From this many rows, a second and faster form of the likelihood repays the time to compile it."""

STRETCHES = 24


class Kalman(GaussianFilter):
    """The exact filter for a linear-Gaussian model (Kalman, 1960). It refuses any other model."""

    needs = (needs.LINEAR_GAUSSIAN,)

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        """A long series or a large state goes by stretches: on plain covariances, or on factors where those fail."""
        if len(data) < LONG and system.structure.initial.size <= small.SMALL:
            return super().log_likelihood(system, data, key)

        def stretch(belief: Gaussian, rows: tuple[Array, Step]) -> tuple[Gaussian, Array]:
            *quick, lost = covariance_form.advance(system, belief, rows)
            careful = jax.checkpoint(lambda: self.advance(system, belief, rows)[:2])
            return lax.cond(lost, careful, lambda: tuple(quick))

        return lax.scan(stretch, self.init(system, key), data.stretches(STRETCHES))[1].sum()


class EKF(GaussianFilter):
    """The extended Kalman filter. It linearises each mean at the current estimate, and takes the noise there."""

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)
