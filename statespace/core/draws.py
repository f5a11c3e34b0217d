"""Summaries of MCMC draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax import diagnostics
from jax.flatten_util import ravel_pytree

from statespace.core.model import Params


class Summary(NamedTuple):
    mean: Params
    sd: Params
    lower: Params
    upper: Params
    r_hat: Params
    ess: Params


def summarize(draws: Params, level: float) -> Summary:
    """Moments, equal-tailed intervals, and the rank-normalised split R-hat and bulk ESS.

    R-hat and ESS are NaN for a quantity that is the same in every draw.
    """
    _, unravel = ravel_pytree(jax.tree.map(lambda x: x[0, 0].astype(float), draws))
    table = jnp.concatenate([x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(draws)], -1, dtype=float)
    pooled = table.reshape(-1, table.shape[-1])
    lower, upper = jnp.quantile(pooled, jnp.array([1 - level, 1 + level]) / 2, axis=0)
    constant = (pooled == pooled[0]).all(0)
    mean = jnp.where(constant, pooled[0], pooled.mean(0))
    sd = jnp.where(constant, 0.0, pooled.std(0, ddof=1))
    r_hat, ess = (jnp.where(constant, jnp.nan, f(table)) for f in (diagnostics.rhat, diagnostics.ess_bulk))
    return Summary(*map(unravel, (mean, sd, lower, upper, r_hat, ess)))
