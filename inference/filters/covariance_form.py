"""The Kalman likelihood on plain covariance matrices: faster than on factors, but only sound without cancellation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.model.system import System
from statespace.inference.filters.gaussian import differentiate
from statespace.numerics import gaussian, small
from statespace.numerics.batches import any_in_batch
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian

MOST_CANCELLATION = 1e7
"""An update loses as many digits as the predicted variance has over the noise; this leaves nine."""

Carry = tuple[Array, Array, Array, Array]


def advance(system: System, belief: Gaussian, rows: tuple[Array, Step]) -> tuple[Gaussian, Array, Array]:
    """Take in some rows: the belief after them, their log likelihood, and whether too many digits were lost."""

    first = belief.mean, belief.factor.cov, jnp.zeros(()), jnp.asarray(False)
    recomputed = jax.checkpoint(lambda carry, row: (one_row(system, carry, *row), None), prevent_cse=False)
    (mean, cov, total, lost), _ = lax.scan(recomputed, first, rows)
    factor = factorize(cov)
    # A variance far below those it was computed from, as under a start that is still vague, needs the factors.
    squeezed = (MOST_CANCELLATION * factor.weights < small.diagonal(cov)).any()
    broken = ~jnp.isfinite(total + factor.weights.sum())
    return Gaussian(mean, factor), total, any_in_batch(lost | squeezed | broken)


def one_row(system: System, carry: Carry, y: Array, step: Step) -> Carry:
    """Advance the mean, the covariance, the log likelihood, and whether too many digits have been lost."""
    mean, cov = lax.cond(step.dt > 0, lambda: predict(system, *carry[:2], step), lambda: carry[:2])
    return _update(system, (mean, cov, *carry[2:]), y, step)


def predict(system: System, mean: Array, cov: Array, step: Step) -> tuple[Array, Array]:
    mean, jacobian, noise = differentiate(lambda x: system.transition(x, step), mean)
    return mean, small.matmul(jacobian, small.matmul(jacobian, cov.T).T) + gaussian.as_matrix(noise)


def _update(system: System, prior: Carry, y: Array, step: Step) -> Carry:
    y, step = system.as_observed(y, step)
    observed, predicted = ~jnp.isnan(y), prior[0]
    expected, jacobian, noise_cov = differentiate(lambda x: system.observation(x, step), predicted)
    residuals, noise = gaussian.decorrelate(noise_cov, observed, jnp.where(observed, y - expected, 0.0))
    rows, _ = gaussian.decorrelate(noise_cov, observed, jacobian)
    sound = small.matvec(rows**2, small.diagonal(prior[1])) < MOST_CANCELLATION * noise

    coordinates, lost = (rows, residuals, noise, observed & sound), prior[3] | (observed & ~sound).any()
    if len(y) <= small.UNROLLED:
        return *_absorb(prior[:3], *coordinates), lost

    def alone(j: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, residual, *rest = (x[j][None] for x in coordinates)
        return _absorb(carry, row, residual - small.matvec(row, carry[0] - predicted), *rest)

    mean, cov, total = small.sweep(alone, prior[:3], len(y))
    return mean, cov, total, lost


def _absorb(
    prior: tuple[Array, ...], rows: Array, residuals: Array, noise: Array, used: Array
) -> tuple[Array, Array, Array]:
    """Condition on a few coordinates. All their covariances come first, so that no product waits for a division."""
    (mean, cov, total), determinant = prior, jnp.ones(())
    with_state = small.matmul(rows, cov.T)
    with_rest = small.matmul(with_state, rows.T) + gaussian.as_matrix(noise)
    for j in range(len(rows)):
        variance = jnp.where(used[j], with_rest[j, j], 1.0)
        precision, state, rest = used[j] / variance, with_state[j], with_rest[j]
        shift = precision * residuals[j]
        total, determinant = total - (used[j] * gaussian.LOG_TWO_PI + residuals[j] * shift) / 2, determinant * variance
        mean, cov = mean + state * shift, cov - state[:, None] * state * precision
        residuals -= rest * shift
        with_state, with_rest = (x - rest[:, None] * x[j] * precision for x in (with_state, with_rest))
    return mean, cov, total - jnp.log(determinant) / 2
