"""``ss.check``: residuals, their tests, and replicates of the data."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data, require_observations
from statespace.core.errors import ConvergenceWarning, EngineError, ModelError
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import checked, layout
from statespace.core.model.structure import structure
from statespace.core.results.checks import Checks
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.checking import residuals
from statespace.inference.checking.replicates import from_prior, replicate, spread_over
from statespace.inference.checking.residuals import Residuals
from statespace.inference.choose import choose_filter, require_fit_inputs
from statespace.inference.kinds.pooled import pooled
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.verbs import filtering
from statespace.inference.verbs.by_series import by_series

MOST_REPLICATES, FEWEST_REPLICATES, ALL_VALUES = 199, 9, 1_000_000
"""There are this many by default, as far as that total of their values allows."""

VAGUE = 10.0
"""A first row is left out of the tests if its prediction is this many times as wide as the usual one."""


class _Series(NamedTuple):
    residuals: Residuals | None
    replicates: np.ndarray | None
    notes: list[str]
    has_draws: bool


def check(
    model: BaseModel,
    data: Data | Panel,
    params: Params | Fit | None = None,
    engine: Any = None,
    seed: Seed = 0,
    *,
    lags: int | None = None,
    burn: int | None = None,
    replicates: int | None = None,
) -> Checks:
    """Check a model against its data, by residual diagnostics and by posterior or prior predictive replicates.

    A state-space model's residuals are its standardised errors one step ahead. Where the data are not Gaussian they
    are randomised quantile residuals. Under a right model both are independent and standard normal, which is tested.
    Replicates are data sets drawn from the model at the same times and inputs; those of a fitted state-space model
    begin where the smoother puts the first state.

    Args:
        model: any model.
        data: one series, or a panel, whose residuals are pooled.
        params: a ``Fit`` or a dict of values. The residuals are at its estimate, and the replicates at its draws if it
            has any. With none, this is a prior predictive check, which has replicates alone.
        engine: the filter; by default that of the fit, or else the best that applies.
        seed: for the replicates and the quantile residuals.
        lags: the longest lag in the test of autocorrelation. By default it is 24, or 53 for weekly dates, and at most a
            fifth of the rows. To find a missing season it must reach the period.
        burn: how many rows to leave out of the tests at the start of each series. By default, those whose prediction
            still rests on a diffuse or very vague first state.
        replicates: how many to draw; by default 199, or fewer for over 5,000 values.

    Returns:
        ``Checks``, whose ``summary()`` is the table of tests and whose ``plot()`` is the figure.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> checks = ss.check(model, data, ss.fit(model, data, ss.MaximumLikelihood()))
        >>> list(checks.summary().index)
        ['mean', 'spread', 'changing spread', 'autocorrelation', 'shape']
        >>> figure = checks.plot()
    """
    whole, rows = require_fit_inputs(model, data)
    require_observations(rows)
    count = int(np.clip(ALL_VALUES // rows.y.size, FEWEST_REPLICATES, MOST_REPLICATES))
    count, is_prior = count if replicates is None else replicates, params is None
    for value, what, least in ((count, "replicates", int(is_prior)), (lags, "lags", 1), (burn, "burn", 0)):
        require_count(least if value is None else value, f"ss.check's {what}", least)
    prior_key, key = jax.random.split(as_key(seed))
    if params is None:
        draws = from_prior(whole, rows, prior_key, int(count))
        first = Fit.of_values({name: x[0, 0] for name, x in draws.items()}, whole.model_name, "the prior")
        params = dataclasses.replace(first, draws=draws)

    def one(model: BaseModel, data: Data, params: Any, _: None, key: Array, pad: Any) -> _Series:
        padded = pad(data.bare()) if model.sequential else data.bare()
        found = _of_series(model, padded, params, engine, key, int(count), is_prior, burn)
        cut = found.residuals and Residuals(*(x[: len(data)] for x in found.residuals))
        return found._replace(
            residuals=cut, replicates=None if found.replicates is None else found.replicates[:, : len(data)]
        )

    found = by_series(one, model, data, params, None, key)
    series, parts = (list(data.values()), list(found.values())) if isinstance(data, Panel) else ([data], [found])
    source = "prior" if is_prior else "posterior" if parts[0].has_draws else "estimate"
    return Checks(
        **_joined(parts, rows.y.shape),
        y=np.asarray(rows.y),
        index=series[0].index.append([x.index for x in series[1:]]),
        names=tuple(series[0].labels.names(rows.y[0].size)),
        lengths=tuple(map(len, series)),
        source=source,
        sequential=pooled(model).model.sequential,
        lags=lags,
        fitted=params.diagnostics.get("free_parameters", 0) if isinstance(params, Fit) else 0,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _joined(parts: list[_Series], shape: tuple[int, ...]) -> dict[str, Any]:
    found: dict[str, Any] = {"residuals": None}
    if all(own := [part.residuals for part in parts]):
        values, mean, sd = (np.concatenate(x).reshape(shape) for x in zip(*own, strict=True))
        if not np.isnan(values).all():
            found = {"residuals": values, "predicted": mean, "predicted_sd": sd}
    if all(part.replicates is not None for part in parts):
        found["replicates"] = np.concatenate([part.replicates for part in parts], 1).reshape(-1, *shape)
    return found


def _of_series(
    model: BaseModel, data: Data, params: Any, named: Any, key: Array, count: int, is_prior: bool, burn: int | None
) -> _Series:
    residual_key, smooth_key, replicate_key = jax.random.split(key, 3)
    model, p, draws = _values(model, data, params, count, is_prior)
    engine, found, starts, notes = choose_filter(model, data, named, params), None, None, []
    if isinstance(model, StateSpaceModel):
        parts = structure(model, data)
        is_normal = residuals.predicts_normally(engine, parts) and not is_prior
        states = None
        if count and (not is_prior or parts.diffuse):
            states = _smoothed(model, data, p, engine, smooth_key, count)
            starts = states and np.asarray(states.draws)[:, 0]
        if is_normal:
            states = states or filtering.filter(model, data, p, engine)
            sd = np.sqrt(np.diagonal(states.innovation_cov, axis1=1, axis2=2))
            mean = np.reshape(data.y, sd.shape) - np.asarray(states.innovations)
            found = Residuals(np.asarray(states.standardized_innovations), mean, sd)
        elif not is_prior:
            found = compiled.run(residuals.one_step, model, data, p, engine, residual_key, residuals.draw_count(data))
        found = found and _burned(found, burn, parts.initial.size)
    elif not is_prior:
        try:
            found = compiled.run(residuals.of_rows, model, data, p, engine, residual_key, residuals.draw_count(data))
            found = _burned(found, burn or 0, 0)
        except (ModelError, NotImplementedError) as error:
            notes.append(f"There are no residuals. {error}".strip())
        if found and np.isnan(found.values).all() and not np.isnan(data.y).all():
            notes.append(f"There are no residuals, since the likelihood of {model.model_name} does not go row by row.")
    try:
        drawn = np.asarray(compiled.run(replicate, model, data, draws, starts, replicate_key, count)) if count else None
    except (ModelError, NotImplementedError) as error:
        if is_prior or not found:
            raise
        drawn, notes = None, [*notes, f"There are no replicates. {error}".strip()]
    return _Series(found, drawn, notes, bool(getattr(params, "draws", None)))


def _values(model: BaseModel, data: Data, params: Any, count: int, is_prior: bool) -> tuple[BaseModel, Params, Params]:
    """The model, the values for its residuals, and those for each replicate."""
    given, draws = model, Params()
    if isinstance(params, Fit) and params.draws:
        model, draws = (model, params.draws) if is_prior else model.for_draws(params)
    if model is not given:  # the draws hold more than parameters, and have no mean
        return model, jax.tree.map(lambda x: x[0, -1], draws), spread_over(draws, count)
    p, free = checked(model, data, params), layout(model, data).free
    stacked = {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in p.items()}
    return model, p, stacked | spread_over({name: draws[name] for name in free if name in draws}, count)


def _smoothed(model: BaseModel, data: Data, p: Params, engine: Any, key: Array, count: int) -> Any:
    """Paths that have collapsed still serve as starts. A filter that cannot draw them gives ``None``."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The paths of", ConvergenceWarning)
        try:
            return filtering.smooth(model, data, p, engine, key, draws=count)
        except EngineError:
            return None


def _burned(found: Residuals, burn: int | None, states: int) -> Residuals:
    values, mean, sd = (np.array(x) for x in found)
    rows = np.flatnonzero(~np.isnan(values).all(1))
    if burn is not None:
        values[:burn] = np.nan
    elif len(rows) > 2 * states:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a coordinate that is never observed
            usual = np.nanmedian(sd[rows[states : 4 * states + 4]], 0)
        values[rows[:states]] = np.where(sd[rows[:states]] <= VAGUE * usual, values[rows[:states]], np.nan)
    return Residuals(values, mean, sd)
