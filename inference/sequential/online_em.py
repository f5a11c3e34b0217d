"""On-line EM on blocks of rows: §4.3.7 of Cao, *Inference and Characterization of Planar Trajectories*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import PROPER_START, Learner, Mixture, of_states
from statespace.core.engine.sampler import Info
from statespace.core.engine.start import find_start
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.model import distributions
from statespace.core.runtime.inline import normal, vectorized
from statespace.inference.filters import needs, proposals
from statespace.inference.sequential import statistics, swarm
from statespace.inference.sequential.statistics import STATISTICS
from statespace.inference.sequential.swarm import Swarm
from statespace.numerics import small
from statespace.numerics.splitmix import as_light
from statespace.numerics.weights import even_weights

M_STEP_DRAWS = 256


class Block(NamedTuple):
    """Each particle's state, and its sums over the block so far: the statistics, and the log density's gradient."""

    states: Array
    sums: Any
    scores: Array


class Estimates(NamedTuple):
    """After so many ``blocks``.

    Attributes:
        position, means: the present value, and the running means of a block's statistics that gave it.
        average, information: of the positions and of the blocks' squared scores, with weights that grow as the count.
        prior_precision: in each coordinate, which keeps the errors finite until the data speak.
    """

    blocks: Array
    position: Array
    means: Any
    average: Array
    information: Array
    prior_precision: Array


class Running(NamedTuple):
    """``unseen`` are states that have moved through the block's ``rows`` without them, from which the next begins."""

    block: Block
    unseen: Array
    estimates: Estimates
    rows: Array


class OnlineEM(Learner):
    """On-line EM on a pseudo-likelihood that treats blocks of rows as independent (Andrieu, Doucet and Tadić, 2005).

    Use it for a very long series, where a point estimate will do. The model must declare its sufficient statistics, and
    its transition must have a density. A particle filter gives each block's expected statistics, and the estimate is
    the mean of the model's ``posterior`` at their running average. It gives a point, and a normal approximation to that
    point's error. The rows after the last whole block do not move it.

    Attributes:
        block: the number of rows in each block; 10 by default.
        particles: how many to carry; 500 by default.
        decay: the statistics of block ``k`` get the weight ``k ** -decay``. It lies between 0.5 and 1; 0.6 by default.
        filter: a setting of every engine. This one draws the states itself, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> long = ss.simulate(model, truth, ss.Data(t=range(1000)))
        >>> fit = ss.fit(model, long, ss.OnlineEM(), check=False)
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (of_states(needs.TRANSITION_DENSITY), PROPER_START, STATISTICS)
    gives_evidence = False
    biased = True

    block: int = count(10)
    particles: int = count(500)
    decay: float = 0.6

    def __check_init__(self) -> None:
        self.require_count("block", 2)
        self.require_count("particles", 40)
        self.require_between("decay", 0.5, 1.0)

    @property
    def trusts_filter(self) -> bool:
        return False

    def init(self, target: Target, key: Array) -> Running:
        start_key, state_key = jax.random.split(key)
        start = find_start(target, start_key, judged=False)
        states = jax.vmap(target.system(start.position).draw_initial)(jax.random.split(state_key, self.particles))
        blank, information = statistics.none(target, states[0]), jnp.zeros((target.size, target.size))
        estimates = Estimates(jnp.zeros(()), start.position, blank, start.position, information, start.scale**-2)
        return Running(self._fresh(target, states), states, estimates, jnp.zeros((), int))

    def update(self, target: Target, state: Running, y: Array, step: Step, key: Array) -> tuple[Running, Info]:
        move_key, pick_key, unseen_key, end_key = jax.random.split(as_light(key), 4)
        position, before = state.estimates.position, state.block.states
        system, even = target.system(position), even_weights(self.particles)
        cloud = Swarm(jnp.zeros((self.particles, 0)), before, even)
        states, gains = swarm.propagate(lambda _: system, cloud, y, step, move_key)
        log_weights, info = swarm.weighed(cloud, gains)
        seen = system.as_observed(y, step)[0]
        terms = jax.vmap(lambda old, x: statistics.terms(target, old, x, seen, step))(before, states)
        scores = vectorized(lambda old, x: jax.grad(_log_joint)(position, target, old, x, y, step))(before, states)
        block = Block(states, jax.tree.map(jnp.add, state.block.sums, terms), state.block.scores + scores)
        block = swarm.resample(block, log_weights, pick_key)
        unseen = proposals.moved(system, state.unseen, step, unseen_key)
        state = Running(block, jnp.where(jnp.isfinite(unseen), unseen, block.states), state.estimates, state.rows + 1)

        def at_end() -> Running:
            estimates = self._maximized(target, state.estimates, block, end_key)
            return Running(self._fresh(target, state.unseen), block.states, estimates, 0 * state.rows)

        return lax.cond(state.rows == self.block, at_end, lambda: state), info

    def mixture(self, target: Target, state: Running) -> Mixture:
        """Weights that grow as the count keep three quarters of the information."""
        now = state.estimates
        root = small.cholesky(0.75 * now.blocks * now.information + jnp.diag(now.prior_precision))
        scores = normal(as_light(jax.random.key(0)), (target.size, self.particles))
        scores = (scores - scores.mean(1, keepdims=True)) / scores.std(1, keepdims=True)
        means = jnp.where(state.rows == 0, state.unseen, state.block.states).astype(float)
        positions, covs = now.average + small.solve_upper(root.T, scores).T, jnp.zeros((*means.shape, means.shape[1]))
        return Mixture(jnp.full(self.particles, 1 / self.particles), positions, means, covs)

    def _fresh(self, target: Target, states: Array) -> Block:
        sums = jax.tree.map(lambda x: jnp.zeros((self.particles, *x.shape)), statistics.none(target, states[0]))
        return Block(states, sums, jnp.zeros((self.particles, target.size)))

    def _maximized(self, target: Target, now: Estimates, block: Block, key: Array) -> Estimates:
        number = now.blocks + 1
        means = jax.tree.map(lambda old, new: old + number**-self.decay * (new.mean(0) - old), now.means, block.sums)
        sums = jax.tree.map(lambda x: number * x, means)
        position = jax.vmap(lambda key: statistics.draw(target, sums, key))(jax.random.split(key, M_STEP_DRAWS)).mean(0)
        position, score = jnp.where(jnp.isfinite(position).all(), position, now.position), block.scores.mean(0)
        share = 2 / (number + 1)
        information = now.information + share * (jnp.nan_to_num(jnp.outer(score, score)) - now.information)
        average = now.average + share * (position - now.average)
        return Estimates(number, position, means, average, information, now.prior_precision)


def _log_joint(position: Array, target: Target, before: Array, x: Array, y: Array, step: Step) -> Array:
    system = target.system(position)
    move = lax.cond(step.dt > 0, lambda: distributions.log_vector(system.transition(before, step), x), lambda: 0.0)
    return move + system.log_observation(x, y, step)
