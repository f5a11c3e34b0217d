"""The scales of some runs, and their Gaussian regression with a trend."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from statespace import Data, InputError
from statespace.numerics.gaussian import masked

JITTER = 1e-11
"""The least noise variance, as a share of the surface's, which keeps repeated or clustered runs from being singular."""


class Scales(NamedTuple):
    """Each input's least value and range, and the output's mean and spread."""

    low: Array
    span: Array
    center: Array
    spread: Array

    @staticmethod
    def of(data: Data) -> "Scales":
        x, y = inputs_of(data), jnp.zeros(1) if data.y is None else data.y
        low, span, center, spread = x.min(0), jnp.ptp(x, axis=0), jnp.nanmean(y), jnp.nanstd(y)
        flat = spread <= 1e-14 * jnp.abs(center)
        spread = jnp.where(flat, jnp.where(center == 0, 1.0, 1e-3 * jnp.abs(center)), spread)
        return Scales(low - 0.5 * (span == 0), jnp.where(span > 0, span, 1.0), center, spread)


class Solved(NamedTuple):
    """The runs' covariance, factored, with the trend estimated.

    Attributes:
        chol, trend_chol: the factors of the covariance K, and of HᵀK⁻¹H for the trend's basis H.
        whitened: H, solved through ``chol``.
        trend, weights: the trend's coefficients, and K⁻¹ times what it leaves; a column for each set of outputs.
    """

    chol: Array
    whitened: Array
    trend_chol: Array
    trend: Array
    weights: Array

    def refit(self, outputs: Array) -> "Solved":
        """For other outputs at the same runs."""
        z = solve_triangular(self.chol, outputs, lower=True)
        trend = cho_solve((self.trend_chol, True), self.whitened.T @ z) if self.whitened.size else self.whitened.T @ z
        weights = solve_triangular(self.chol, z - self.whitened @ trend, lower=True, trans=1)
        return self._replace(trend=trend, weights=weights)

    def precision(self) -> Array:
        """The matrix that turns outputs into weights."""
        return self.refit(jnp.eye(len(self.chol))).weights

    def log_det(self) -> Array:
        return 2 * (jnp.log(jnp.diagonal(self.chol)).sum() + jnp.log(jnp.diagonal(self.trend_chol)).sum())


def solve(cov: Array, basis: Array, y: Array, spread: Any) -> Solved:
    """Factor a covariance. A row whose ``y`` is NaN counts for nothing, and so can pad a design to a fixed size."""
    seen = ~jnp.isnan(y)
    chol = jnp.linalg.cholesky(masked(cov, seen), symmetrize_input=False)
    whitened = solve_triangular(chol, basis * seen[:, None], lower=True) if basis.size else basis
    normal = whitened.T @ whitened
    ridge = 1e-12 * (jnp.diagonal(normal) + spread**-2)  # for an input that is constant, or a copy of another
    trend_chol = jnp.linalg.cholesky(normal + jnp.diag(ridge)) if basis.size else normal
    return Solved(chol, whitened, trend_chol, y, y).refit(jnp.nan_to_num(y))


def inputs_of(data: Data) -> Array:
    if "x" not in data.inputs:
        raise InputError("An emulator needs the input x, as in ss.Data(y, x=inputs).")
    x = jnp.asarray(data.inputs["x"], float)
    return x[:, None] if x.ndim == 1 else x
