"""The innovation of a filter whose prediction is a mixture."""

import jax.numpy as jnp
from jax import Array

from statespace.core.engine.filter import Innovation
from statespace.numerics import gaussian, small
from statespace.numerics.weights import weighted_moments


def mixture_innovation(y: Array, means: Array, covs: Array, weights: Array) -> Innovation:
    """From each component's mean and covariance of ``y``. The log likelihood is left at zero."""
    mean, spread = weighted_moments(means, weights)
    cov, observed = spread + gaussian.as_matrix(jnp.tensordot(weights, covs, 1)), ~jnp.isnan(y)
    residuals, variances = gaussian.decorrelate(cov, observed, jnp.where(observed, y - mean, 0.0))
    standardized = jnp.where(observed, small.divide(residuals, small.root(variances), variances == 0), jnp.nan)
    return Innovation(jnp.zeros(()), y - mean, cov, standardized)
