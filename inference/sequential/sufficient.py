"""Particle filters that draw the parameters afresh from each particle's sufficient statistics.

The model declares them. ``transition_statistics(before, x, step)`` and ``observation_statistics(x, y, step)``, either
or both, return dicts of terms that are summed over the rows. ``posterior(statistics)`` returns each free parameter's
distribution given those sums, in the form of a prior.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Step
from statespace.core.engine.learner import STATES, of_states
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.core.errors import ModelError, listing
from statespace.core.method import Need
from statespace.core.model.calls import explained
from statespace.core.model.params import completed
from statespace.core.model.structure import structure
from statespace.inference.filters import needs
from statespace.inference.sequential import swarm
from statespace.inference.sequential.swarm import PROPER_PRIOR, Swarm, SwarmLearner
from statespace.numerics.weights import even_weights


def _undeclared(target: Target) -> str | None:
    model = target.model
    if not (model.defines("transition_statistics") or model.defines("observation_statistics")):
        return f"{model.model_name} has no method transition_statistics or observation_statistics"
    return None if model.defines("posterior") else f"{model.model_name} has no method posterior(statistics)"


STATISTICS = Need("sufficient statistics", _undeclared)


class _Sufficient(SwarmLearner):
    def init(self, target: Target, key: Array) -> Swarm:
        state, (y, step) = super().init(target, key), jax.tree.map(lambda x: x[0], target.data.rows())
        terms = jax.eval_shape(lambda x: _terms(target, x, x, y, step), state.states[0])
        return state._replace(extra=jax.tree.map(lambda x: jnp.zeros((self.particles, *x.shape)), terms))

    def _learn(self, target: Target, before: Swarm, states: Array, y: Array, step: Step, key: Array) -> Swarm:
        def one(position: Array, x: Array, new: Array, sums: Any, key: Array) -> tuple[Array, Any]:
            sums = jax.tree.map(
                jnp.add, sums, _terms(target, x, new, target.system(position).as_observed(y, step)[0], step)
            )
            drawn = _draw(target, sums, key)
            return jnp.where(jnp.isfinite(drawn).all(), drawn, position), sums

        keys = jax.random.split(key, self.particles)
        positions, sums = jax.vmap(one)(before.positions, before.states, states, before.extra, keys)
        return Swarm(positions, states, even_weights(self.particles), sums)


class Storvik(_Sufficient):
    """Moves the states, resamples, and draws the parameters from the statistics (Storvik, 2002)."""

    needs = (STATES, STATISTICS, PROPER_PRIOR)

    def update(self, target: Target, state: Swarm, y: Array, step: Step, key: Array) -> tuple[Swarm, Info]:
        move_key, pick_key, draw_key = jax.random.split(key, 3)
        states, gains = swarm.propagate(target, state, y, step, move_key)
        log_weights, info = swarm.weighed(state, gains)
        before, states = swarm.resample((state, states), log_weights, pick_key)
        return self._learn(target, before, states, y, step, draw_key), info


class ParticleLearning(_Sufficient):
    """As ``Storvik``, but resamples before it moves, so that the copies move apart (Carvalho et al., 2010)."""

    needs = (
        STATES,
        STATISTICS,
        PROPER_PRIOR,
        of_states(needs.GAUSSIAN_STATE),
        of_states(Need("a linear-Gaussian observation", lambda s: None if s[2].linear_gaussian else "it has another")),
    )

    def update(self, target: Target, state: Swarm, y: Array, step: Step, key: Array) -> tuple[Swarm, Info]:
        move_key, pick_key, draw_key = jax.random.split(key, 3)
        beliefs, gains = jax.vmap(lambda position, x: swarm.look(target.system(position), x, y, step))(*state[:2])
        log_weights, info = swarm.weighed(state, gains)
        before, beliefs = swarm.resample((state, beliefs), log_weights, pick_key)
        states = jax.vmap(lambda belief, noise: belief.at(noise))(
            beliefs, jax.random.normal(move_key, state.states.shape)
        )
        return self._learn(target, before, states, y, step, draw_key), info


def _terms(target: Target, before: Array, x: Array, y: Array, step: Step) -> dict[str, Array]:
    """A move counts only if time passes, and an observation only if some of it is there."""
    model: Any = target.model
    initial, _, observation = structure(model, target.data)
    before, x, y = before.reshape(initial.shape), x.reshape(initial.shape), y.reshape(observation.shape)
    terms: dict[str, Array] = {}
    for method, arguments, counts in (
        ("transition_statistics", (before, x), step.dt > 0),
        ("observation_statistics", (x, y), ~jnp.isnan(y).all()),
    ):
        if model.defines(method):
            with explained(f"{model.model_name}.{method}"):
                found = getattr(model, method)(*arguments, step)
                terms |= {name: jnp.where(counts, jnp.asarray(term, float), 0.0) for name, term in found.items()}
    return terms


def _draw(target: Target, sums: dict[str, Array], key: Array) -> Array:
    model: Any = target.model
    p: dict[str, Array] = {}
    with explained(f"{model.model_name}.posterior"):
        for number, (name, entry) in enumerate(model.posterior(sums).items()):
            given = entry if isinstance(entry, Distribution) else entry(dict(p))
            p[name] = given.sample(jax.random.fold_in(key, number))
    if absent := [repr(name) for name in target.layout.free if name not in p]:
        raise ModelError(f"{model.model_name}.posterior gives no distribution for {listing(absent)}.")
    return target.unconstrain(completed(model, target.data, p))
