"""Particle filters that draw the parameters afresh from each particle's sufficient statistics."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.data.series import Step
from statespace.core.engine.learner import STATES, of_states
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.core.method import Need
from statespace.inference.filters import needs
from statespace.inference.sequential import statistics, swarm
from statespace.inference.sequential.statistics import STATISTICS
from statespace.inference.sequential.swarm import PROPER_PRIOR, Swarm, SwarmLearner
from statespace.numerics.weights import even_weights


class _Sufficient(SwarmLearner):
    def init(self, target: Target, key: Array) -> Swarm:
        state = super().init(target, key)
        terms = statistics.none(target, state.states[0])
        return state._replace(extra=jax.tree.map(lambda x: jnp.zeros((self.particles, *x.shape)), terms))

    def _learn(self, target: Target, before: Swarm, states: Array, y: Array, step: Step, key: Array) -> Swarm:
        def one(position: Array, x: Array, new: Array, sums: Any, key: Array) -> tuple[Array, Any]:
            sums = jax.tree.map(
                jnp.add, sums, statistics.terms(target, x, new, target.system(position).as_observed(y, step)[0], step)
            )
            drawn = statistics.draw(target, sums, key)
            return jnp.where(jnp.isfinite(drawn).all(), drawn, position), sums

        keys = jax.random.split(key, self.particles)
        positions, sums = jax.vmap(one)(before.positions, before.states, states, before.extra, keys)
        return Swarm(positions, states, even_weights(self.particles), sums)


class Storvik(_Sufficient):
    """A particle filter that learns the parameters on line, from sufficient statistics (Storvik, 2002).

    Use it for a long series, since the cost of a row does not grow. At each row it moves the states, resamples, and
    draws each particle's parameters from its own statistics. The model must write ``posterior``, and
    ``transition_statistics`` or ``observation_statistics``; its prior must be proper.

    Attributes:
        particles: how many to carry; 5000 by default.
        filter: a setting of every engine. This one draws the states itself, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.Storvik())
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (STATES, STATISTICS, PROPER_PRIOR)

    def update(self, target: Target, state: Swarm, y: Array, step: Step, key: Array) -> tuple[Swarm, Info]:
        move_key, pick_key, draw_key = jax.random.split(key, 3)
        states, gains = swarm.propagate(target.system, state, y, step, move_key)
        log_weights, info = swarm.weighed(state, gains)
        before, states = swarm.resample((state, states), log_weights, pick_key)
        return self._learn(target, before, states, y, step, draw_key), info


class ParticleLearning(_Sufficient):
    """Particle learning: on-line estimation of the parameters from sufficient statistics (Carvalho et al., 2010).

    It is as ``Storvik``, but resamples before it moves the states, so that the copies move apart. For that it also
    needs a Gaussian state and a linear-Gaussian observation.

    Attributes:
        particles: how many to carry; 5000 by default.
        filter: a setting of every engine. This one draws the states itself, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.ParticleLearning())
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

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
