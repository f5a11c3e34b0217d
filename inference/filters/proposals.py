"""How a particle filter moves its particles. Each function returns them with their gains in log weight."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core import distributions
from statespace.core.data import Step
from statespace.core.system import System
from statespace.inference.filters.gaussian import linear_update, tangent
from statespace.inference.filters.laplace import find_mode
from statespace.numerics import small
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian
from statespace.numerics.inline import products_written_out


def blind(system: System, particles: Array, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
    """Move by the transition alone."""

    def move(x: Array, noise: Array) -> Array:
        return distributions.from_noise(system.transition(x, step), noise)

    if system.structure.transition.gaussian:  # one key for all the noise halves the random numbers drawn
        noise = jax.random.normal(key, particles.shape)
        moved = lax.cond(step.dt > 0, lambda: _each(move)(particles, noise), lambda: particles)
    else:
        moved = jax.vmap(lambda x, key: system.move(x, step, key))(particles, jax.random.split(key, len(particles)))
    return moved, _each(lambda x: system.log_observation(x, y, step))(moved)


def guided(system: System, particles: Array, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
    """Move by a Gaussian fitted to each particle's posterior. For a linear-Gaussian observation it is exact."""

    def move(x: Array, noise: Array) -> tuple[Array, Array]:
        prior = lax.cond(
            step.index == 0,
            lambda: distributions.as_gaussian(system.initial()),
            lambda: _ahead(system, x, step),
        )
        if system.structure.observation.linear_gaussian:
            posterior, innovation = linear_update(prior, tangent(lambda x: system.observation(x, step), prior), y)
            return posterior.at(noise), innovation.log_likelihood
        mode = find_mode(prior, lambda x: system.log_observation(x, y, step), tolerance=1e-4)
        # Where there is no mode the particle moves blind, which is as valid.
        found = mode.reached & jnp.isfinite(mode.log_evidence)
        chol_precision = jnp.where(found, mode.chol_precision, jnp.eye(len(x)))
        u = jnp.where(found, mode.point, 0.0) + small.solve_upper(chol_precision.T, noise)
        log_ratio = small.total((noise**2 - u**2) / 2 - jnp.log(jnp.diagonal(chol_precision)))
        return prior.at(u), system.log_observation(prior.at(u), y, step) + log_ratio

    return jax.vmap(move)(particles, jax.random.normal(key, particles.shape))


def first(system: System, count: int, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
    """Draw from the exact posterior of a Gaussian first state, under a linear-Gaussian observation."""
    prior = distributions.as_gaussian(system.initial())
    posterior, innovation = linear_update(prior, tangent(lambda x: system.observation(x, step), prior), y)
    noise = jax.random.normal(key, (count, len(prior.mean)))
    return jax.vmap(posterior.at)(noise), jnp.full(count, innovation.log_likelihood)


def look_ahead(system: System, particles: Array, log_weights: Array, y: Array, step: Step) -> Array:
    """Log chances of being resampled that favour particles whose expected move fits ``y``.

    Half of each chance stays the particle's own weight. That bounds the correction that follows, whose
    variance would otherwise be infinite whenever the observation is sharper than the transition.
    """
    fit = _each(lambda x: system.log_observation(_ahead(system, x, step).mean, y, step))(particles)
    favored = jax.nn.log_softmax(log_weights + fit)
    return jnp.where(jnp.isnan(favored).any(), log_weights, jnp.logaddexp(favored, log_weights) - jnp.log(2.0))


def _each(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(products_written_out(function))


def _ahead(system: System, x: Array, step: Step) -> Gaussian:
    """The next state's mean and covariance."""
    return lax.cond(
        step.dt > 0,
        lambda: distributions.as_gaussian(system.transition(x, step)),
        lambda: Gaussian(x, factorize(jnp.zeros_like(x))),
    )
