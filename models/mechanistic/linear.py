"""The exact step of a linear stochastic differential equation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import distributions as dist

import statespace as ss
from statespace.numerics import small
from statespace.numerics.batches import any_in_batch

SHORT, TERMS = 0.125, 12
"""The series is summed to so many terms, over a time whose product with the drift's norm is this small."""

MOST_DOUBLINGS = 48


def linear_sde(drift: Any, diffusion: Any, x: Array, step: ss.Step, *, offset: Any = 0.0) -> dist.Distribution:
    """Make the exact transition of a linear stochastic differential equation, over a gap of any length.

    The equation is ``dx = (drift @ x + offset) dt + diffusion @ dW``. Return the result from a model's ``transition``.
    That is then linear-Gaussian, so the Kalman filter takes it, and so does ``ss.Stationary``. The drift may be
    singular, or stiff: a short step is summed as a series and then doubled, so that no growing exponential is formed.

    Args:
        drift: a matrix; or a number, or one for each coordinate, for a diagonal one.
        diffusion: a number, or one for each coordinate, for independent noises; or a matrix, state × noise.
        x: the state at the row before, as ``transition`` is given it.
        step: the ``ss.Step`` that ``transition`` is given.
        offset: the constant part of the drift: a number, or one for each coordinate.

    Returns:
        The normal distribution of the state at ``step.t``.
    """
    size = jnp.size(x)
    drift, root = _as_matrix(drift, size, "drift"), _as_matrix(diffusion, size, "diffusion")
    if drift.shape != (size, size):
        raise ss.ModelError(f"The drift of linear_sde must be {size} × {size}, but has shape {drift.shape}.")
    offset = jnp.broadcast_to(jnp.asarray(offset, float), (size,))
    change, shift, cov = _integrated(drift, offset, small.matmul(root, root.T), step.dt)
    mean = jnp.ravel(x) + small.matvec(change, jnp.ravel(x)) + shift
    if size == 1:
        return dist.Normal(mean.reshape(jnp.shape(x)), small.root(cov.reshape(jnp.shape(x))), validate_args=False)
    return dist.MultivariateNormal(mean, cov, validate_args=False)


def _as_matrix(given: Any, size: int, what: str) -> Array:
    given = jnp.asarray(given, float)
    if given.ndim > 2 or given.shape[:1] not in ((), (size,)):
        raise ss.ModelError(f"The {what} of linear_sde has shape {given.shape}, but the state has {size} coordinates.")
    return given if given.ndim == 2 else small.identity(size) * given


def _integrated(drift: Array, offset: Array, noise: Array, dt: Array) -> tuple[Array, ...]:
    """The transition matrix less the identity, the mean from a state of zero, and the covariance."""
    reach = lax.stop_gradient(jnp.abs(drift).sum(1).max() * dt)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(reach / SHORT, 1.0)))
    h = jnp.where(doublings <= MOST_DOUBLINGS, dt * 0.5**doublings, jnp.nan)

    def horner(sums: tuple[Array, ...], order: Array) -> tuple[tuple[Array, ...], None]:
        change, shift, cov = sums
        carried = small.matmul(drift, cov)
        terms = drift + small.matmul(drift, change), offset + small.matvec(drift, shift), noise + carried + carried.T
        return tuple(h / order * term for term in terms), None

    def doubled(change: Array, shift: Array, cov: Array) -> tuple[Array, ...]:
        carried = cov + small.matmul(change, cov)
        carried += small.matmul(carried, change.T)
        twice = 2 * change + small.matmul(change, change)
        return twice, 2 * shift + small.matvec(change, shift), cov + (carried + carried.T) / 2

    def turn(sums: tuple[Array, ...], number: Array) -> tuple[tuple[Array, ...], None]:
        def onward(*sums: Array) -> tuple[Array, ...]:
            return jax.tree.map(lambda new, old: jnp.where(number < doublings, new, old), doubled(*sums), sums)

        is_wanted = any_in_batch(number < doublings)
        return lax.cond(is_wanted, jax.checkpoint(onward, prevent_cse=False), lambda *same: same, *sums), None

    zeros: tuple[Array, ...] = jnp.zeros_like(drift), jnp.zeros_like(offset), jnp.zeros_like(noise)
    return lax.scan(turn, lax.scan(horner, zeros, jnp.arange(TERMS, 0.0, -1))[0], jnp.arange(MOST_DOUBLINGS))[0]
