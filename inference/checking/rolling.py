"""Forecasts from many origins, and their scores, in one pass of a filter."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter
from statespace.core.model.base import Params
from statespace.core.model.system import System
from statespace.inference.checking.residuals import draw_row, predicts_normally
from statespace.numerics import scores
from statespace.numerics.scores import Scored
from statespace.numerics.splitmix import as_light


def rolling(
    model: Any,
    data: Data,
    p: Params,
    engine: Filter,
    origins: Array,
    key: Array,
    horizon: int,
    draws: int,
    level: float,
) -> tuple[Array, Scored]:
    """The log scores (origin × step) and the forecasts (origin × step × coordinate).

    ``origins`` rise, and each is how many rows its forecasts know; any zeros after them are skipped. Steps past the
    last row repeat it, to be left out.
    """
    system, rows, (filter_key, key) = System(model, data, p), data.rows(), jax.random.split(key)
    advance = jax.jit(lambda belief, y, step: engine.step(system, belief, y, step))  # so that it is traced once

    def row(number: Array) -> tuple[Array, Step]:
        return jax.tree.map(lambda column: column[jnp.minimum(number, len(data) - 1)], rows)

    def forecast(belief: Any, numbers: tuple[Array, Array]) -> tuple[Any, tuple[Array, Scored]]:
        y, step = row(numbers[0])
        predicted, innovation = advance(belief, jnp.nan * y, step)[0], advance(belief, y, step)[1]
        y, seen = system.as_observed(y, step)
        if predicts_normally(engine, system.structure):
            scored = scores.under_normal(y, y - innovation.residual, jnp.sqrt(jnp.diagonal(innovation.cov)), level)
        else:
            own_key = jax.random.fold_in(jax.random.fold_in(as_light(key), numbers[0]), numbers[1])
            scored = scores.under_draws(y, draw_row(engine, system, predicted, seen, own_key, draws), level)
        counts = ~jnp.isnan(y).all() & ~(jnp.isinf(scored.sd) & ~jnp.isnan(y)).any()
        scored = jax.tree.map(lambda x: jnp.where(counts & ~jnp.isnan(y), x, jnp.nan), scored)
        return predicted, (jnp.where(counts, innovation.log_likelihood, jnp.nan), scored)

    @jax.jit
    def forecasts(belief: Any, origin: Array) -> tuple[Array, Scored]:
        return lax.scan(forecast, belief, (origin + jnp.arange(horizon), jnp.arange(horizon)))[1]

    def from_origin(belief: Any, span: tuple[Array, Array]) -> tuple[Any, Any]:
        belief = lax.fori_loop(*span, lambda number, belief: advance(belief, *row(number))[0], belief)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape), jax.eval_shape(forecasts, belief, span[1]))
        return belief, lax.cond(span[1] > 0, lambda: forecasts(belief, span[1]), lambda: nothing)

    return lax.scan(from_origin, engine.init(system, filter_key), (jnp.append(0, origins[:-1]), origins))[1]
