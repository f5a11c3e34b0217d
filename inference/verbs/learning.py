"""A stream that learns the parameters as well as the states."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from statespace.core.data.arrays import as_array, next_time
from statespace.core.data.series import Data, Step
from statespace.core.engine.learner import Learner, Mixture, row_key
from statespace.core.engine.target import Target
from statespace.core.errors import ConvergenceWarning, InputError
from statespace.core.model.base import Params
from statespace.core.model.structure import structure
from statespace.core.runtime import compiled
from statespace.inference.choose import as_begun, choose_engine
from statespace.inference.filters.covariance_form import predict
from statespace.inference.verbs.feed import Feed, unpacked


class Learned(NamedTuple):
    """What a ``LearningStream`` knows after a row: the posterior of the state and of the parameters.

    Attributes:
        t: the row's time.
        mean: the state's mean.
        cov: its covariance, with the parameters' uncertainty included.
        params: each parameter's posterior mean.
        sd: each parameter's posterior standard deviation.
        diagnostics: the row's predictive ``log_likelihood``, and what the engine reports.
    """

    t: float
    mean: np.ndarray
    cov: np.ndarray
    params: Params
    sd: Params
    diagnostics: dict[str, Any]


class LearningStream(Feed):
    """Sequential estimation of the parameters and the state together, fed a row at a time.

    ``ss.online`` returns one for an on-line engine such as ``Storvik``. Fed a whole series, it ends where ``ss.fit``
    does.

    Args:
        model: a state-space model.
        params: starting values, if any.
        engine: the on-line engine.
        seed: for its random numbers.

    Attributes:
        count: the number of rows taken in so far.
        t: the time of the last row.
        log_likelihood: the sum of those rows' predictive log densities.
    """

    def update(self, y: Any, t: Any = None, **inputs: Any) -> Learned:
        """Take in one row. A row that is refused changes nothing.

        Args:
            y: the observation. NaN is missing.
            t: its time, as a number or a date; by default, one after the last.
            **inputs: the row's value of each input.

        Returns:
            A record of the state's ``mean`` and ``cov``, the parameters' means ``params`` and their ``sd``, and the
                engine's ``diagnostics``.
        """
        if self.count >= self.engine.most_rows:
            raise InputError(f"{self.engine.name} has kept its limit of {self.count:,} rows: raise its memory.")
        row, inputs = self._row(y, t, inputs)
        self._belief, found = self._update(self._belief, row, inputs, self._key)
        mean, cov, params, sd, info = jax.device_get(found)
        self.count, self.t = self.count + 1, float(row[0])
        if math.isfinite(self.log_likelihood) and not np.isfinite(info["log_likelihood"]):
            message = f"{self.engine.name} broke down at t = {self.t:g}: none of its parameter values explains the row."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.log_likelihood += float(info["log_likelihood"])
        params, sd = ({name: x[name][()] for name in self._target.layout.shapes} for x in (params, sd))
        return Learned(self.t, mean, cov, params, sd, {name: x.item() for name, x in info.items()})

    @property
    def mixture(self) -> Mixture:
        """The state as a mixture of Gaussians: ``weights``, ``means`` and ``covs``, with their ``mean`` and ``cov``."""
        self._require_started()
        return jax.device_get(compiled.run(type(self.engine).mixture, self.engine, self._target, self._belief))

    @property
    def draws(self) -> Params:
        """The parameters of each component of the mixture."""
        return jax.device_get(compiled.run(_constrained, self._target, self.mixture.positions))

    def forecast(self, t: Any = None, **inputs: Any) -> Mixture:
        """Forecast the state at a later time, one transition on. A transition that is not linear is linearised.

        Args:
            t: that time; by default, one after the last.
            **inputs: the value of each input then.

        Returns:
            A ``Mixture``, whose ``mean`` and ``cov`` include the parameters' uncertainty.
        """
        self._require_started()
        if not structure(self.model, self._first).transition.has_moments:
            raise InputError(f"A forecast needs the mean and variance of {self.model.model_name}.transition.")
        time = next_time(t, self.t, False)
        inputs = {name: as_array(value, f"The input {name!r}") for name, value in inputs.items()}
        clock: Any = [np.asarray(x) for x in (time, time - self.t, self.count)]
        step = Step(clock[0], clock[1], clock[2], inputs)
        return jax.device_get(compiled.run(_forecast, self.engine, self._target, self._belief, step))

    def _begin(self, first: Data) -> None:
        self._target = as_begun(*choose_engine(self.model, first, self.engine, self._source), self._defaults)
        self._given = self._target.start
        self._belief = compiled.run(type(self.engine).init, self.engine, self._target, row_key(self._key, -1))
        self._update = compiled.bind(_update, self.engine, self._target)


def _update(engine: Learner, target: Target, state: Any, row: Array, inputs: dict[str, Array], key: Array) -> Any:
    y, step = unpacked(target.data, row, inputs)
    state, info = engine.update(target, state, y, step, row_key(key, step.index))
    now = engine.mixture(target, state)
    return state, (now.mean, now.cov, *now.parameters(target), info)


def _constrained(target: Target, positions: Array) -> Params:
    return jax.vmap(target.constrain)(positions)


def _forecast(engine: Learner, target: Target, state: Any, step: Step) -> Mixture:
    def move(position: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        return predict(target.system(position), mean, cov, step)

    now = engine.mixture(target, state)
    return Mixture(*now[:2], *lax.cond(step.dt > 0, lambda: jax.vmap(move)(*now[1:]), lambda: now[2:]))
