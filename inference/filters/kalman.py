"""The Kalman filter, and its extension by differentiation."""

import jax
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter
from statespace.core.model.integrator import Integrator
from statespace.core.model.structure import Structure
from statespace.core.model.system import System
from statespace.inference.filters import covariance_form, needs, structured
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.numerics import small
from statespace.numerics.gaussian import Gaussian

LONG = 5000
"""From this many rows, a second and faster form of the likelihood repays the time to compile it."""

STRETCHES = 24


class LinearFilter(GaussianFilter):
    """An exact filter, whose likelihood comes from the model's structure wherever that keeps enough digits."""

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        if not self._is_structured(system.structure):
            return self._fallback(system, data, key)
        found = structured.log_likelihood(system, data, self.diffuse_in(system.structure))
        return found.or_else(lambda: self._fallback(system, data, key))

    def shortcut(self, subject: Structure, data: Data) -> Integrator | None:
        own = type(self).log_likelihood is LinearFilter.log_likelihood and type(self).integrate is Filter.integrate
        return structured.shortcut(data, self.diffuse_in(subject)) if own and self._is_structured(subject) else None

    def _is_structured(self, parts: Structure) -> bool:
        own = all(getattr(type(self), name).__module__.startswith("statespace.") for name in ("init", "linearize"))
        return own and self.carries_noise and structured.suits(parts)

    def _fallback(self, system: System, data: Data, key: Array) -> Array:
        return super().log_likelihood(system, data, key)


class Kalman(LinearFilter):
    """The Kalman filter and smoother, which are exact for a linear-Gaussian model (Kalman, 1960).

    It is the default wherever it applies, and refuses any other model. You write no matrices: they are read from the
    model's ``transition`` and ``observation``. For a first state about which nothing is known, see ``DiffuseKalman``.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> round(float(ss.log_likelihood(model, data, truth, ss.Kalman())))
        -163
    """

    needs = (needs.LINEAR_GAUSSIAN,)

    def _fallback(self, system: System, data: Data, key: Array) -> Array:
        """A long series or a large state goes by stretches: on plain covariances, or on factors where those fail."""
        if len(data) < LONG and system.structure.initial.size <= small.SMALL:
            return super()._fallback(system, data, key)

        def stretch(belief: Gaussian, rows: tuple[Array, Step]) -> tuple[Gaussian, Array]:
            *quick, lost = covariance_form.advance(system, belief, rows)
            careful = jax.checkpoint(lambda: self.advance(system, belief, rows)[:2])
            return lax.cond(lost, careful, lambda: tuple(quick))

        return lax.scan(stretch, self.init(system, key), data.stretches(STRETCHES))[1].sum()


class EKF(GaussianFilter):
    """The extended Kalman filter, an approximation for a model that is not linear.

    It linearises the means of the transition and the observation at the current estimate, by automatic differentiation,
    and takes the noise there. Both must have a mean and a variance. It is cheaper than ``UKF``, and safer under a very
    vague first state.

    Examples:
        On a linear model it is the Kalman filter.

        >>> model, data, truth = ss.examples.local_level()
        >>> exact = ss.log_likelihood(model, data, truth, ss.Kalman())
        >>> bool(abs(ss.log_likelihood(model, data, truth, ss.EKF()) - exact) < 1e-6)
        True
    """

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)
