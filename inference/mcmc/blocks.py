"""Gibbs blocks that draw from a full conditional, or that update hidden states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.engine.learner import PROPER_START, of_states
from statespace.core.engine.start import Start
from statespace.core.engine.target import Target
from statespace.core.errors import ModelError
from statespace.core.method import Need
from statespace.core.model import distributions
from statespace.core.model.base import Params
from statespace.core.model.calls import explained
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.inference.mcmc.gibbs import Block, Point, draw_path
from statespace.inference.mcmc.metropolis import acceptance_goal, retune
from statespace.numerics.trees import choose


class ConditionalBlock(Block):
    """A block of ``ss.Gibbs`` that draws one parameter exactly, from its full conditional distribution.

    Attributes:
        parameter: the parameter's name.
        conditional: a function ``(p, data)`` that returns the parameter's distribution given everything else. If
            another block draws the states, they are in ``data.latent``.
    """

    parameter: str
    conditional: Callable[[Params, Data], Distribution]

    def parameters(self) -> tuple[str, ...]:
        return (self.parameter,)

    def update(self, target: Target, point: Point, tuning: None, rate: Array, key: Array) -> tuple[Point, None, Array]:
        p, where = target.constrain(point.position), f"The conditional of {self.parameter!r}"
        with explained(where):
            given = self.conditional(p, target.data.replace(latent=point.states))
        if not isinstance(given, Distribution) or given.shape() != p[self.parameter].shape:
            raise ModelError(f"{where} must return a distribution of shape {p[self.parameter].shape}.")
        position = target.unconstrain(p | {self.parameter: given.sample(key)})
        valid = jnp.isfinite(position).all()
        return choose(valid, point._replace(position=position), point), None, jnp.where(valid, 1.0, jnp.nan)


class PathBlock(Block):
    """Forward filtering, backward sampling: a block of ``ss.Gibbs`` that draws all the states (Carter and Kohn, 1994).

    The draw is exact, and needs a linear-Gaussian model. The other blocks then condition on the states, which a
    ``ConditionalBlock`` finds in ``data.latent``. For other models, see ``ParticleGibbsBlock``.
    """

    draws_states = True
    needs = (
        of_states(needs.LINEAR_GAUSSIAN),
        Need("a Gaussian filter", lambda t: None if isinstance(t.filter, GaussianFilter) else "has another"),
    )

    def update(self, target: Target, point: Point, tuning: None, rate: Array, key: Array) -> tuple[Point, None, Array]:
        return point._replace(states=draw_path(target, point, key)), None, jnp.ones(())


class _StateTuning(NamedTuple):
    """Each row's step, as a multiple of the transition's sd at a reference path that never changes."""

    lengths: Array
    reference: Array


class StateWalkBlock(Block):
    """Single-site Metropolis: a block of ``ss.Gibbs`` that walks each time's state, given its neighbours.

    States at alternate times are independent given the others, so half of them are updated at once. The state must be
    continuous, with a mean and a variance, and must not start diffuse.
    """

    draws_states = True
    needs = (of_states(needs.CONTINUOUS_STATE), of_states(needs.STATE_MOMENTS), PROPER_START)

    def init(self, target: Target, point: Point, start: Start) -> _StateTuning:
        assert point.states is not None
        rows, size = point.states.shape
        return _StateTuning(jnp.full(rows, 1.5 / size**0.5), point.states)

    def update(
        self, target: Target, point: Point, tuning: _StateTuning, rate: Array, key: Array
    ) -> tuple[Point, _StateTuning, Array]:
        system, data, (jump_key, accept_key) = target.system(point.position), target.data, jax.random.split(key)
        steps = data.steps()
        moment = jnp.cumsum(steps.dt > 0)  # rows with the same time share a state
        first_row = jnp.searchsorted(moment, moment)

        def sd(x: Array, step: Any) -> Array:
            cov = jax.lax.cond(
                step.dt > 0, lambda: _variances(system.transition(x, step)), lambda: _variances(system.initial())
            )
            return jnp.sqrt(cov)

        into = jax.vmap(sd)(jnp.roll(tuning.reference, 1, 0), steps)
        next_row = jnp.minimum(jnp.searchsorted(moment, moment, side="right"), len(data) - 1)
        scale = tuning.lengths[:, None] * jnp.minimum(into, into[first_row[next_row]])
        jumps = (scale * jax.random.normal(jump_key, scale.shape))[first_row]
        thresholds = jnp.log(jax.random.uniform(accept_key, moment.shape))

        def half(carry: tuple[Array, Array, Array], parity: Array) -> tuple[tuple[Array, Array, Array], Array]:
            active = moment % 2 == parity
            states = carry[0] + active[:, None] * jumps
            moves, observations = system.log_path(states, data)
            # A move belongs to whichever of its two ends is active.
            owner = jnp.maximum(moment - ~active, 0)
            gain = jax.ops.segment_sum(moves - carry[1] + observations - carry[2], owner, len(data))
            taken = (thresholds < gain)[owner]
            kept = jax.tree.map(lambda new, old: jnp.where(taken, new.T, old.T).T, (states, moves, observations), carry)
            return kept, active * (taken + jnp.where(jnp.isnan(gain[owner]), jnp.nan, 0.0))

        assert point.states is not None
        (states, _, _), shares = jax.lax.scan(half, (point.states, *system.log_path(point.states, data)), jnp.arange(2))
        accepted = shares.sum(0)
        goal = acceptance_goal(states.shape[1])
        lengths = retune(tuning.lengths, jnp.nan_to_num(accepted), jnp.ones(()), goal, rate)
        return point._replace(states=states), tuning._replace(lengths=lengths), accepted.mean()


def _variances(d: Distribution) -> Array:
    cov = distributions.moments(d)[1]
    return cov if cov.ndim == 1 else jnp.diagonal(cov)
