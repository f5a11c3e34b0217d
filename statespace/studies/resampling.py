"""``ss.bootstrap``: refitting resampled data, in compiled batches."""

import dataclasses
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from statespace.core.data.panel import Packed
from statespace.core.data.series import Data
from statespace.core.engine.base import Engine
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError, InputError, listing
from statespace.core.method import require_count
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Model, Params
from statespace.core.model.calls import distribution_from
from statespace.core.model.params import checked, completed, labels
from statespace.core.model.system import System
from statespace.core.results.fit import Fit
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.choose import choose_engine, choose_filter, filter_of, require_fit_inputs
from statespace.inference.filters.kalman import Kalman
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.optimize.engines import MaximumLikelihood
from statespace.inference.verbs.fitting import fit as fit_model
from statespace.inference.verbs.simulation import draw_data
from statespace.numerics import gaussian, small
from statespace.studies.grid import Grid, outlined, stream_of
from statespace.studies.methods import Fitted
from statespace.studies.run import Options, run_grid
from statespace.studies.sources import SIMULATING, Replicate, Source


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The bootstrap distribution of a model's estimates, as ``ss.bootstrap`` returns it.

    Attributes:
        fit: the fit to the data themselves.
        method: ``"parametric"``, ``"residual"`` or ``"case"``.
        table: a row for each replicate, as in a study.
        draws: each parameter's estimates (replicate × ...), from the replicates that gave one.
    """

    fit: Fit
    method: str
    table: pd.DataFrame
    draws: Params

    def summary(self) -> pd.DataFrame:
        """Summarise the bootstrap distribution.

        Returns:
            A row for each scalar, with its ``estimate``, ``bias`` and ``sd``, the percentile interval from ``lower`` to
                ``upper``, and the counts of ``failures`` and ``unconverged`` fits.
        """
        estimate, level, status = self.fit.summary()["estimate"], self.fit.level, self.table["fit_status"]
        values = self.table[labels({name: np.shape(x) for name, x in self.fit.params.items()})].set_axis(
            estimate.index, axis=1
        )
        columns = {"estimate": estimate, "bias": values.mean() - estimate, "sd": values.std()}
        columns |= {"lower": values.quantile((1 - level) / 2), "upper": values.quantile((1 + level) / 2)}
        failures = int(self.table["fit_failed"].sum())
        counts = {"failures": failures, "unconverged": int((status != "ok").sum()) - failures}
        return pd.DataFrame(columns).assign(**counts).rename_axis("parameter")

    def __repr__(self) -> str:
        heading = f"{len(self.table)} {self.method} replicates of {self.fit.model} by {self.fit.engine}"
        return f"{heading}\n{self.summary().to_string(float_format='{:.4g}'.format)}"


def bootstrap(
    model: BaseModel,
    data: Data,
    engine: Engine | None = None,
    *,
    method: str = "parametric",
    replicates: int = 1000,
    fit: Fit | None = None,
    seed: Seed = 0,
    level: float = 0.95,
    batch_size: int | None = None,
) -> Bootstrap:
    """Bootstrap a model's estimates, for their bias, standard errors and percentile intervals.

    It fits the data, and then many data sets like them, in compiled batches. Each refit starts from the estimate.

    Args:
        model: the model.
        data: the data set.
        engine: the fitting engine; by default the model's own, or else maximum likelihood.
        method: ``"parametric"`` simulates from the estimate. ``"residual"`` resamples standardised residuals, or a
            linear state-space model's innovations. ``"case"`` resamples the rows, with their inputs, and so needs
            independent rows.
        replicates: how many data sets to refit.
        fit: the fit to the data, if it is at hand.
        seed: for the resampling and the fits.
        level: the probability that each interval is to hold.
        batch_size: how many refits run in lockstep; by default, what suits the engine and the memory.

    Returns:
        A ``Bootstrap``, whose ``summary()`` is the table and whose ``draws`` are the estimates.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> resampled = ss.bootstrap(model, data, replicates=200)
        >>> bool(0.8 < resampled.draws["slope"].std() / resampled.fit.sd["slope"] < 1.2)
        True
    """
    given, (model, data) = data, require_fit_inputs(model, data)
    require_count(replicates, "The number of replicates", 2)
    makers = {"parametric": _Parametric, "residual": _Residuals, "case": _Cases}
    if method not in makers:
        raise InputError(f"The method is {listing(makers, 'or')}, not {method!r}.")
    engine = engine or (None if model.why_no_likelihood() else model.default_engine()) or MaximumLikelihood()
    if isinstance(engine, Engine) and engine.filter is None and filter_of(fit, model, data) is not None:
        through = choose_filter(model, data, None, fit)
        engine = eqx.tree_at(lambda engine: engine.filter, engine, through, is_leaf=lambda leaf: leaf is None)
    engine, target = choose_engine(model, data, engine, level=level)
    _require_method(method, target)
    fit = dataclasses.replace(fit, level=level) if fit else fit_model(model, given, engine, seed, level=level)
    model = target.model
    values = dataclasses.replace(
        fit, params={k: x for k, x in fit.params.items() if k in target.layout.shapes or fit.components}
    )
    p = checked(model, data, values)
    start = None
    with suppress(InputError):  # an estimate on the edge of its support is no place to start
        start = checked(model, data, values, start=True)
    source = makers[method](stream_of(as_key(seed)), model, p, data.replace(latent=None))
    fitted = Fitted(model, engine, level, start)
    outline = {"cells": [{"labels": {}, "truth": {}}], "methods": [outlined(fitted, [source], {})], "level": level}
    table = run_grid(Grid([source], [fitted], outline, {}), {}, None, Options(replicates, batch_size=batch_size)).table
    usable, shapes = table[~table["fit_failed"]], {name: np.shape(value) for name, value in fit.params.items()}
    draws = {
        name: usable[labels({name: shape})].to_numpy().reshape(len(usable), *shape) for name, shape in shapes.items()
    }
    return Bootstrap(fit, method, table, draws)


def _require_method(method: str, target: Target) -> None:
    model, name = target.model, target.model.model_name
    if method != "parametric" and isinstance(target.data, Packed):
        raise EngineError(f"A panel has only the parametric bootstrap, not the {method} one.")
    if method == "case" and model.sequential:
        raise EngineError(
            f"The rows of {name} depend on each other, so they cannot be resampled; parametric would work."
        )
    if method == "residual" and not (isinstance(model, Model) or isinstance(target.filter, Kalman)):
        raise EngineError(f"{name} has no residuals that are alike; the parametric bootstrap would work.")


class _Resampled(Source):
    """Data like the ``original``, to which the model's fit is ``p``."""

    model: Any
    p: Params
    original: Data

    def draw(self, one: Replicate) -> Any:
        return self.resample(self.key(one.index, SIMULATING))

    def resample(self, key: Array) -> Any:
        """A new ``y``."""
        raise NotImplementedError

    def data(self, drawn: Any) -> Data:
        return self.original.replace(y=drawn)


class _Parametric(_Resampled):
    def resample(self, key: Array) -> Array:
        return draw_data(self.model, self.p, self.original, key).y


class _Cases(_Resampled):
    def resample(self, key: Array) -> Array:
        """The rows' numbers."""
        return jnp.sort(jax.random.randint(key, (len(self.original),), 0, len(self.original)))

    def data(self, drawn: Any) -> Data:
        return jax.tree.map(lambda x: x[drawn] if jnp.shape(x)[:1] == drawn.shape else x, self.original)


class _Residuals(_Resampled):
    def resample(self, key: Array) -> Array:
        model, data = self.model, self.original
        p = completed(model, data, self.p)
        if isinstance(model, StateSpaceModel):
            return _from_innovations(System(model, data, p), data, key).reshape(data.y.shape)
        d = distribution_from(model, "observation", p, data)
        if d.support.is_discrete or not distributions.has_moments(d):
            raise EngineError(
                f"Residuals cannot be resampled under {distributions.name(d)}; parametric or case would work."
            )
        sd = jnp.sqrt(d.variance)
        residuals = ((distributions.unmasked(d, data.y) - d.mean) / sd).reshape(len(data), -1)
        return d.mean + sd * (0 * data.y + _shuffled(residuals, key).reshape(data.y.shape))


def _shuffled(residuals: Array, key: Array) -> Array:
    """Rows drawn from the whole ones, centred."""
    whole = ~jnp.isnan(residuals).any(1)
    centered = residuals - jnp.where(whole[:, None], residuals, 0.0).sum(0) / whole.sum()
    return jax.random.choice(key, centered, (len(whole),), p=whole / whole.sum())


def _from_innovations(system: System, data: Data, key: Array) -> Array:
    """Stoffer and Wall (1991). The first row is kept, since under a vague start its innovation says nothing."""
    engine, (y, steps) = Kalman(), data.rows()
    standardized = engine.scan(system, data, key, lambda _, row: row.standardized)[2]
    drawn = _shuffled(standardized.at[0].set(jnp.nan), key)

    def one_row(belief: Any, row: tuple[Any, ...]) -> tuple[Any, Array]:
        y, step, noise = row
        innovation, observed = engine.step(system, belief, y, step)[1], ~jnp.isnan(system.as_observed(y, step)[0])
        root = small.cholesky(gaussian.masked(innovation.cov, observed))
        y = jnp.where(step.index == 0, y, y - innovation.residual + small.matvec(root, noise))
        return engine.step(system, belief, y, step)[0], y

    return lax.scan(one_row, engine.init(system, key), (y, steps, drawn))[1]
