"""``ss.filter``, ``ss.smooth`` and ``ss.log_likelihood``: computing at given parameters."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.engine import target
from statespace.core.engine.filter import Filter, Innovation
from statespace.core.errors import ConvergenceWarning, warn
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params, StateSpaceModel
from statespace.core.model.params import checked
from statespace.core.model.system import System
from statespace.core.results.fit import Fit
from statespace.core.results.states import States
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.choose import choose_filter, require_fit_inputs, require_state_space
from statespace.inference.evidence.power import PowerPosterior


def log_likelihood(model: BaseModel, data: Data, params: Params | Fit, engine: Any = None, seed: Seed = 0) -> Array:
    """The log likelihood of any model, as a scalar. It works under ``jit``, ``grad`` and ``vmap``.

    The engine is a filter for a state-space model, and ``Quadrature`` or ``PowerPosterior`` for a latent one.
    """
    if isinstance(engine, PowerPosterior):
        return engine.over_latents(model, data, params, seed).log_evidence  # type: ignore[arg-type]
    engine, p = _prepare(model, data, params, engine)
    key = as_key(seed) if engine and engine.random else None
    return compiled.run(target.log_likelihood, model, data, p, engine, key)


def filter(
    model: StateSpaceModel, data: Data, params: Params | Fit, engine: Filter | None = None, seed: Seed = 0
) -> States:
    """Each state given the data up to its time. With no engine, the best filter that applies is used."""
    require_state_space(model, "ss.filter")
    engine, p = _prepare(model, data, params, engine)
    return warn_if_lost(compiled.run(_filter, model, data, p, engine, as_key(seed)))


def smooth(
    model: StateSpaceModel,
    data: Data,
    params: Params | Fit,
    engine: Filter | None = None,
    seed: Seed = 0,
    *,
    draws: int = 0,
) -> States:
    """Each state given all the data, and with ``draws`` that many joint draws of the whole path."""
    require_state_space(model, "ss.smooth")
    require_count(draws, "The number of draws", 0)
    engine, p = _prepare(model, data, params, engine)
    states, degenerate = compiled.run(_smooth, model, data, p, engine, as_key(seed), int(draws))
    warn_if_degenerate(degenerate, data.t, engine)
    return warn_if_lost(states)


def warn_if_degenerate(degenerate: Any, t: Array, engine: Any) -> None:
    if not compiled.is_traced((degenerate, t)) and np.any(np.asarray(degenerate)):
        warn(
            f"The paths of {engine.name} have collapsed onto one or two values at t = "
            f"{np.asarray(t)[np.argmax(np.asarray(degenerate))]:g}, as happens when part of the state has no noise, so "
            "the spread there is too small: use a Gaussian filter, or more particles.",
            ConvergenceWarning,
        )


def as_states(
    engine: Filter, steps: Step, moments: tuple[Array, Array], total: Array, rows: Innovation, draws: Any = None
) -> States:
    """Of one row, or of many. An empty row that also lacks an input has no prediction."""
    cov = rows.cov
    for x in steps.inputs.values():
        if x.dtype.kind == "f":
            lacking = jnp.isnan(x).reshape(*steps.t.shape, -1).any(-1) & jnp.isnan(rows.residual).all(-1)
            cov = jnp.where(lacking[..., None, None], jnp.nan, cov)
    return States(
        steps.t, *moments, total, rows.log_likelihood, rows.residual, cov, rows.standardized, draws, engine.name
    )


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


def _prepare(model: BaseModel, data: Data, params: Params | Fit, engine: Filter | None) -> tuple[Any, Params]:
    require_fit_inputs(model, data)
    return choose_filter(model, data, engine, params), checked(model, data, params)


def _filter(model: StateSpaceModel, data: Data, p: Params, engine: Filter, key: Array) -> States:
    _, total, (moments, rows) = engine.scan(
        System(model, data, p), data, key, lambda belief, row: (engine.moments(belief), row)
    )
    return as_states(engine, data.steps(), moments, total, rows)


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
    return as_states(engine, steps, (mean, cov), total, rows, paths), degenerate
