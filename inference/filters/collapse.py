"""Many observations of few states, reduced to as many as there are states (Jungbacker and Koopman, 2015)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.inference.filters.covariance_form import MOST_CANCELLATION
from statespace.inference.filters.matrices import Part, Readings
from statespace.numerics import small


def collapsed(readings: Readings) -> tuple[Readings, Array, Array]:
    """Readings that say the same of the states; the deviance of what is left out; and whether digits were lost.

    The deviance is without its constant.
    """
    y, seen, design, noise = readings
    used = np.flatnonzero((design.known != 0).any(0))
    if not len(used) or y.shape[1] <= max(small.UNROLLED, 2 * len(used)):
        return readings, jnp.zeros(()), jnp.asarray(False)
    loadings, positive = design.value[..., used], noise.value > 0
    variances = jnp.where(positive, noise.value, 1.0)
    weights = seen / variances

    def summed(values: Array, terms: Array) -> Array:
        return jnp.einsum("tp,tp...->t..." if design.varies else "tp,p...->t...", values, terms)

    def regress(information: Array, score: Array) -> tuple[Array, ...]:
        lower, precisions = small.ldl(information)
        estimate = small.divide(small.solve_lower(lower, score, unit=True), precisions, precisions == 0)
        return lower.T, precisions, estimate, small.solve_upper(lower.T, estimate, unit=True)

    information = summed(weights, loadings[..., None] * loadings[..., None, :])
    upper, precisions, estimates, states = jax.vmap(regress)(information, summed(weights * y, loadings))
    residuals = y - jnp.einsum("tk,tpk->tp" if design.varies else "tk,pk->tp", states, loadings)
    informative = precisions != 0
    precisions = jnp.where(informative, precisions, 1.0)
    terms = weights * residuals**2 + seen * jnp.log(variances), jnp.log(precisions)
    deviance = sum(x.ravel() @ np.ones(x.size) for x in terms)

    place = np.eye(design.known.shape[1])[used]
    known = np.where(np.triu(np.ones((len(used), len(used)))) @ place, np.nan, 0.0)
    reduced = Part(upper @ place, True, known), Part(1 / precisions, True, np.full(len(used), np.nan))
    lost = ~positive.all() | _is_singular(design, used, variances[0] if noise.varies else variances)
    return Readings(estimates, informative.astype(float), *reduced), jnp.asarray(deviance), lost


def _is_singular(design: Part, used: np.ndarray, variances: Array) -> Array:
    """Whether the weights hide a direction that the loadings have, or parameters could give them one that they lack."""
    loadings = design.first[:, used]
    information = small.matmul(loadings.T / variances, loadings)
    known = design.known[:, used]
    rank = len(used) if np.isnan(known).any() else np.linalg.matrix_rank(known)
    return (MOST_CANCELLATION * small.ldl(information)[1] > small.diagonal(information)).sum() < rank
