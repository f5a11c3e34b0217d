"""Splitting a log likelihood into a term for each row. A row that has no term is NaN."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.model import distributions
from statespace.numerics import gaussian

ROWS_AT_ONCE = 512


def by_distribution(d: Distribution, y: Array) -> Array:
    """Under one normal distribution of all the rows, each row's density given the others."""
    y = distributions.unmasked(d, y)
    seen, terms = ~jnp.isnan(y).reshape(len(y), -1).all(1), distributions.log_terms(d, y)
    if terms.ndim:
        return jnp.where(seen, terms.reshape(len(y), -1).sum(1), jnp.nan)
    if not distributions.is_gaussian(d):
        return jnp.full(len(y), jnp.nan)
    mean, cov = distributions.moments(d)
    precision = jnp.linalg.inv(gaussian.masked(cov, seen))
    pull, own = precision @ jnp.where(seen, y - mean, 0.0), jnp.diagonal(precision)
    return jnp.where(seen, (jnp.log(own) - pull**2 / own - gaussian.LOG_TWO_PI) / 2, jnp.nan)


def by_single_rows(log_likelihood: Callable[[Data], Array], data: Data) -> Array:
    """Each row's log likelihood as a data set of its own, if those add up to that of all the rows."""
    nothing = jnp.full(len(data), jnp.nan)
    if data.y is None:
        return nothing
    columns = {name: x for name, x in data.inputs.items() if jnp.shape(x)[:1] == (len(data),)}

    def alone(row: tuple[Array, Array, dict[str, Array]]) -> Array:
        y, t, inputs = row
        inputs = data.inputs | {name: x[None] for name, x in inputs.items()}
        return log_likelihood(data.replace(y=y[None], t=t[None], inputs=inputs, latent=None))

    whole = log_likelihood(data)
    try:
        terms = lax.map(alone, (data.y, data.t, columns), batch_size=ROWS_AT_ONCE)
    except (TypeError, ValueError, IndexError):  # it cannot take one row
        return nothing
    terms = jnp.where(jnp.isnan(data.y).reshape(len(data), -1).all(1), jnp.nan, terms)
    adds_up = jnp.abs(jnp.nansum(terms) - whole) <= 1e-7 * jnp.nansum(jnp.abs(terms))
    return jnp.where(adds_up, terms, nothing)
