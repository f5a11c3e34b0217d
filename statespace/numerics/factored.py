"""Covariances kept as factors, so that they stay positive semi-definite whatever the rounding.

A factor holds twice the digits of the matrix that it stands for. That is what lets a filter start at a
variance of 1e10 and meet noise of 1e-6. Zero variances are ordinary, and keep gradients finite.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.numerics import small

ROUNDING = 1e-29
"""A variance that has fallen to this share of what it was computed from is rounding error."""


class Factor(NamedTuple):
    """The covariance ``columns @ diag(weights) @ columns.T``. There may be more columns than rows."""

    columns: Array
    weights: Array

    @property
    def cov(self) -> Array:
        product = small.matmul(self.columns * self.weights, self.columns.T)
        return (product + product.T) / 2

    @property
    def variances(self) -> Array:
        return small.matvec(self.columns**2, self.weights)

    @property
    def root(self) -> Array:
        """A matrix ``S`` with ``S @ S.T`` equal to the covariance."""
        return self.columns * small.root(self.weights)


def factorize(cov: Array) -> Factor:
    """The triangular factor of a covariance matrix, or of a vector of variances."""
    return Factor(jnp.asarray(small.identity(len(cov))), cov) if cov.ndim == 1 else Factor(*small.ldl(cov))


def add(first: Factor, second: Factor) -> Factor:
    """The factor of the sum of two covariances."""
    return Factor(jnp.hstack([first.columns, second.columns]), jnp.hstack([first.weights, second.weights]))


def without_rounding(factor: Factor, sizes: Array) -> Factor:
    """Make exact each coordinate whose variance is only the rounding error of terms with these variances.

    An observation with no noise leaves such error. A regression on it would make a gradient wrong, or NaN.
    """
    is_exact = factor.variances < 1000 * ROUNDING * sizes
    return Factor(jnp.where(is_exact[:, None], 0.0, factor.columns), factor.weights)


def triangularize(factor: Factor) -> Factor:
    """The same covariance with square, unit lower-triangular columns."""
    return eliminate(factor, len(factor.columns))[0]


def eliminate(factor: Factor, count: int) -> tuple[Factor, Factor]:
    """Split a covariance into what its first ``count`` coordinates explain, and the residual of the later ones.

    The first part has ``count`` unit lower-triangular columns. This is weighted Gram–Schmidt, which only rotates the
    noise, so a nearly singular covariance magnifies no rounding.
    """
    index = np.arange(len(factor.columns))
    floor = ROUNDING * factor.variances

    def one(j: Any, carry: tuple[Array, Factor]) -> tuple[Array, Factor]:
        rows, (lower, weights) = carry
        products = small.matvec(rows, rows[j] * factor.weights)
        pivot = products[j]
        column = jnp.where(j < index, small.divide(products, pivot, pivot <= floor[j]), j == index)
        return rows - column[:, None] * rows[j], Factor(small.put(lower, j, column), small.put(weights, j, pivot))

    blank = Factor(jnp.zeros((len(index), count)), jnp.zeros(count))
    rows, explained = small.sweep(one, (factor.columns, blank), count)
    return explained, Factor(rows[count:], factor.weights)


def regress(joint: Factor, given: int) -> tuple[Array, Factor]:
    """Regress the later coordinates on the first ``given``: the coefficients and the residual covariance."""
    lower, weights = triangularize(joint)
    coefficients = small.solve_upper(lower[:given, :given].T, lower[given:, :given].T, unit=True).T
    return coefficients, Factor(lower[given:, given:], weights[given:])
