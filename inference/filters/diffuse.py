"""The Kalman filter from a start about which nothing is known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data import Data, Step
from statespace.core.filter import Innovation
from statespace.core.system import System
from statespace.inference.filters import covariance_form, needs
from statespace.inference.filters.gaussian import Backward, GaussianFilter, differentiate
from statespace.numerics import factored, gaussian, small
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian

ROUNDING = 1e-11
"""What is left of a sum of terms counts as zero below this share of their sizes."""


class PartlyKnown(NamedTuple):
    """A Gaussian plus any multiple at all of the columns of ``unknown``."""

    mean: Array
    factor: Factor
    unknown: Array


class DiffuseKalman(GaussianFilter):
    """The exact limit of the Kalman filter as the first state's variance grows without bound (Koopman, 1997).

    Only the mean of the model's ``initial`` is used. A coordinate that the data do not yet determine has an infinite
    variance, and the likelihood is that under a flat prior. The whole series must determine the state.
    """

    needs = (needs.LINEAR_GAUSSIAN,)

    def init(self, system: System, key: Array) -> Any:
        mean = super().init(system, key).mean
        return PartlyKnown(mean, factored.factorize(jnp.zeros_like(mean)), jnp.eye(len(mean)))

    def step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Innovation]:
        known = self.predict(system, Gaussian(*belief[:2]), step)
        jacobian = differentiate(lambda x: system.transition(x, step), belief.mean)[1]
        prior = PartlyKnown(*known, jnp.where(step.dt > 0, _product(jacobian, belief.unknown), belief.unknown))
        expected, rows, noise = differentiate(lambda x: system.observation(x, step), prior.mean)
        posterior, log_likelihood, standardized = _condition(prior, rows, noise, y - expected)
        cov = Factor(small.matmul(rows, prior.factor.columns), prior.factor.weights).cov + gaussian.as_matrix(noise)
        return posterior, Innovation(
            log_likelihood, y - expected, _unbounded(cov, _product(rows, prior.unknown)), standardized
        )

    def moments(self, belief: Any) -> tuple[Array, Array]:
        return belief.mean, _unbounded(belief.factor.cov, belief.unknown)

    def sample(self, belief: Any, key: Array, count: int) -> Array:
        return super().sample(Gaussian(*belief[:2]), key, count)

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        """Each row is taken on plain covariances, and again on factors if it needs them."""

        def one_row(carry: tuple[Array, ...], row: tuple[Array, Step]) -> tuple[tuple[Array, ...], None]:
            mean, cov, total, unknown = carry

            def careful() -> tuple[Array, ...]:
                belief, innovation = self.step(system, PartlyKnown(mean, factored.factorize(cov), unknown), *row)
                return belief.mean, belief.factor.cov, total + innovation.log_likelihood, belief.unknown

            *quick, lost = covariance_form.one_row(system, (mean, cov, total, unknown.any()), *row)
            lost |= ~jnp.isfinite(quick[2])
            return lax.cond(covariance_form.in_any_lane(lost), careful, lambda: (*quick, unknown)), None

        first = self.init(system, key)
        carry = first.mean, first.factor.cov, jnp.zeros(()), first.unknown
        return lax.scan(jax.checkpoint(one_row, prevent_cse=False), carry, data.rows())[0][2]

    def _backward(self, system: System, belief: Any, step: Step) -> Backward:
        """The next state is an observation of this one, and the gain is the slope of the mean in it."""
        predicted, rows, noise = differentiate(lambda x: system.transition(x, step), belief.mean)

        def given(residual: Array) -> tuple[Array, Factor]:
            return _condition(belief, rows, noise, residual)[0][:2]

        gain, factor = jax.jacfwd(given, has_aux=True)(jnp.zeros_like(predicted))
        return Backward(belief.mean, gain, predicted, factor)


def _product(left: Array, right: Array) -> Array:
    product = small.matmul(left, right)
    return jnp.where(jnp.abs(product) > ROUNDING * small.matmul(jnp.abs(left), jnp.abs(right)), product, 0.0)


def _unbounded(cov: Array, unknown: Array) -> Array:
    return cov + jnp.diag(jnp.where(unknown.any(1), jnp.inf, 0.0))


def _condition(prior: PartlyKnown, rows: Array, noise_cov: Array, residuals: Array) -> tuple[PartlyKnown, Array, Array]:
    """A coordinate at a time, in Joseph's form. One that meets an unknown direction settles it, and says no more."""
    observed, size = ~jnp.isnan(residuals), len(prior.mean)
    residuals, noise = gaussian.decorrelate(noise_cov, observed, jnp.where(observed, residuals, 0.0))
    rows, _ = gaussian.decorrelate(noise_cov, observed, rows)

    def absorb(j: Any, carry: tuple[PartlyKnown, Array, Array]) -> tuple[PartlyKnown, Array, Array]:
        (mean, (columns, weights), unknown), total, standardized = carry
        row, residual = rows[j], residuals[j] - small.matvec(rows[j], mean - prior.mean)
        image, met = small.matvec(columns.T, row), _product(row[None], unknown)[0] * observed[j]
        settles = met.any()
        variance = jnp.where(settles, (met**2).sum(), (image**2 * weights).sum() + noise[j])
        used = observed[j] & (variance != 0)
        variance = jnp.where(used, variance, 1.0)
        gain = used / variance * jnp.where(settles, small.matvec(unknown, met), small.matvec(columns, image * weights))
        spread = factored.add(Factor(columns - gain[:, None] * image, weights), Factor(gain[:, None], noise[j, None]))
        left = _product(unknown, jnp.eye(size) - met[:, None] * met / variance)
        left *= jnp.abs(left).max() > ROUNDING * jnp.abs(unknown).max()
        z = residual / jnp.sqrt(variance)
        total -= used * (gaussian.LOG_TWO_PI + jnp.log(variance) + jnp.where(settles, 0.0, z**2)) / 2
        belief = PartlyKnown(mean + gain * residual, factored.triangularize(spread), left)
        return belief, total, small.put(standardized, j, jnp.where(used & ~settles, z, jnp.nan))

    return lax.fori_loop(0, len(residuals), absorb, (prior, jnp.zeros(()), jnp.zeros_like(residuals)))
