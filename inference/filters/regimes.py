"""The exact filter for a state that takes finitely many values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter, Innovation
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.mixtures import mixture_innovation
from statespace.numerics import markov
from statespace.numerics.markov import Hidden
from statespace.numerics.weights import weighted_moments


class Regimes(NamedTuple):
    """For each value of the state (regime × coordinate): its log probability, and the last row's log density."""

    values: Array
    log_probabilities: Array
    emissions: Array


class RegimeFilter(Filter):
    """The forward algorithm of a hidden Markov model, or Hamilton's filter. It is exact.

    It is the default where the state takes finitely many values: a ``Categorical``, a ``Bernoulli`` or another count
    with a known largest value, or a short vector of such. Results have the ``probabilities`` of those values, and
    smoothed ones also Viterbi's ``most_probable_path``.

    Examples:
        >>> model, data, truth = ss.examples.regimes()
        >>> states = ss.smooth(model, data, truth, ss.RegimeFilter())
        >>> states.probabilities.shape, states.most_probable_path.shape
        ((100, 2), (100,))
    """

    needs = (needs.FINITE_STATE,)
    exact = True

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        return markov.log_likelihood(hidden_chain(system, data))

    def init(self, system: System, key: Array) -> Regimes:
        first = system.log_masses(system.initial())
        return Regimes(jnp.asarray(system.structure.values, float), first, jnp.zeros_like(first))

    def step(self, system: System, belief: Regimes, y: Array, step: Step) -> tuple[Regimes, Innovation]:
        before = belief.log_probabilities
        predicted = jax.lax.cond(
            step.dt > 0, lambda: markov.log_sum(before[:, None] + system.log_moves(step), 0), lambda: before
        )
        emissions, innovation = _emissions(system, y, step), Innovation.blank(y)
        after, log_likelihood = markov.update(predicted, emissions)
        if system.structure.observation.has_moments:
            y, step = system.as_observed(y, step)
            each = jax.vmap(lambda x: distributions.moments(system.observation(x, step)))(system.structure.values)
            innovation = mixture_innovation(y, *each, jnp.exp(predicted))
        return Regimes(belief.values, after, emissions), innovation._replace(log_likelihood=log_likelihood)

    def moments(self, belief: Regimes) -> tuple[Array, Array]:
        return weighted_moments(belief.values, jnp.exp(belief.log_probabilities))

    def details(self, belief: Regimes) -> dict[str, Array]:
        return {"probabilities": jnp.exp(belief.log_probabilities)}

    def sample(self, belief: Regimes, key: Array, count: int) -> Array:
        return belief.values.astype(int)[jax.random.categorical(key, belief.log_probabilities, shape=(count,))]

    def smooth(self, system: System, beliefs: Regimes, steps: Step, key: Array) -> tuple[Array, Array]:
        return jax.vmap(weighted_moments)(
            beliefs.values, markov.posterior(_chain(system, steps, beliefs.emissions)).states
        )

    def smoothed_details(self, system: System, beliefs: Regimes, steps: Step, key: Array) -> dict[str, Array]:
        chain = _chain(system, steps, beliefs.emissions)
        path = jnp.asarray(system.structure.values)[markov.most_probable_path(chain)]
        shaped = path.reshape(len(path), *system.structure.initial.shape)
        return {"probabilities": markov.posterior(chain).states, "most_probable_path": shaped}

    def sample_paths(self, system: System, beliefs: Regimes, steps: Step, key: Array, count: int) -> Array:
        paths = markov.sample(_chain(system, steps, beliefs.emissions), beliefs.log_probabilities, key, count)
        return jnp.asarray(system.structure.values)[paths]


def hidden_chain(system: System, data: Data) -> Hidden:
    y, steps = data.rows()
    by_regime = jax.vmap(jax.vmap(system.log_observation, (None, 0, 0)), (0, None, None))  # vectorised along the rows
    return _chain(system, steps, by_regime(system.structure.values, y, steps).T)


def differ_by_labels(probabilities: np.ndarray) -> bool:
    """Whether some fits' smoothed probabilities (fit × row × regime) disagree, and agree once they are relabelled."""
    from scipy.optimize import linear_sum_assignment

    distances = np.abs(probabilities[0, :, :, None] - probabilities[:, :, None, :]).mean(1) / 2
    matched = max(own[linear_sum_assignment(own)].sum() for own in np.nan_to_num(distances, nan=1.0))
    return bool(matched < 0.1 and np.trace(distances, axis1=1, axis2=2).max() > 0.05 + 3 * matched)


def _emissions(system: System, y: Array, step: Step) -> Array:
    return jax.vmap(lambda x: system.log_observation(x, y, step))(system.structure.values)


def _chain(system: System, steps: Step, emissions: Array) -> Hidden:
    """A transition that does not read its step is computed once."""
    moving = steps.moving()
    if system.structure.transition.steady:
        moves = system.log_moves(jax.tree.map(lambda column: column[0], moving))
    else:
        moves = jax.vmap(system.log_moves)(moving)
    return Hidden(system.log_masses(system.initial()), moves, emissions, steps.dt > 0)
