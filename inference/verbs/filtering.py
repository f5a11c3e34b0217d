"""``ss.filter`` and ``ss.smooth``: the states at given parameters."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter, Innovation
from statespace.core.errors import ConvergenceWarning, InputWarning, warn
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import checked
from statespace.core.model.system import System
from statespace.core.results.fit import Fit
from statespace.core.results.states import States
from statespace.core.runtime import compiled, xla
from statespace.core.runtime.seeds import Seed
from statespace.inference.choose import choose_filter, require_state_space
from statespace.inference.filters import structured_smoother
from statespace.inference.filters.structured import Shortcut
from statespace.inference.kinds.pooled import pooled
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.verbs.by_series import by_series
from statespace.inference.verbs.screening import screen


def filter(model: BaseModel, data: Data | Panel, params: Params | Fit, engine: Any = None, seed: Seed = 0) -> Any:
    """Filter a state-space model: estimate each hidden state from the data up to its time.

    The parameters are held fixed. To use the later data too, see ``ss.smooth``.

    Args:
        model: a state-space model.
        data: one series, or a panel.
        params: the parameters' values, as a dict by name, or a ``Fit``, whose estimate is used.
        engine: the filter; by default that of the fit, or else the best that applies.
        seed: for a particle filter.

    Returns:
        ``States``, with each state's ``mean`` and ``cov``, the innovations and the log likelihood. For a panel, those
            of each series by its name.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> states = ss.filter(model, data, truth)
        >>> states.engine, states.mean.shape
        ('Kalman', (100, 1))
        >>> list(states.to_frame())
        ['level', 'level_sd']
    """
    return _states("ss.filter", _filter, model, data, params, engine, seed)


def smooth(
    model: BaseModel, data: Data | Panel, params: Params | Fit, engine: Any = None, seed: Seed = 0, *, draws: int = 0
) -> Any:
    """Smooth a state-space model: estimate each hidden state from all the data, earlier and later.

    The parameters are held fixed. With ``draws`` it is also a simulation smoother.

    Args:
        model: a state-space model.
        data: one series, or a panel.
        params: the parameters' values, as a dict by name, or a ``Fit``, whose estimate is used.
        engine: the filter; by default that of the fit, or else the best that applies.
        seed: for the draws, and for a particle filter.
        draws: how many joint draws of the whole path to take.

    Returns:
        ``States``, with each state's ``mean`` and ``cov``, and any ``draws`` (draw × time × state). For a panel, those
            of each series by its name.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> smoothed = ss.smooth(model, data, truth, draws=20)
        >>> smoothed.draws.shape
        (20, 100, 1)
        >>> bool(smoothed.sd.mean() < ss.filter(model, data, truth).sd.mean())
        True
    """
    require_count(draws, "The number of draws", 0)
    return _states("ss.smooth", _smooth, model, data, params, engine, seed, int(draws))


def _states(verb: str, run: Any, model: BaseModel, data: Any, params: Any, named: Any, seed: Seed, *more: int) -> Any:
    def one(model: Any, data: Data, params: Any, _: None, key: Array, pad: Any) -> States:
        rows = pad(data.bare())
        screen(model, rows)
        engine, p = choose_filter(model, rows, named, params), checked(model, rows, params)
        quick = _by_structure(model, rows, p, engine, key, *more) if run is _smooth and rows.t is data.t else None
        states, degenerate = (quick, False) if quick else compiled.run(run, model, rows, p, engine, key, *more)
        states = states if len(rows) == len(data) else _first_rows(states, len(data))
        warn_if_degenerate(degenerate, rows.t, engine)
        warn_of_lost_particles(states.lost_particles, states.log_likelihood, model)
        named_states = {"names": state_names(model, states), "labels": data.labels}
        is_plain = (states.names, states.labels) == tuple(named_states.values())
        return warn_if_lost(states if is_plain else dataclasses.replace(states, **named_states))

    require_state_space(pooled(model).model if isinstance(data, Panel) else model, verb)
    return by_series(one, model, data, params, None, seed)


def _first_rows(states: States, count: int) -> States:
    states = jax.device_get(states)
    cut = jax.tree.map(lambda x: x[:count] if np.ndim(x) else x, dataclasses.replace(states, draws=None))
    return dataclasses.replace(cut, draws=None if states.draws is None else states.draws[:, :count])


def state_names(model: BaseModel, states: States) -> tuple[str, ...]:
    given = getattr(model, "state_names", ())
    names, size = (given,) if isinstance(given, str) else tuple(map(str, given)), states.mean.shape[-1]
    if names and len(names) != size:
        warn(f"{model.model_name} has {len(names)} state_names for {size} states, so none is used.", InputWarning)
    return names if len(names) == size else ()


def warn_if_degenerate(degenerate: Any, t: Array, engine: Any) -> None:
    if not compiled.is_traced((degenerate, t)) and np.any(np.asarray(degenerate)):
        warn(
            f"The paths of {engine.name} have collapsed onto one or two values at t = "
            f"{np.asarray(t)[np.argmax(np.asarray(degenerate))]:g}, as happens when part of the state has no noise or "
            "is only simulated, so the spread there is too small: use more particles, or a Gaussian filter.",
            ConvergenceWarning,
        )


def warn_of_lost_particles(counts: Any, log_likelihood: Any, model: BaseModel) -> None:
    """``counts`` are the totals so far. If all were lost, the log likelihood says so."""
    if counts is None or compiled.is_traced((counts, log_likelihood)) or np.isnan(log_likelihood):
        return
    if lost := int(np.ceil(np.max(np.asarray(counts)))):
        warn(
            f"{model.model_name} gave NaN or an infinite state for {lost:,} particles, which were lost: the result is "
            "that of a model in which such paths are impossible.",
            RuntimeWarning,
        )


def as_states(
    engine: Filter, steps: Step, moments: Any, total: Array, rows: Innovation, draws: Any = None, **details: Any
) -> States:
    """Of one row, or of many. An empty row that also lacks an input has no prediction."""
    cov = rows.cov
    for x in steps.inputs.values():
        if x.dtype.kind == "f":
            lacking = jnp.isnan(x).reshape(*steps.t.shape, -1).any(-1) & jnp.isnan(rows.residual).all(-1)
            cov = jnp.where(lacking[..., None, None], jnp.nan, cov)
    errors = rows.log_likelihood, rows.residual, cov, rows.standardized
    return States(steps.t, moments[0], moments[1], total, *errors, draws, engine.name, **details)


def warn_if_lost(states: States) -> States:
    """Name the first row at which a filter broke down."""
    if not compiled.is_traced(states.log_likelihood) and not np.isfinite(np.asarray(states.log_likelihood)):
        terms = np.atleast_1d(states.pointwise_log_likelihood)
        row = np.argmin(np.isfinite(terms))
        cause = (
            "the model gave NaN or an invalid covariance, or the update did not converge"
            if np.isnan(terms[row])
            else "the observation is impossible under its prediction"
        )
        message = f"{states.engine} broke down at t = {np.atleast_1d(states.t)[row]:g}: {cause}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return states


def _filter(model: StateSpaceModel, data: Data, p: Params, engine: Filter, key: Array) -> tuple[States, bool]:
    _, total, (moments, details, rows) = engine.scan(
        System(model, data, p), data, key, lambda belief, row: (engine.moments(belief), engine.details(belief), row)
    )
    return as_states(engine, data.steps(), moments, total, rows, **details), False


def _smooth(
    model: StateSpaceModel, data: Data, p: Params, engine: Filter, key: Array, draws: int
) -> tuple[States, Array]:
    system, steps = System(model, data, p), data.steps()
    beliefs, total, rows = engine.history(system, data, key)
    _, _, smooth_key, draw_key = jax.random.split(key, 4)
    mean, cov = engine.smooth(system, beliefs, steps, smooth_key)
    paths = None
    if draws:
        unknown = jnp.isinf(jnp.diagonal(cov, axis1=1, axis2=2))
        paths = engine.sample_paths(system, beliefs, steps, draw_key, draws)
        paths = jnp.where(unknown, jnp.nan, paths) if paths.dtype.kind == "f" else paths
    degenerate = engine.degenerate(system, beliefs, steps, smooth_key) & jnp.isfinite(total)
    details = engine.smoothed_details(system, beliefs, steps, smooth_key)
    return as_states(engine, steps, (mean, cov), total, rows, paths, **details), degenerate


def _by_structure(
    model: StateSpaceModel, data: Data, p: Params, engine: Filter, key: Array, draws: int
) -> States | None:
    """The smoothed states by the filter's shortcut, if it has one that keeps enough digits."""
    if compiled.is_traced((model, data, p, key)) or not type(engine).__module__.startswith("statespace."):
        return None
    shortcut = model.shortcut(data.replace(y=np.zeros(data.y.shape)), engine)  # since every row's state is wanted
    if shortcut is None:
        return None
    states, lost = compiled.run(
        xla.lightly_optimized(_smooth_by_structure), model, data, p, engine, shortcut, key, draws
    )
    return None if np.asarray(lost) else states


def _smooth_by_structure(
    model: StateSpaceModel, data: Data, p: Params, engine: Filter, shortcut: Shortcut, key: Array, draws: int
) -> tuple[States, Array]:
    found = structured_smoother.smooth(System(model, data, p), data, shortcut.flat, shortcut.even, key, draws)
    total = found.innovations.log_likelihood.sum()
    return as_states(engine, data.steps(), found[:2], total, found.innovations, found.draws), found.lost
