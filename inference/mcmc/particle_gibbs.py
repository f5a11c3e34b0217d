"""Particle Gibbs with ancestor sampling."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.engine.learner import PROPER_START, of_states
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.core.runtime.inline import vectorized
from statespace.inference.filters import needs, proposals
from statespace.inference.mcmc.gibbs import Block, Point
from statespace.inference.mcmc.metropolis import accepts
from statespace.numerics.resampling import multinomial
from statespace.numerics.splitmix import as_light


class ParticleGibbsBlock(Block):
    """Particle Gibbs with ancestor sampling: a block of ``ss.Gibbs`` that draws all the states (Lindsten et al., 2014).

    It runs a conditional particle filter, and is exact with any number of particles, for any model whose transition has
    a density. The share that it reports as accepted is that of the rows whose state changed; if that is under about a
    half, use more particles.

    Attributes:
        particles: how many to carry, the present path among them; 32 by default.
    """

    draws_states = True
    needs = (of_states(needs.STATE_DENSITY), PROPER_START)

    particles: int = count(32)

    def __check_init__(self) -> None:
        self.require_count("particles", 2)

    def update(self, target: Target, point: Point, tuning: None, rate: Array, key: Array) -> tuple[Point, None, Array]:
        system, (sweep_key, first_key) = target.system(point.position), jax.random.split(as_light(key))
        assert point.states is not None
        path = self._sweep(system, target.data, point.states.astype(system.structure.dtype), sweep_key)
        if system.structure.initial.gaussian and system.structure.transition.gaussian:
            path = _with_first_state_walked(system, target.data, path, first_key)
        renewed = (path != point.states).any(1).mean(dtype=float)
        return point._replace(states=path.astype(point.states.dtype)), None, renewed

    def _sweep(self, system: System, data: Data, reference: Array, key: Array) -> Array:
        """The reference path is particle zero. Rows at one time share a state, so nothing is resampled between them."""
        first_key, rows_key, last_key = jax.random.split(key, 3)
        same = jnp.arange(self.particles, dtype=jnp.int32)

        def one_row(carry: tuple[Array, Array], row: tuple[Array, Step, Array]) -> tuple[tuple[Array, Array], tuple]:
            (particles, log_weights), (y, step, kept) = carry, row
            pick_key, ancestor_key, move_key = jax.random.split(jax.random.fold_in(rows_key, step.index), 3)

            def resampled() -> Array:
                links = vectorized(lambda x: distributions.log_vector(system.transition(x, step), kept))(particles)
                return (
                    _picked(pick_key, log_weights, self.particles)
                    .at[0]
                    .set(_picked(ancestor_key, log_weights + links)[0])
                )

            parents = lax.cond(step.dt > 0, resampled, lambda: same)
            particles = proposals.moved(system, particles[parents], step, move_key).at[0].set(kept)
            gains = vectorized(lambda x: system.log_observation(x, y, step))(particles)
            gains = jnp.where(jnp.isfinite(particles).all(1), gains, -jnp.inf)
            return (particles, jnp.where(step.dt > 0, 0.0, log_weights) + gains), (particles, parents)

        def retreat(chosen: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return row[1][chosen], row[0][chosen]

        first = vectorized(system.draw_initial)(jax.random.split(first_key, self.particles))
        (_, log_weights), history = lax.scan(one_row, (first, jnp.zeros(self.particles)), (*data.rows(), reference))
        return lax.scan(retreat, _picked(last_key, log_weights)[0], history, reverse=True)[1]


def _picked(key: Array, log_weights: Array, count: int = 1) -> Array:
    """Independent draws of an index. NaN is no weight, and if none has any, the reference is taken."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    top = log_weights.max()
    return jnp.where(jnp.isfinite(top), multinomial(key, jnp.exp(log_weights - top), count), 0)


def _with_first_state_walked(system: System, data: Data, path: Array, key: Array) -> Array:
    """One Metropolis step, as long as the transition's noise. Draws of a vague first state would seldom be taken."""
    steps, (jump_key, accept_key) = data.steps(), jax.random.split(key)
    is_first, second = (jnp.cumsum(steps.dt > 0) == 0)[:, None], jnp.argmax(steps.dt > 0)
    noise = distributions.as_gaussian(system.transition(path[second], jax.tree.map(lambda x: x[second], steps)))
    offered = path + is_first * (noise.sample(jump_key) - noise.mean)
    new, old = lax.map(lambda x: sum(part.sum() for part in system.log_path(x, data)), jnp.stack([offered, path]))
    return jnp.where(accepts(new - old, accept_key) & ~is_first.all(), offered, path)
