"""Computing a predictive distribution, at fixed parameters or averaged over their draws."""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from statespace.core.data.series import Data, Step
from statespace.core.method import require_count
from statespace.core.model import distributions
from statespace.core.model.base import Model, Params, draw_observed
from statespace.core.model.calls import distribution_from
from statespace.core.model.params import checked, completed, layout
from statespace.core.model.system import System
from statespace.core.results.fit import Fit
from statespace.core.results.states import Prediction
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.choose import require_level
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.inference.filters.kalman import Kalman
from statespace.inference.verbs.filtering import warn_if_degenerate
from statespace.inference.verbs.simulation import draw_data
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian

MOST_FILTER_RUNS = 250
"""A state-space prediction is averaged over at most this many draws of the parameters."""


class Given(NamedTuple):
    """A prediction at one value of the parameters.

    Attributes:
        exact: the mean and variance of ``y``, if it is known to be Gaussian.
        states: the mean and covariance of the states, if there are any.
        degenerate: for each row, whether the draws of its state have collapsed.
    """

    draws: Array
    exact: tuple[Array, Array] | None
    states: tuple[Array, Array] | None
    degenerate: Array | None = None


class Question(eqx.Module):
    """What is to be predicted."""

    model: Any
    data: Data
    design: Data

    @abstractmethod
    def given(self, p: Params, key: Array, count: int) -> Given: ...


class AtInputs(Question):
    """New rows of a model without states."""

    def given(self, p: Params, key: Array, count: int) -> Given:
        keys = jax.random.split(key, count)
        if type(self.model).simulate is not Model.simulate:  # a latent model, or one that draws in its own way
            return Given(jax.vmap(lambda key: draw_data(self.model, p, self.design, key).y)(keys), None, None)
        d = distribution_from(self.model, "observation", completed(self.model, self.design, p), self.design)
        # The data show what a row is, even if there are as many new rows as a row has coordinates.
        rows = self.design.replace(y=jnp.zeros((len(self.design), *self.data.y.shape[1:])))
        draws = jax.vmap(lambda key: jnp.atleast_1d(draw_observed(d, rows if len(rows) else self.design, key)))(keys)
        if not distributions.is_gaussian(d):
            return Given(draws, None, None)
        shape = draws.shape[1:]
        return Given(draws, (jnp.broadcast_to(d.mean, shape), jnp.broadcast_to(d.variance, shape)), None)


class OfStates(Question):
    """``numbers`` holds each row's ``step.index`` as the model is to see it."""

    engine: Any
    numbers: Any

    def system(self, p: Params) -> System:
        return System(self.model, self.data, p, numbers=self.numbers)

    def observed(
        self, system: System, beliefs: Any, states: tuple[Array, Array], paths: Array, steps: Step, key: Array
    ) -> Given:
        """The prediction of ``y``, from that of the states. ``beliefs`` are given if they hold factors."""
        shape = self.data.y.shape[1:]
        draws = jax.vmap(lambda path, key: system.observe(path, steps, key))(paths, jax.random.split(key, len(paths)))
        draws = draws.reshape(*paths.shape[:2], *shape)
        if not system.structure.linear_gaussian:
            return Given(draws, None, states)
        engine = self.engine
        if beliefs is None:
            engine, beliefs = Kalman(), Gaussian(states[0], jax.vmap(factorize)(states[1]))
        moments = jax.vmap(lambda belief, step: engine.observed_moments(system, belief, step))(beliefs, steps)
        mean, variance = (x.reshape(draws.shape[1:]) for x in moments)
        return Given(jnp.where(jnp.isinf(variance), jnp.nan, draws), (mean, variance), states)

    @property
    def factored(self) -> bool:
        return isinstance(self.engine, GaussianFilter) and self.engine.carries_noise


class Between(OfStates):
    """The missing ``rows`` of the data, by smoothing."""

    rows: Any

    def given(self, p: Params, key: Array, count: int) -> Given:
        filter_key, smooth_key, path_key, observe_key = jax.random.split(key, 4)
        system, steps = self.system(p), self.data.steps()
        beliefs, smoothed = self.engine.beliefs(system, self.data, filter_key), None
        paths = self.engine.sample_paths(system, beliefs, steps, path_key, count)[:, self.rows]
        if self.factored:
            smoothed = self._picked(self.engine.marginals(system, beliefs, steps).states)
            states = jax.vmap(self.engine.moments)(smoothed)
        else:
            states = self._picked(self.engine.smooth(system, beliefs, steps, smooth_key))
        found = self.observed(system, smoothed, states, paths, self._picked(steps), observe_key)
        return found._replace(degenerate=self.engine.degenerate(system, beliefs, steps, path_key)[self.rows])

    def _picked(self, columns: Any) -> Any:
        return jax.tree.map(lambda x: x[self.rows], columns)


class Beyond(OfStates):
    """The design's rows, onward from the end of the data."""

    def given(self, p: Params, key: Array, count: int) -> Given:
        filter_key, last_key, walk_key, observe_key = jax.random.split(key, 4)
        system, steps = self.system(p), self.design.steps()
        dt = jnp.diff(steps.t, prepend=self.data.t[-1:])
        steps = dataclasses.replace(steps, dt=dt, index=steps.index + len(self.data))
        last = self.engine.scan(system, self.data, filter_key)[0]

        def coast(belief: Any, step: Step) -> tuple[Any, tuple[Any, tuple[Array, Array]]]:
            belief, _ = self.engine.step(system, belief, jnp.full(system.structure.observation.size, jnp.nan), step)
            return belief, (belief if self.factored else None, self.engine.moments(belief))

        starts = self.engine.sample(last, last_key, count)
        paths = jax.vmap(lambda x, key: system.walk(x, steps, key))(starts, jax.random.split(walk_key, count))
        return self.observed(system, *lax.scan(coast, last, steps)[1], paths, steps, observe_key)


def answer(question: Question, params: Params | Fit, seed: Seed, draws: int, level: float) -> Prediction:
    require_count(draws, "The number of draws", 2)
    values = checked(question.model, question.data, params)
    stacked = {name: value[None] for name, value in values.items()}
    if isinstance(params, Fit) and params.draws:
        pooled = {name: x.reshape(-1, *x.shape[2:]) for name, x in params.draws.items()}
        free = layout(question.model, question.data).free
        available = len(pooled[free[0]])
        runs = min(available, draws, MOST_FILTER_RUNS if isinstance(question, OfStates) else draws)
        stacked = {name: pooled[name][np.linspace(0, available - 1, runs).astype(int)] for name in free}
    runs = next((len(x) for x in stacked.values()), 1)
    found, degenerate = compiled.run(_mixture, question, stacked, as_key(seed), runs, int(draws), require_level(level))
    if isinstance(question, Between) and runs == 1:  # many runs have a path each to offer
        warn_if_degenerate(degenerate, found.t, question.engine)
    return found


def _mixture(
    question: Question, stacked: Params, key: Array, runs: int, count: int, level: float
) -> tuple[Prediction, Any]:
    each = lax.map(
        lambda run: question.given(run[0], run[1], -(-count // runs)), (stacked, jax.random.split(key, runs))
    )
    draws = each.draws.swapaxes(0, 1).reshape(-1, *each.draws.shape[2:])[:count]
    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    lower, upper = jnp.quantile(draws, jnp.array([1 - level, 1 + level]) / 2, axis=0)
    if each.exact is not None:
        mean, sd = each.exact[0].mean(0), jnp.sqrt(each.exact[1].mean(0) + each.exact[0].var(0))
        normal, reach = (runs == 1) | jnp.isinf(sd), ndtri((1 + level) / 2) * sd
        lower, upper = jnp.where(normal, mean - reach, lower), jnp.where(normal, mean + reach, upper)
    state_mean = state_cov = None
    if each.states is not None:
        state_mean = each.states[0].mean(0)
        offsets = each.states[0] - state_mean
        state_cov = (each.states[1] + offsets[..., None] * offsets[..., None, :]).mean(0)
    t = question.design.t if len(question.design) == len(mean) else jnp.arange(len(mean), dtype=float)
    return Prediction(t, mean, sd, lower, upper, draws, state_mean, state_cov, level), each.degenerate
