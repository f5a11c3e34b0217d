"""Iterated batch importance sampling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import EXACT_FILTER, STATES, Mixture
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.inference.mcmc.metropolis import accepts
from statespace.inference.sequential import swarm
from statespace.inference.sequential.swarm import PROPER_PRIOR, Swarm, SwarmLearner
from statespace.numerics.gaussian import log_kernel
from statespace.numerics.trees import choose
from statespace.numerics.weights import even_weights


class IBIS(SwarmLearner):
    """Iterated batch importance sampling: the posterior of the parameters and the state, on line (Chopin, 2002).

    Each particle is a value of the parameters, weighted by a filter of its own. When the weights grow uneven, the
    particles are resampled and refreshed by MCMC on all the rows so far. It is exact as the particles grow many, and
    gives the ``log_evidence``. It must keep the rows, and a refresh costs more the more there are.

    Attributes:
        particles: how many to carry; 1000 by default. They begin as draws from the prior, which must be proper.
        steps: the Metropolis steps of a refresh, proposed from a normal fitted to the particles; 5 by default.
        memory: the most rows that a stream can take; 10,000 by default.
        filter: the filter that each parameter value carries, which must not be random; by default, the best that
            applies.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.IBIS(particles=300))
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (STATES, PROPER_PRIOR, EXACT_FILTER)

    particles: int = count(1000)
    steps: int = count(5)
    memory: int = count(10_000)

    def __check_init__(self) -> None:
        self.require_count("steps")
        self.require_count("memory")

    @property
    def most_rows(self) -> float:
        return self.memory

    def for_rows(self, rows: int) -> "IBIS":
        return dataclasses.replace(self, memory=rows)

    def init(self, target: Target, key: Array) -> tuple[Swarm, Any]:  # type: ignore[override]
        engine = target.state_filter
        positions = jax.vmap(target.draw)(jax.random.split(key, self.particles))
        beliefs = jax.vmap(lambda position: engine.init(target.system(position), key))(positions)
        rows = jax.tree.map(lambda x: jnp.repeat(x[:1], self.memory, 0), target.data.rows())
        return Swarm(positions, beliefs, even_weights(self.particles), jax.vmap(target.log_prior)(positions)), rows

    def update(self, target: Target, state: Any, y: Array, step: Step, key: Array) -> tuple[Any, Info]:
        now, rows = state[0], jax.tree.map(lambda past, new: past.at[step.index].set(new), state[1], (y, step))
        beliefs, gains = jax.vmap(lambda position, belief: _step(target, position, belief, y, step))(*now[:2])
        log_weights, info = swarm.weighed(now, gains)
        now, worn = Swarm(now.positions, beliefs, log_weights, now.extra + gains), info["effective_share"] < 0.5
        return (lax.cond(worn, lambda: self._refresh(target, now, rows, step.index + 1, key), lambda: now), rows), info

    def mixture(self, target: Target, state: Any) -> Mixture:
        engine = target.state_filter
        weights = jnp.exp(state[0].log_weights)
        moments = jax.vmap(engine.moments)(state[0].states)
        return Mixture(weights, state[0].positions, *(jnp.where(weights > 0, x.T, 0.0).T for x in moments))

    def _refresh(self, target: Target, now: Swarm, rows: Any, seen: Array, key: Array) -> Swarm:
        """Moves are in turn independent of the particle, which mixes fast, and local, which suits any shape."""
        engine = target.state_filter
        mean, root = swarm.fitted_normal(now.positions, now.log_weights)

        def move(number: Array, particle: tuple[Any, ...], key: Array) -> tuple[Any, ...]:
            def one_row(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
                later, gain = _step(target, new, carry[0], *jax.tree.map(lambda x: x[index], rows))
                return later, carry[1] + gain

            position, _, log_density = particle
            jump_key, accept_key = jax.random.split(key)
            local, jump = number % 2 == 1, root @ jax.random.normal(jump_key, mean.shape)
            new = jnp.where(local, position + jump * 2 / len(mean) ** 0.5, mean + jump)
            offered = (
                new,
                *lax.fori_loop(0, seen, one_row, (engine.init(target.system(new), key), target.log_prior(new))),
            )
            way_back = log_kernel(position - mean, root) - log_kernel(new - mean, root)
            log_ratio = offered[2] - log_density + jnp.where(local, 0.0, way_back)
            return choose(accepts(log_ratio, accept_key), offered, particle)

        def move_all(number: Array, particles: tuple[Any, ...]) -> tuple[Any, ...]:
            keys = jax.random.split(jax.random.fold_in(key, number), self.particles)
            return jax.vmap(move, (None, 0, 0))(number, particles, keys)

        picked = swarm.resample(
            (now.positions, now.states, now.extra), now.log_weights, jax.random.fold_in(key, self.steps)
        )
        positions, beliefs, log_densities = lax.fori_loop(0, self.steps, move_all, picked)
        return Swarm(positions, beliefs, even_weights(self.particles), log_densities)


def _step(target: Target, position: Array, belief: Any, y: Array, step: Step) -> tuple[Any, Array]:
    engine = target.state_filter
    belief, innovation = engine.step(target.system(position), belief, y, step)
    return belief, innovation.log_likelihood
