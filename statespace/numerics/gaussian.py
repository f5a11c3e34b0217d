"""Gaussian densities and Gaussian conditioning, with missing coordinates and zero variances.

A noise ``cov`` is a matrix, or a vector of variances when the coordinates are independent.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from statespace.numerics import small
from statespace.numerics.factored import ROUNDING, Factor

LOG_TWO_PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """A normal distribution over a vector."""

    mean: Array
    factor: Factor

    def first(self, count: int) -> "Gaussian":
        """The distribution of the first ``count`` coordinates."""
        if count == len(self.mean):
            return self
        return Gaussian(self.mean[:count], Factor(self.factor.columns[:count], self.factor.weights))

    def at(self, noise: Array) -> Array:
        """The value that this standard normal noise gives."""
        return self.mean + small.total(self.factor.root * noise)

    def sample(self, key: Array) -> Array:
        return self.at(jax.random.normal(key, self.factor.weights.shape))


class Linearization(NamedTuple):
    """How a vector depends on a Gaussian ``x``: it is ``mean + J (x - x.mean)`` plus noise.

    ``image`` is ``J @ x.factor.columns``. Keeping that in place of ``J`` spares a sigma-point rule from
    inverting a covariance that may be singular.
    """

    mean: Array
    image: Array
    noise_cov: Array


def as_matrix(cov: Array) -> Array:
    return jnp.where(small.identity(len(cov)) > 0, cov, 0.0) if cov.ndim == 1 else cov


def masked(cov: Array, observed: Array) -> Array:
    """The matrix in which each coordinate that is missing is independent of the rest, with unit variance."""
    return jnp.where(observed[:, None] & observed, as_matrix(cov), small.identity(len(observed)))


def log_kernel(offset: Array, chol_cov: Array) -> Array:
    """The log density at this offset from the mean, less its value at the mean."""
    return -small.total(small.solve_lower(chol_cov, offset) ** 2) / 2


def decorrelate(cov: Array, observed: Array, rows: Array) -> tuple[Array, Array]:
    """Turn ``rows``, one for each coordinate, into rows with independent noise; also give its variances."""
    if cov.ndim == 1:
        return rows, cov
    lower, variances = small.ldl(jnp.where(observed[:, None] & observed, cov, 0.0))
    return small.solve_lower(lower, rows, unit=True), variances


def log_density(value: Array, mean: Array, cov: Array, observed: Array) -> Array:
    """The log density of the observed coordinates of ``value``."""
    residuals, variances = decorrelate(cov, observed, jnp.where(observed, value - mean, 0.0))
    return small.total(log_terms(residuals, variances, variances == 0, observed, jnp.abs(mean)))


def log_density_within(value: Array, mean: Array, cov: Array, observed: Array) -> Array:
    """The same in the directions that have a variance, whatever the value is in the others."""
    residuals, variances = decorrelate(cov, observed, jnp.where(observed, value - mean, 0.0))
    return small.total(log_terms(residuals, variances, variances == 0, observed & (variances != 0), mean))


def condition(prior: Gaussian, link: Linearization, y: Array, observed: Array) -> tuple[Gaussian, Array, Array]:
    """Condition on the observed coordinates of ``y``, one at a time, by Potter's square-root update.

    Returns the posterior, the log density of ``y``, and the residuals made independent with unit variance.
    """
    residuals, noise = decorrelate(link.noise_cov, observed, jnp.where(observed, y - link.mean, 0.0))
    image, _ = decorrelate(link.noise_cov, observed, link.image)
    floor = ROUNDING * (Factor(link.image, prior.factor.weights).variances + link.mean**2)

    def absorb(j: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, columns, weights, residuals, image, log_density, standardized = carry
        row, residual = image[j], residuals[j]
        # Coordinate j's covariances with the state, and with the coordinates still to come.
        with_state, with_rest = (small.matvec(rows, row * weights) for rows in (columns, image))
        certain = with_rest[j] + noise[j] <= floor[j]
        used = observed[j] & ~certain
        variance = jnp.where(used, with_rest[j] + noise[j], 1.0)
        precision = used / variance
        if len(weights) == 1:  # a scalar's variance shrinks by a ratio, with nothing to cancel
            weights = weights * jnp.where(used, noise[j] * precision, 1.0)
        else:
            shrink = used / (variance + small.root(variance * noise[j])) * row
            columns, image = columns - with_state[:, None] * shrink, image - with_rest[:, None] * shrink
        log_density += log_terms(residual, variance, certain, observed[j], jnp.abs(link.mean[j]))
        standardized = small.put(standardized, j, residual * precision * jnp.sqrt(variance))
        shift = precision * residual
        return (
            mean + with_state * shift,
            columns,
            weights,
            residuals - with_rest * shift,
            image,
            log_density,
            standardized,
        )

    carry: tuple[Array, ...] = prior.mean, *prior.factor, residuals, image, jnp.zeros(()), residuals
    mean, columns, weights, _, _, log_density, standardized = small.sweep(absorb, carry, len(y))
    return Gaussian(mean, Factor(columns, weights)), log_density, jnp.where(observed, standardized, jnp.nan)


def log_terms(residuals: Array, variances: Array, certain: Array, observed: Array, size: Array) -> Array:
    """Normal log densities. A value known for certain adds nothing if it is right, and is impossible if not."""
    skip = certain | ~observed
    variances = jnp.where(skip, 1.0, variances)
    terms = -0.5 * (LOG_TWO_PI + jnp.log(variances) + residuals**2 / variances)
    impossible = observed & (jnp.abs(residuals) > 1e-9 * size + 1e-13)
    return jnp.where(skip, jnp.where(impossible, -jnp.inf, 0.0), terms)
