"""The Rao–Blackwellised particle filter, for a regime that switches a linear-Gaussian state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.filter import Filter, Innovation
from statespace.core.method import count
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import linear_update, tangent
from statespace.inference.filters.mixtures import mixture_innovation
from statespace.numerics import factored, gaussian, small
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian, Linearization
from statespace.numerics.resampling import systematic
from statespace.numerics.trees import choose
from statespace.numerics.weights import even_weights, weighted_moments

BACKWARD_MOVES = 3
SMOOTHING_PATHS = 1000


class Histories(NamedTuple):
    """For each particle and each present regime: the Gaussian of the rest of the state, and a log weight.

    Attributes:
        parents: for each particle, its place among all the pairs of the row before.
    """

    states: Gaussian
    log_weights: Array
    parents: Array
    key: Array

    @property
    def flat(self) -> tuple[Array, Gaussian, Array]:
        """Each pair's regime, Gaussian and log weight. They are in order of regime, which stratifies resampling."""
        particles, regimes = self.log_weights.shape
        states, log_weights = jax.tree.map(_by_regime, (self.states, self.log_weights))
        return jnp.repeat(jnp.arange(regimes), particles), states, log_weights


class RaoBlackwellFilter(Filter):
    """The Rao–Blackwellised particle filter, or mixture Kalman filter, for switching models (Chen and Liu, 2000).

    It is the default for a model whose state is an ``ss.Switching``, and which is linear-Gaussian given the regimes. A
    particle is a history of the regimes alone, with a Kalman filter for the rest of the state. Each particle tries
    every regime at each row, and the pairs are resampled before the next. The likelihood is random and unbiased, and
    the results have the regimes' ``probabilities``.

    Attributes:
        particles: how many histories to carry; 100 by default.

    Examples:
        >>> model, data, truth = ss.examples.switching()
        >>> states = ss.filter(model, data, truth, ss.RaoBlackwellFilter())
        >>> states.probabilities.shape  # time × regime
        (100, 2)
    """

    needs = (needs.SWITCHING,)
    random = True

    particles: int = count(100)

    def __check_init__(self) -> None:
        self.require_count("particles", 2)

    def init(self, system: System, key: Array) -> Histories:
        first: Any = system.initial()
        states = Gaussian(first.means, jax.vmap(factored.factorize)(first.covs))
        states = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.particles, *x.shape)), states)
        log_weights = even_weights(self.particles)[:, None] + first.log_masses
        return Histories(states, log_weights, jnp.zeros(self.particles, jnp.int32), key)

    def step(self, system: System, belief: Histories, y: Array, step: Step) -> tuple[Histories, Innovation]:
        def move() -> Histories:
            regimes, states, log_weights = belief.flat
            key = jax.random.fold_in(belief.key, step.index)
            parents = systematic(key, jnp.exp(log_weights), self.particles)
            chosen = jax.tree.map(lambda x: x[parents], (regimes, states))
            log_masses, moved = jax.vmap(lambda regime, state: _predicted(system, regime, state, step))(*chosen)
            return Histories(moved, even_weights(self.particles)[:, None] + log_masses, parents, belief.key)

        def update(regime: Array, state: Gaussian) -> tuple[Gaussian, Innovation]:
            return linear_update(state, tangent(lambda x: system.observation((regime, x), seen), state), y)

        ahead, (y, seen) = lax.cond(step.dt > 0, move, lambda: belief), system.as_observed(y, step)
        regimes = jnp.arange(ahead.log_weights.shape[1])
        states, rows = jax.vmap(lambda own: jax.vmap(update)(regimes, own))(ahead.states)
        joint = ahead.log_weights + rows.log_likelihood
        total = jax.nn.logsumexp(joint)
        log_weights = jnp.where(jnp.isfinite(total), joint - total, ahead.log_weights)

        def expected(regime: Array, state: Gaussian) -> Array:
            return tangent(lambda x: system.observation((regime, x), seen), state).mean

        means, covs = jax.vmap(expected)(*ahead.flat[:2]), _by_regime(rows.cov)
        innovation = mixture_innovation(y, means, covs, jnp.exp(ahead.flat[2]))
        return ahead._replace(states=states, log_weights=log_weights), innovation._replace(log_likelihood=total)

    def moments(self, belief: Histories) -> tuple[Array, Array]:
        regimes, states, log_weights = belief.flat
        mean, spread = weighted_moments(jnp.column_stack([regimes, states.mean]), jnp.exp(log_weights))
        within = jnp.tensordot(jnp.exp(log_weights), jax.vmap(lambda x: x.cov)(states.factor), 1)
        return mean, spread + jnp.pad(within, (1, 0))

    def details(self, belief: Histories) -> dict[str, Array]:
        return {"probabilities": jnp.exp(belief.log_weights).sum(0)}

    def sample(self, belief: Histories, key: Array, count: int) -> Array:
        return _drawn(belief, key, count)[1]

    def smooth(self, system: System, beliefs: Histories, steps: Step, key: Array) -> tuple[Array, Array]:
        paths = self.sample_paths(system, beliefs, steps, key, SMOOTHING_PATHS)
        return jax.vmap(weighted_moments, (1, None))(paths, jnp.exp(even_weights(SMOOTHING_PATHS)))

    def smoothed_details(self, system: System, beliefs: Histories, steps: Step, key: Array) -> dict[str, Array]:
        regimes = self.sample_paths(system, beliefs, steps, key, SMOOTHING_PATHS)[..., :1]
        return {"probabilities": (regimes == jnp.arange(beliefs.log_weights.shape[-1])).mean(0, dtype=float)}

    def sample_paths(self, system: System, beliefs: Histories, steps: Step, key: Array, count: int) -> Array:
        """Each path goes back to its parent, is offered other pairs by Metropolis steps, and draws the rest."""

        def retreat(later: tuple[Array, Array], row: tuple[Histories, Array, Step]) -> tuple[Any, Array]:
            belief, parents, step = row
            keys = jax.random.split(jax.random.fold_in(key, step.index + 1), count)
            earlier = jax.vmap(lambda parent, x, key: _earlier(system, belief, parent, x, step, key))
            now = lax.cond(
                step.dt > 0, lambda: earlier(parents[later[0] % self.particles], later[1], keys), lambda: later
            )
            return now, now[1]

        last = _drawn(jax.tree.map(lambda x: x[-1], beliefs), jax.random.fold_in(key, 0), count)
        rows = beliefs, jnp.roll(beliefs.parents, -1, 0), steps.following()
        return lax.scan(retreat, last, rows, reverse=True)[1].swapaxes(0, 1)


def _by_regime(pairs: Array) -> Array:
    return pairs.swapaxes(0, 1).reshape(-1, *pairs.shape[2:])


def _links(system: System, regime: Array, state: Gaussian, step: Step) -> tuple[Array, Linearization]:
    """For each next regime, its log probability and how the next state depends on this one."""

    def moments(x: Array) -> tuple[Array, tuple[Array, Array]]:
        found: Any = system.transition((regime, x), step)
        return found.means, (found.log_masses, found.covs)

    means, linear, (log_masses, covs) = jax.linearize(moments, state.mean, has_aux=True)
    return log_masses, Linearization(means, jax.vmap(linear, 1, 2)(state.factor.columns), covs)


def _predicted(system: System, regime: Array, state: Gaussian, step: Step) -> tuple[Array, Gaussian]:
    def one(link: Linearization) -> Gaussian:
        spread = factored.add(Factor(link.image, state.factor.weights), factored.factorize(link.noise_cov))
        return Gaussian(link.mean, factored.triangularize(spread))

    log_masses, links = _links(system, regime, state, step)
    return log_masses, jax.vmap(one)(links)


def _drawn(belief: Histories, key: Array, count: int) -> tuple[Array, Array]:
    """Places among the pairs, and a whole state from each."""
    (regimes, states, log_weights), (pick_key, draw_key) = belief.flat, jax.random.split(key)
    places = jax.random.choice(pick_key, len(regimes), (count,), p=jnp.exp(log_weights)).astype(jnp.int32)
    rest = jax.vmap(Gaussian.sample)(jax.tree.map(lambda x: x[places], states), jax.random.split(draw_key, count))
    return places, jnp.column_stack([regimes[places], rest])


def _earlier(system: System, belief: Histories, parent: Array, later: Array, step: Step, key: Array) -> Any:
    """A pair and a state of the row before, given the state ``later``."""
    (regimes, states, log_weights), following = belief.flat, later[0].astype(int)
    pick_key, accept_key, draw_key = jax.random.split(key, 3)

    def given(place: Array) -> tuple[Array, Array, Gaussian]:
        state = jax.tree.map(lambda x: x[place], states)
        log_mass, link = jax.tree.map(lambda x: x[following], _links(system, regimes[place], state, step))
        posterior, log_density, _ = gaussian.condition(state, link, later[1:], jnp.ones(len(state.mean), bool))
        return log_mass + log_density, place, posterior

    offers = jax.random.choice(pick_key, len(regimes), (BACKWARD_MOVES,), p=jnp.exp(log_weights)).astype(jnp.int32)
    tried, luck = jax.vmap(given)(jnp.hstack([parent, offers])), jax.random.uniform(accept_key, (BACKWARD_MOVES,))

    def move(number: Any, now: Any) -> Any:
        offered = jax.tree.map(lambda x: x[number + 1], tried)
        return choose(jnp.log(luck[number]) < offered[0] - now[0], offered, now)

    _, place, posterior = small.sweep(move, jax.tree.map(lambda x: x[0], tried), BACKWARD_MOVES)
    return place, jnp.hstack([regimes[place], posterior.sample(draw_key)])
