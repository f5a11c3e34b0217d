"""The E-steps of EM. Each gives the expected complete-data log likelihood, as a function of the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Step, moving_rows
from statespace.core.engine.target import Target
from statespace.core.model import distributions
from statespace.core.model.base import Params
from statespace.core.model.system import System
from statespace.inference.filters.matrices import transitions
from statespace.inference.filters.regimes import hidden_chain
from statespace.inference.latent import walk
from statespace.inference.latent.quadrature import Quadrature
from statespace.numerics import markov
from statespace.numerics.factored import Factor, triangularize

Expected = Callable[[Params], Array]

BURN_IN = 30


class Imputed(NamedTuple):
    """Latent values (draw × row), with weights that sum to one in each row."""

    z: Array
    weights: Array

    def sufficient(self, target: Target) -> Expected:
        """With the latent values themselves as the missing data."""
        model: Any = target.model

        def expected(p: Params) -> Array:
            rows = jax.vmap(lambda z: model.log_rows(p, z, target.data))(self.z)
            return (self.weights * (rows + model.latents(p, target.data).log_prob(self.z))).sum()

        return expected

    def ancillary(self, target: Target, at: Params) -> Expected:
        """With their probability integral transforms at ``at``, which are uniform whatever ``p``, as missing data."""
        model: Any = target.model
        pit = model.latents(at, target.data).cdf(self.z).clip(1e-300, 1 - 2e-16)

        def expected(p: Params) -> Array:
            z = model.latents(p, target.data).icdf(pit)
            return (self.weights * jax.vmap(lambda z: model.log_rows(p, z, target.data))(z)).sum()

        return expected


def by_quadrature(target: Target, p: Params) -> Imputed:
    engine = target.filter if isinstance(target.filter, Quadrature) else Quadrature()
    model: Any = target.model
    nodes = engine.place(model, target.data, p)
    weights = nodes.weights
    # A node of no weight may lie where other parameters give an infinite density, so it joins the heaviest.
    heaviest = jnp.take_along_axis(nodes.z, weights.argmax(0)[None], 0)
    return Imputed(jnp.where(weights > 1e-12, nodes.z, heaviest), weights)


def by_metropolis(target: Target, p: Params, now: walk.Walkers, draws: int, key: Array) -> tuple[Imputed, walk.Walkers]:
    model: Any = target.model

    def one(now: walk.Walkers, number: Array) -> tuple[walk.Walkers, Array]:
        now = walk.step(
            model, target.data, p, now, jnp.ones(()), 0.5 * (number < BURN_IN), jax.random.fold_in(key, number)
        )
        return now, now.z

    now, z = lax.scan(one, now._replace(log_rows=model.log_rows(p, now.z, target.data)), jnp.arange(BURN_IN + draws))
    return Imputed(z[BURN_IN:], jnp.full((draws, len(target.data)), 1 / draws)), now


def by_path_draws(target: Target, p: Params, draws: int, key: Array) -> Expected:
    engine = target.state_filter
    system, data, (filter_key, draw_key) = _system(target, p), target.data, jax.random.split(key)
    beliefs = engine.beliefs(system, data, filter_key)
    paths = engine.sample_paths(system, beliefs, data.steps(), draw_key, draws)
    return lambda p: jnp.stack(jax.vmap(lambda path: _system(target, p).log_path(path, data))(paths)).sum() / draws


def by_regimes(target: Target, p: Params) -> Expected:
    """Baum and Welch's."""
    found = markov.posterior(hidden_chain(_system(target, p), target.data))

    def expected(p: Params) -> Array:
        logs = hidden_chain(_system(target, p), target.data)[:3]
        terms = zip((found.states[0], found.pairs, found.states), logs, strict=True)
        return sum(((weights * jnp.where(weights > 0, x, 0.0)).sum() for weights, x in terms), jnp.zeros(()))

    return expected


def by_smoother(target: Target, p: Params) -> Expected:
    """Over each pair of neighbouring states, by a cubature rule that is exact for a linear-Gaussian model."""
    engine: Any = target.filter
    system, (y, steps) = _system(target, p), target.data.rows()
    beliefs = engine.beliefs(system, target.data, jax.random.key(0))
    (mean, factor, *_), _, pair_factors = engine.marginals(system, beliefs, steps)

    def points(mean: Array, factor: Factor) -> Array:
        offsets = len(mean) ** 0.5 * triangularize(factor).root.T
        return mean + jnp.vstack([offsets, -offsets])

    singles = jax.vmap(points)(mean, factor)
    moved = steps.dt > 0
    rows = moving_rows(moved)
    both, later = jnp.hstack([mean, jnp.roll(mean, -1, 0)]), jax.tree.map(lambda x: x[rows], steps)
    both, pair_factors = jax.tree.map(lambda x: x[rows - 1], (both, pair_factors))
    if _is_constant(system, target.data):
        both, pair_factors = _pooled(both, pair_factors, moved)
        later, counts = jax.tree.map(lambda x: x[:1], later), moved.sum()[None]
    else:
        counts = moved.astype(int)
    pairs = jax.vmap(points)(both, pair_factors)
    score = functools.partial(distributions.log_vector, on_support=True)

    def expected(p: Params) -> Array:
        system = _system(target, p)

        def move(pair: Array, step: Step) -> Array:
            before, x = jnp.split(pair, 2)
            return score(system.transition(before, step), x)

        def observe(x: Array, y: Array, step: Step) -> Array:
            y, step = system.as_observed(y, step)
            return score(system.observation(x, step), y)

        first = jax.vmap(lambda x: system.log_initial(x, on_support=True))(singles[0])
        moves = jax.vmap(jax.vmap(move, (0, None)))(pairs, later)
        seen = jax.vmap(jax.vmap(observe, (0, None, None)))(singles, y, steps)
        return first.mean() + jnp.where(counts > 0, counts * moves.mean(1), 0.0).sum() + seen.mean(1).sum()

    return expected


def _is_constant(system: System, data: Data) -> bool:
    """Whether the transition is linear-Gaussian, and the same for every row."""
    return system.structure.transition.linear_gaussian and not any(x.varies for x in transitions(system, data))


def _pooled(means: Array, factors: Factor, counted: Array) -> tuple[Array, Factor]:
    """One Gaussian, as a stack of one, with the mean and covariance of the mixture of those that are counted.

    The expectation of a quadratic is the same under it, so the M-step no longer goes through the rows.
    """
    shares = counted / jnp.maximum(counted.sum(), 1)
    mean = shares @ means
    spread = jnp.concatenate([jax.vmap(lambda x: x.root.T)(factors), (means - mean)[:, None]], 1)
    root = jnp.linalg.qr((jnp.sqrt(shares)[:, None, None] * spread).reshape(-1, len(mean)), mode="r")
    return mean[None], Factor(root.T[None], jnp.ones((1, len(root))))


def _system(target: Target, p: Params) -> System:
    return System(target.model, target.data, p)  # type: ignore[arg-type]
