"""The Kalman likelihood on plain covariance matrices: faster than on factors, but only sound without cancellation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data import Step
from statespace.core.system import System
from statespace.inference.filters.gaussian import differentiate
from statespace.numerics import gaussian, small
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian

MOST_CANCELLATION = 1e7
"""An update loses as many digits as the predicted variance has over the noise; this leaves nine."""

Carry = tuple[Array, Array, Array, Array]


def advance(system: System, belief: Gaussian, rows: tuple[Array, Step]) -> tuple[Gaussian, Array, Array]:
    """Take in some rows: the belief after them, their log likelihood, and whether too many digits were lost."""

    def one_row(carry: Carry, row: tuple[Array, Step]) -> tuple[Carry, None]:
        (mean, cov, total, lost), (y, step) = carry, row
        mean, cov = lax.cond(step.dt > 0, lambda: _predict(system, mean, cov, step), lambda: (mean, cov))
        return _update(system, (mean, cov, total, lost), y, step), None

    first = belief.mean, belief.factor.cov, jnp.zeros(()), jnp.asarray(False)
    (mean, cov, total, lost), _ = lax.scan(jax.checkpoint(one_row, prevent_cse=False), first, rows)
    factor = factorize(cov)
    # A variance far below those it was computed from, as under a start that is still vague, needs the factors.
    squeezed = (MOST_CANCELLATION * factor.weights < jnp.diagonal(cov)).any()
    broken = ~jnp.isfinite(total + factor.weights.sum())
    return Gaussian(mean, factor), total, _in_any_lane(lost | squeezed | broken)


def _predict(system: System, mean: Array, cov: Array, step: Step) -> tuple[Array, Array]:
    mean, jacobian, noise = differentiate(lambda x: system.transition(x, step), mean)
    return mean, small.matmul(small.matmul(jacobian, cov), jacobian.T) + gaussian.as_matrix(noise)


def _update(system: System, prior: Carry, y: Array, step: Step) -> Carry:
    observed, predicted = ~jnp.isnan(y), prior[0]
    expected, jacobian, noise_cov = differentiate(lambda x: system.observation(x, step), predicted)
    residuals, noise = gaussian.decorrelate(noise_cov, observed, jnp.where(observed, y - expected, 0.0))
    rows, _ = gaussian.decorrelate(noise_cov, observed, jacobian)
    sound = small.matvec(rows**2, jnp.diagonal(prior[1])) < MOST_CANCELLATION * noise

    def absorb(j: Any, carry: Carry) -> Carry:
        mean, cov, total, lost = carry
        used = observed[j] & sound[j]
        cross = small.matvec(cov, rows[j])
        variance = jnp.where(used, small.matvec(cross, rows[j]) + noise[j], 1.0)
        residual = residuals[j] - small.matvec(rows[j], mean - predicted)
        precision = used / variance
        total -= (used * gaussian.LOG_TWO_PI + jnp.log(variance) + residual**2 * precision) / 2
        lost |= observed[j] & ~sound[j]
        return mean + cross * (precision * residual), cov - cross[:, None] * cross * precision, total, lost

    return small.sweep(absorb, prior, len(y))


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Under ``vmap``, one flag for the whole batch, so that a branch on it stays a branch."""
    return flag


@_in_any_lane.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False
