"""Residuals that are independent and standard normal if the model is right."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Params, draw_observed
from statespace.core.model.params import completed
from statespace.core.model.structure import Structure
from statespace.core.model.system import System
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.numerics import gaussian
from statespace.numerics.scores import quantile_residual
from statespace.numerics.splitmix import as_light, with_any_key

MOST_DRAWS, FEWEST_DRAWS, ALL_DRAWS = 999, 39, 2_000_000
"""A quantile residual rests on this many draws, as far as that total for the data set allows."""


class Residuals(NamedTuple):
    """Each row × coordinate: the residual, and the mean and sd of the prediction that it is from."""

    values: Any
    mean: Any
    sd: Any


def draw_count(data: Data) -> int:
    return int(np.clip(ALL_DRAWS // data.y.size, FEWEST_DRAWS, MOST_DRAWS))


def predicts_normally(engine: Filter, parts: Structure) -> bool:
    """Whether the filter's innovation is the whole of its prediction."""
    return isinstance(engine, GaussianFilter) and parts.observation.linear_gaussian


def draw_row(engine: Filter, system: System, belief: Any, step: Step, key: Array, count: int) -> Array:
    """Draws of a row of ``y`` (draw × coordinate), from a belief about its state."""
    state_key, key = jax.random.split(key)

    def draw(x: Array, key: Array) -> Array:
        d = system.observation(x, step)
        return distributions.or_nan(d, distributions.sample(d, key).reshape(d.shape())).ravel()

    return jax.vmap(draw)(engine.sample(belief, state_key, count), jax.random.split(as_light(key), count))


def one_step(model: Any, data: Data, p: Params, engine: Filter, key: Array, count: int) -> Residuals:
    """Quantile residuals of a state-space model: each row among draws of it, given the rows before."""
    system, (filter_key, key) = System(model, data, p), jax.random.split(key)

    def one_row(belief: Any, row: tuple[Array, Step]) -> tuple[Any, Residuals]:
        (y, step), (draw_key, tie_key) = row, jax.random.split(jax.random.fold_in(as_light(key), row[1].index))
        predicted, _ = engine.step(system, belief, jnp.nan * y, step)
        after, innovation = engine.step(system, belief, y, step)
        y, seen = system.as_observed(y, step)
        draws = draw_row(engine, system, predicted, seen, draw_key, count)
        return after, _among(y, draws, innovation.log_likelihood if y.size == 1 else jnp.nan, tie_key)

    return lax.scan(one_row, engine.init(system, filter_key), data.rows())[1]


def of_rows(model: BaseModel, data: Data, p: Params, integrator: Any, key: Array, count: int) -> Residuals:
    """Those of a model without states. They are NaN unless its rows are independent, or jointly normal."""
    p, (draw_key, tie_key) = completed(model, data, p), jax.random.split(key)
    d, y = model.observed_under(p, data) or (None, data.y)
    y = y if d is None else distributions.unmasked(d, y)

    def by_row(found: Residuals) -> Residuals:
        lacking = [(len(data) - len(y), 0), (0, 0)]
        return jax.tree.map(lambda x: jnp.pad(x.reshape(len(y), -1), lacking, constant_values=jnp.nan), found)

    def draw(key: Array) -> Array:
        return model.draw_data(p, data, key)[0] if d is None else draw_observed(d, data.replace(y=y), key)

    if d is not None and distributions.is_gaussian(d):
        return by_row(_whitened(d, y))
    terms, rows = model.pointwise_terms(p, data, integrator, key), y.reshape(len(y), -1)
    terms = terms[:, None] if len(terms) == len(y) else jnp.full((len(y), 1), jnp.nan)
    draws = lax.map(lambda key: with_any_key(draw, key), jax.random.split(as_light(draw_key), count))
    rows, log_density = jnp.where(jnp.isnan(terms), jnp.nan, rows), terms if rows.shape[1] == 1 else jnp.nan
    return by_row(_among(rows, draws.reshape(count, *rows.shape), log_density, tie_key))


def _among(y: Array, draws: Array, log_density: Any, key: Array) -> Residuals:
    return Residuals(quantile_residual(y, draws, log_density, key), jnp.nanmean(draws, 0), jnp.nanstd(draws, 0))


def _whitened(d: Distribution, y: Array) -> Residuals:
    """Correlated coordinates are taken in order, each given those before."""
    base: Any = distributions.innermost(d)
    mean, sd = jnp.broadcast_to(base.mean, y.shape), jnp.broadcast_to(jnp.sqrt(base.variance), y.shape)
    if not hasattr(base, "covariance_matrix"):
        return Residuals((y - mean) / sd, mean, sd)

    def whiten(errors: Array, cov: Array) -> Array:
        seen = ~jnp.isnan(errors)
        lower = jnp.linalg.cholesky(gaussian.masked(cov, seen))
        scores = jax.scipy.linalg.solve_triangular(lower, jnp.where(seen, errors, 0.0), lower=True)
        return jnp.where(seen, scores, jnp.nan)

    return Residuals(jnp.vectorize(whiten, signature="(n),(n,n)->(n)")(y - mean, base.covariance_matrix), mean, sd)
