"""Inverting a positive definite matrix of some tens of rows by the sweep operator, with no library call."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics import small

BLOCK = 4
"""Pivots taken in one pass over the matrix. One at a time is three times as slow."""


@jax.custom_jvp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant. The latter is NaN unless the matrix is positive definite."""
    scale = lax.rsqrt(small.diagonal(matrix))
    outer = scale[:, None] * scale
    inverse, pivots, _ = _sweep(matrix * outer)
    return inverse * outer, jnp.log(pivots / scale**2).sum()


@invert.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_det = invert(*primals)
    # Rounding's asymmetric part would grow from step to step of a filter.
    change = (tangents[0] + tangents[0].T) / 2
    return (inverse, log_det), (-small.matmul(small.matmul(inverse, change), inverse), (inverse * change).sum())


def whiten(cov: Array, residual: Array) -> Array:
    """The residual made independent, in order, with unit variance."""
    scale = lax.rsqrt(small.diagonal(cov))
    edge = (residual * scale)[:, None]
    _, pivots, rest = _sweep(jnp.block([[cov * scale[:, None] * scale, edge], [edge.T, 1 + (edge**2).sum()[None]]]))
    return rest[:-1] * lax.rsqrt(pivots[:-1])


def _sweep(matrix: Array) -> tuple[Array, Array, Array]:
    """Of a matrix with a unit diagonal: the inverse, the pivots, and the last entry of each pivot's row at its turn."""
    size = len(matrix)
    eye = np.eye(size + -size % BLOCK)
    matrix = jnp.pad(matrix, (0, len(eye) - size)) + eye * (np.arange(len(eye)) >= size)

    def one_block(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, last = carry
        first = number * BLOCK
        rows, units = (lax.dynamic_slice_in_dim(x, first, BLOCK) for x in (matrix, eye))
        updates: list[tuple[Array, Array]] = []
        for i in range(BLOCK):
            row = rows[i] - sum(left[first + i] * right for left, right in updates)
            pivot, left = row[first + i], row - units[i]
            # Without the barrier, XLA would compute these vectors again for every entry of the matrix.
            left, right, pivot = lax.optimization_barrier((left, left / pivot, pivot))
            updates.append((left, right))
            pivots, last = pivots + units[i] * pivot, last + units[i] * left[size - 1]
        return matrix - sum(left[:, None] * right for left, right in updates), pivots, last

    zeros = jnp.zeros(len(eye))
    matrix, pivots, last = lax.fori_loop(0, len(eye) // BLOCK, one_block, (matrix, zeros, zeros))
    inverse = -(matrix + matrix.T) / 2 + 2 * eye
    return inverse[:size, :size], pivots[:size], last[:size]
