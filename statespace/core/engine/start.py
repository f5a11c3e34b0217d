"""Finding where an optimiser or a chain begins, with no help from the user."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from statespace.core.engine.target import Target
from statespace.core.model import params
from statespace.core.model.base import Params
from statespace.numerics.splitmix import as_light

CANDIDATES = 24


class Start(NamedTuple):
    """The starting point of an optimiser or a chain, as ``ss.find_start`` gives it.

    Attributes:
        position: the free parameters, as one unconstrained vector.
        scale: the prior's spread in each coordinate, as a first guess at a step size.
        log_density: the log posterior density there, up to a constant.
    """

    position: Array
    scale: Array
    log_density: Array


class Candidates(NamedTuple):
    """Positions to choose a start among, and the prior's spread in each coordinate."""

    positions: Array
    scale: Array

    def best(self, densities: Any, xp: Any = jnp) -> Start:
        best = xp.argmax(xp.where(xp.isfinite(densities), densities, -xp.inf))
        return Start(self.positions[best], self.scale, densities[best])


def find_start(target: Target, key: Array, *, judged: bool = True) -> Start:
    """Find starting values for an engine: the most probable of some draws from the prior.

    Any values that the model or the user gives are held. A few candidates lie near the origin instead, for priors so
    vague that their draws overflow.

    Args:
        target: the model and its data, as a log density of the unconstrained parameters.
        key: a JAX random key.
        judged: whether the likelihood counts. If not, the prior alone decides, as it must for a model whose likelihood
            cannot be computed.

    Returns:
        A ``Start``.
    """
    if not target.size:
        return Start(jnp.zeros(0), jnp.zeros(0), jnp.zeros(()))
    found, filter_key = candidates(target, key), jax.random.split(key)[1] if target.random else None

    def log_density(position: Array) -> Array:
        return target.log_density(position, filter_key) if judged else target.log_prior(position)

    return found.best(lax.map(log_density, found.positions))


def candidates(target: Target, key: Array) -> Candidates:
    hints = target.model.start_despite_gaps(target.data)
    given = params.checked(target.model, target.data, hints, start=True) | target.start
    settled = not target.random and all(name in given for name in target.layout.free)
    if settled and target.bounded.all():  # nothing is left for draws to tell
        return Candidates(target.unconstrain(given)[None], jnp.ones(target.size))
    keys, near_origin = jax.random.split(as_light(key), CANDIDATES), jnp.arange(CANDIDATES) % 8 == 7
    draws, positions = jax.vmap(lambda key, near: _draw(target, given, key, near))(keys, near_origin)
    spread = jnp.abs(draws - draws.mean(0)).mean(0)
    scale = jnp.where(spread > 0, jnp.where(target.bounded, jnp.minimum(spread, 2.0), spread), 1.0)
    return Candidates(positions[:1] if settled else positions, scale)


def _draw(target: Target, given: Params, key: Array, near_origin: Array) -> tuple[Array, Array]:
    """One position from the prior, and the candidate that is made of it."""
    draws: list[Array] = []
    candidate: list[Array] = []
    keys = iter(jax.random.split(key, len(target.layout.free)))
    # An even spread round the origin that costs no random numbers of its own to compile.
    jitter = (jax.random.key_data(key)[0].astype(float) / 2**32 + 0.618 * jnp.arange(target.size)) % 1 * 4 - 2

    def choose(name: str, prior: Distribution) -> Array:
        transform = params.bijection(name, prior)
        shape = transform.inverse_shape(prior.shape())
        plain = jitter[sum(x.size for x in draws) :][: math.prod(shape)].reshape(shape)
        try:
            draw = transform.inv(prior.sample(next(keys)))
        except NotImplementedError:  # an improper prior
            draw = plain
        draw = jnp.where(jnp.isfinite(draw), draw, plain)
        chosen = transform.inv(given[name]) if name in given else jnp.where(near_origin, plain, draw)
        draws.append(draw.ravel())
        candidate.append(chosen.ravel())
        return transform(chosen)

    target.model.walk_prior(choose, target.data)
    return jnp.concatenate(draws, dtype=float), jnp.concatenate(candidate, dtype=float)
