"""What the engines that carry many parameter values share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import EXACT_FILTER, PROPER_START, Learner, Mixture
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.core.method import Need, count
from statespace.core.model.system import System
from statespace.core.runtime.inline import vectorized
from statespace.inference.filters import proposals
from statespace.inference.filters.kalman import EKF
from statespace.numerics import factored, small
from statespace.numerics.gaussian import Gaussian
from statespace.numerics.resampling import systematic
from statespace.numerics.trees import choose
from statespace.numerics.weights import even_weights, weighted_moments

Tree = TypeVar("Tree")

PROPER_PRIOR = Need("a prior that can be drawn from", lambda t: None if t.proper else "one entry is improper")


class Swarm(NamedTuple):
    """For each particle: a position, a state or a belief about it, a normalised log weight, and whatever else."""

    positions: Array
    states: Any
    log_weights: Array
    extra: Any = None


class SwarmLearner(Learner):
    """Particles that begin as draws from the prior, each with a state.

    Attributes:
        particles: how many to carry.
    """

    particles: int = count(5000)

    def __check_init__(self) -> None:
        self.require_count("particles", 20)

    @property
    def trusts_filter(self) -> bool:
        """If not, it draws the states itself."""
        return EXACT_FILTER in self.all_needs()

    def unmet(self, subject: Any) -> str | None:
        return super().unmet(subject) or (None if self.trusts_filter else self.describe_lack(PROPER_START, subject))

    def init(self, target: Target, key: Array) -> Swarm:
        def draw(key: Array) -> tuple[Array, Array]:
            prior_key, state_key = jax.random.split(key)
            position = target.draw(prior_key)
            return position, target.system(position).draw_initial(state_key)

        return Swarm(*jax.vmap(draw)(jax.random.split(key, self.particles)), even_weights(self.particles))

    def mixture(self, target: Target, state: Swarm) -> Mixture:
        means = state.states.astype(float)
        return Mixture(jnp.exp(state.log_weights), state.positions, means, jnp.zeros((*means.shape, means.shape[1])))


def normalized(log_weights: Array) -> tuple[Array, Array, Array]:
    """The weights, the log of their sum, and the share that were NaN, which count as zero."""
    broken = jnp.isnan(log_weights)
    log_weights = jnp.where(broken, -jnp.inf, log_weights)
    total = jax.nn.logsumexp(log_weights)
    return (
        jnp.where(jnp.isfinite(total), log_weights - total, even_weights(len(broken))),
        total,
        broken.mean(dtype=float),
    )


def weighed(state: Swarm, gains: Array) -> tuple[Array, Info]:
    """The log weights after a row, and what a learner reports of it."""
    log_weights, total, nan_rate = normalized(state.log_weights + gains)
    return log_weights, {"log_likelihood": total, "effective_share": relative_ess(log_weights), "nan_rate": nan_rate}


def resample(particles: Tree, log_weights: Array, key: Array) -> Tree:
    parents = systematic(key, jnp.exp(log_weights))
    return jax.tree.map(lambda x: x[parents], particles)


def relative_ess(log_weights: Array) -> Array:
    return 1 / jnp.exp(2 * log_weights).sum() / len(log_weights)


def fitted_normal(positions: Array, log_weights: Array) -> tuple[Array, Array]:
    """The weighted mean, and a Cholesky factor of the covariance."""
    mean, cov = weighted_moments(positions, jnp.exp(log_weights))
    return mean, small.cholesky(cov + jnp.diag(1e-10 * jnp.diagonal(cov) + 1e-200))


def is_adapted(system: System) -> bool:
    """Whether a state can be drawn exactly given the last one and the new row."""
    initial, transition, observation = system.structure
    return initial.gaussian and transition.gaussian and observation.linear_gaussian


def look(system: System, x: Array, y: Array, step: Step) -> tuple[Gaussian, Array]:
    """For such a model: the new state's distribution, and the row's log density, given the last state."""
    known, start = Gaussian(x, factored.factorize(jnp.zeros_like(x))), EKF().init(system, jax.random.key(0))
    belief, innovation = EKF().step(system, choose(step.index == 0, start, known), y, step)
    return belief, innovation.log_likelihood


def propagate(
    system_at: Callable[[Array], System], state: Swarm, y: Array, step: Step, key: Array
) -> tuple[Array, Array]:
    """New states and their gains in log weight: by the optimal proposal if it is exact, else by the bootstrap."""

    def one(position: Array, x: Array, key: Array) -> tuple[Array, Array]:
        system = system_at(position)
        if is_adapted(system):
            belief, gain = look(system, x, y, step)
            return belief.sample(key), gain

        def from_transition() -> tuple[Array, Array]:
            moved = system.move(x, step, key)
            return moved, system.log_observation(moved, y, step)

        if not proposals.can_guide_first(system):
            return from_transition()
        return lax.cond(step.index == 0, lambda: proposals.first(system, y, step, key), from_transition)

    # With the particles last, each parameter's values lie side by side.
    columns, keys = small.stored(state.positions.T), jax.random.split(key, len(state.positions))
    states, gains = vectorized(one, (1, 0, 0))(columns, state.states, keys)
    broken = ~jnp.isfinite(states).all(1)
    return jnp.where(broken[:, None], jnp.nan_to_num(state.states), states), jnp.where(broken, jnp.nan, gains)
