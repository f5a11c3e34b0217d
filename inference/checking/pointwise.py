"""The pointwise log likelihood at each of a fit's draws, and the data, as ArviZ takes them."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.errors import warn
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import completed
from statespace.core.results.fit import Fit, with_data_groups
from statespace.core.runtime import compiled, progress, xla
from statespace.core.runtime.threads import on_all_cores
from statespace.inference.choose import choose_filter
from statespace.inference.kinds.pooled import as_one
from statespace.inference.kinds.states import StateSpaceModel

BATCH = 32
MOST_TERMS = 250_000_000
"""Of all the draws together, which is two gigabytes."""


def remembering(fit: Fit, model: BaseModel, data: Data | Panel) -> Fit:
    """The fit, whose ``to_arviz`` now has this model and these data."""
    return with_data_groups(fit, functools.partial(_groups, model, data)) if fit.draws else fit


def _groups(model: BaseModel, data: Data | Panel, fit: Fit, log_likelihood: bool) -> dict[str, Any]:
    from statespace.core.results.export import DRAWN, allowed
    from statespace.core.storage.netcdf import dataset

    whole, rows = as_one(model, data)
    groups = {}
    if rows.y is not None:
        taken, known = ("row", "t", "series"), {"t": rows.t}
        if isinstance(data, Panel):
            known["series"] = np.repeat(list(map(str, data)), data.packed.lengths)
        known |= {allowed(name, taken): x for name, x in rows.inputs.items() if np.shape(x)[:1] == (len(rows),)}
        groups = {"observed_data": dataset({"y": rows.y}, ("row",)), "constant_data": dataset(known, ("row",))}
    if log_likelihood and (found := _terms(whole, rows, fit)):
        terms, places = found
        unit = "row" if len(places) == len(rows) else "term"
        groups["log_likelihood"] = dataset({"y": terms}, (*DRAWN, unit)).assign_coords({unit: np.flatnonzero(places)})
    return groups


def _terms(whole: BaseModel, data: Data, fit: Fit) -> tuple[np.ndarray, np.ndarray] | None:
    """Chain × draw × term, and which rows have a term."""
    model, draws = whole.for_draws(fit)
    if model.why_no_likelihood():
        return None
    shape = jax.tree.leaves(draws)[0].shape[:2]
    total, integrator = shape[0] * shape[1], choose_filter(model, data, None, fit)
    draws = jax.tree.map(lambda x: x.reshape(total, *x.shape[2:]), draws)
    is_series = isinstance(model, StateSpaceModel)  # its shortcut must be one for which every row is observed
    shortcut = model.shortcut(data.replace(y=np.zeros(data.y.shape)), integrator) if is_series else None
    report = progress.reporter()

    def batch(first: int) -> np.ndarray:
        numbers = np.arange(first, first + BATCH).clip(max=total - 1)
        given = model, data, jax.tree.map(lambda x: x[numbers], draws)
        found = shortcut and compiled.run(xla.lightly_optimized(_batch), *given, shortcut, numbers)
        if found is None or np.isnan(np.asarray(found)).all(1).any():
            found = compiled.run(_batch, *given, integrator, numbers)
        report.advance(BATCH)
        return np.asarray(found)[: total - first]

    head = batch(0)
    places = ~np.isnan(head).all(0)
    if not places.any() or len(places) == 1 < len(data):
        return _left_out(f"that of {model.model_name} does not split into a term for each row")
    if total * places.sum() > MOST_TERMS:
        return _left_out(f"it would have {total:,} × {places.sum():,} values; keep fewer draws")
    with progress.watching("The pointwise log likelihood", None):
        report = progress.reporter()
        report.begin("draws", total - BATCH)
        rest = on_all_cores(lambda first: batch(first)[:, places], range(BATCH, total, BATCH))
    terms = np.vstack([head[:, places], *rest])
    if broken := int(np.isnan(terms).any(1).sum()):
        return _left_out(f"it is NaN, or does not split into rows, at {broken:,} of the draws")
    return terms.reshape(*shape, -1), places


def _left_out(reason: str) -> Any:
    warn(f"ArviZ gets no pointwise log likelihood, since {reason}. log_likelihood=False does not try.", UserWarning)


def _batch(model: BaseModel, data: Data, draws: Params, integrator: Any, numbers: Array) -> Array:
    def one(own: tuple[Params, Array]) -> Array:
        return model.pointwise_terms(completed(model, data, own[0]), data, integrator, jax.random.key(own[1]))

    return lax.map(one, (draws, numbers))
