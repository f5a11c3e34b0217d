"""How a particle filter moves its particles. Each function returns them with their gains in log weight."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.core.runtime.inline import normal, vectorized
from statespace.inference.filters.gaussian import linear_update, tangent
from statespace.inference.filters.laplace import find_mode
from statespace.numerics import small
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian


def bootstrap(system: System, particles: Array, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
    """Move by the transition alone."""
    particles = moved(system, particles, step, key)
    return particles, vectorized(lambda x: system.log_observation(x, y, step))(particles)


def moved(system: System, particles: Array, step: Step, key: Array) -> Array:
    """A draw of each particle's next state."""

    def from_noise(x: Array, noise: Array) -> Array:
        return distributions.from_noise(system.transition(x, step), noise)

    def gaussian() -> Array:  # one key for all the noise halves the random numbers drawn
        return vectorized(from_noise)(particles, normal(key, (particles.size,)).reshape(particles.shape))

    if system.structure.transition.gaussian:
        return lax.cond(step.dt > 0, gaussian, lambda: particles)
    return vectorized(lambda x, key: system.move(x, step, key))(particles, jax.random.split(key, len(particles)))


def guided(system: System, particles: Array, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
    """Move by a Gaussian fitted to each particle's posterior. For a linear-Gaussian observation it is exact."""

    def move(x: Array, noise: Array) -> tuple[Array, Array]:
        prior = lax.cond(
            step.index == 0,
            lambda: distributions.as_gaussian(system.initial()),
            lambda: _ahead(system, x, step),
        )
        if system.structure.observation.linear_gaussian:
            return _exactly(system, prior, y, step, noise)
        center, chol_precision = _round_mode(system, prior, y, step)
        u = center + small.solve_upper(chol_precision.T, noise)
        log_ratio = small.total((noise**2 - u**2) / 2 - jnp.log(jnp.diagonal(chol_precision)))
        return prior.at(u), system.log_observation(prior.at(u), y, step) + log_ratio

    return jax.vmap(move)(particles, normal(key, particles.shape))


def can_guide_first(system: System) -> bool:
    initial, _, observation = system.structure
    return initial.gaussian and initial.family != "Delta" and (observation.smooth or observation.linear_gaussian)


def first(system: System, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
    """One draw of a Gaussian first state with the first row in view, since a vague start would leave few alive.

    For a linear-Gaussian observation it is exact. Otherwise half of the draws are round the posterior's mode, and
    half are from the prior, so that no other mode is lost.
    """
    prior, (noise_key, half_key) = distributions.as_gaussian(system.initial()), jax.random.split(key)
    noise = jax.random.normal(noise_key, prior.mean.shape)
    if system.structure.observation.linear_gaussian:
        return _exactly(system, prior, y, step, noise)
    center, chol_precision = _round_mode(system, prior, y, step)
    u = jnp.where(jax.random.bernoulli(half_key), center + small.solve_upper(chol_precision.T, noise), noise)
    offset = small.matvec(chol_precision.T, u - center)
    log_guided = small.total((u**2 - offset**2) / 2 + jnp.log(jnp.diagonal(chol_precision)))
    return prior.at(u), system.log_observation(prior.at(u), y, step) + jnp.log(2.0) - jax.nn.softplus(log_guided)


def look_ahead(system: System, particles: Array, log_weights: Array, y: Array, step: Step) -> Array:
    """Log chances of being resampled that favour particles whose expected move fits ``y``.

    Half of each chance stays the particle's own weight. That bounds the correction that follows, whose
    variance would otherwise be infinite whenever the observation is sharper than the transition.
    """
    fit = vectorized(lambda x: system.log_observation(_ahead(system, x, step).mean, y, step))(particles)
    favored = jax.nn.log_softmax(log_weights + fit)
    return jnp.where(jnp.isnan(favored).any(), log_weights, jnp.logaddexp(favored, log_weights) - jnp.log(2.0))


def _exactly(system: System, prior: Gaussian, y: Array, step: Step, noise: Array) -> tuple[Array, Array]:
    y, step = system.as_observed(y, step)
    posterior, innovation = linear_update(prior, tangent(lambda x: system.observation(x, step), prior), y)
    return posterior.at(noise), innovation.log_likelihood


def _round_mode(system: System, prior: Gaussian, y: Array, step: Step) -> tuple[Array, Array]:
    """The center and the precision's factor, where the prior is standard. With no mode, they are the prior's."""
    mode = find_mode(prior, lambda x: system.log_observation(x, y, step), tolerance=1e-4)
    found = mode.reached & jnp.isfinite(mode.log_evidence)
    return jnp.where(found, mode.point, 0.0), jnp.where(found, mode.chol_precision, jnp.eye(len(prior.mean)))


def _ahead(system: System, x: Array, step: Step) -> Gaussian:
    """The next state's mean and covariance."""
    return lax.cond(
        step.dt > 0,
        lambda: distributions.as_gaussian(system.transition(x, step)),
        lambda: Gaussian(x, factorize(jnp.zeros_like(x))),
    )
