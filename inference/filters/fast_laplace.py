"""The Laplace filter on plain covariance and precision matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.filter import Innovation
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.inference.filters.gaussian import Conditional
from statespace.inference.filters.laplace import LaplaceFilter
from statespace.numerics import chord, gaussian, newton, sweep
from statespace.numerics.backward import Marginals
from statespace.numerics.derivatives import or_when_differentiated
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian
from statespace.numerics.trees import frozen


class Moments(NamedTuple):
    mean: Array
    cov: Array

    def factored(self) -> Gaussian:
        return Gaussian(self.mean, factorize(self.cov))


class FastLaplaceFilter(LaplaceFilter):
    """The Laplace filter on plain covariance matrices: several times as fast for states of some tens of coordinates.

    It makes the same approximation as ``LaplaceFilter``. But it inverts the predicted covariance, which must therefore
    be positive definite, and loses as many digits as the condition number of the correlations has. Where that fails,
    the log likelihood is NaN.

    Attributes:
        max_iterations: the most Newton steps in one update; 100 by default.
        tolerance: the search for the mode ends at a step whose squared length, in posterior standard deviations, is
            under this; 1e-10 by default.

    Examples:
        >>> model, data, truth = ss.examples.counts()
        >>> round(float(ss.log_likelihood(model, data, truth, ss.FastLaplaceFilter())))
        -172
    """

    needs = LaplaceFilter.needs

    def init(self, system: System, key: Array) -> Any:
        mean, cov = distributions.moments(system.initial())
        return Moments(mean, gaussian.as_matrix(cov))

    def step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Innovation]:
        prior = lax.cond(step.dt > 0, lambda: _through(lambda x: system.transition(x, step), belief), lambda: belief)
        precision, log_det_prior = sweep.invert(prior.cov)
        problem = system, prior.mean, precision, y, step
        fixed = frozen(problem)
        found, reached = chord.minimize(
            _energy(*fixed), fixed[1], lax.stop_gradient(prior.cov), self.max_iterations, self.tolerance
        )
        mode = or_when_differentiated(found, _refined(_energy(*problem), found))
        log_evidence = jnp.where(reached, -mode.value - (log_det_prior + mode.log_det) / 2, jnp.nan)
        innovation = _innovation(system, prior, y, step)._replace(log_likelihood=log_evidence)
        return Moments(mode.point, mode.inverse), innovation

    def moments(self, belief: Any) -> tuple[Array, Array]:
        return belief.mean, belief.cov

    def sample(self, belief: Any, key: Array, count: int) -> Array:
        return LaplaceFilter().sample(belief.factored(), key, count)

    @property
    def carries_noise(self) -> bool:
        return False

    def marginals(self, system: System, beliefs: Any, steps: Step) -> Marginals:
        return LaplaceFilter().marginals(system, lax.map(Moments.factored, beliefs), steps)

    def smooth_pairs(self, system: System, beliefs: Any, steps: Step) -> tuple[Array, Array, Array]:
        return LaplaceFilter().smooth_pairs(system, lax.map(Moments.factored, beliefs), steps)

    def sample_paths(self, system: System, beliefs: Any, steps: Step, key: Array, count: int) -> Array:
        return LaplaceFilter().sample_paths(system, lax.map(Moments.factored, beliefs), steps, key, count)


def _through(conditional: Conditional, belief: Moments) -> Moments:
    """The moments of a linearised conditional. The Jacobian is applied and never formed, so an identity is free."""
    mean, linear, noise = jax.linearize(lambda x: distributions.moments(conditional(x)), belief.mean, has_aux=True)
    return Moments(mean, jax.vmap(linear)(jax.vmap(linear, 1, 1)(belief.cov)) + gaussian.as_matrix(noise))


def _energy(system: System, mean: Array, precision: Array, y: Array, step: Step) -> chord.Penalized:
    return chord.Penalized(lambda x: -system.log_observation(x, y, step), mean, precision)


def _refined(energy: chord.Penalized, found: chord.Minimum) -> chord.Minimum:
    """The same minimum. Each step with the Hessian held fixed makes one more order of its derivatives right."""
    point = found.point
    for _ in range(2):
        point = point - found.inverse @ energy.value_and_gradient(point)[1]
    at = newton.expand(energy.function, point)
    return chord.Minimum(point, at.value + energy.penalty(point)[0], *sweep.invert(at.hessian + energy.precision))


def _innovation(system: System, prior: Moments, y: Array, step: Step) -> Innovation:
    if not system.structure.observation.has_moments:
        return Innovation.blank(y)
    y, step = system.as_observed(y, step)
    mean, cov = _through(lambda x: system.observation(x, step), prior)
    observed = ~jnp.isnan(y)
    standardized = sweep.whiten(gaussian.masked(cov, observed), jnp.where(observed, y - mean, 0.0))
    return Innovation(jnp.zeros(()), y - mean, cov, jnp.where(observed, standardized, jnp.nan))
