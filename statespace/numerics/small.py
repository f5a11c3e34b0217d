"""Linear algebra for the small matrices inside a compiled loop.

A call to BLAS or LAPACK costs far more than a 2 × 2 product, and stops XLA from compiling the loop as one
kernel. Small sizes are therefore written out; large ones go to the libraries.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALL = 8
"""The largest size at which plain arithmetic beats a library call."""

UNROLLED = 4
"""The most turns of a loop that are written out. More take far longer to compile, and run no faster."""

LOOPED = range(17, 129)
"""Inside a loop, XLA's own product over so many terms may run ten times as slowly as a row at a time."""

Carry = TypeVar("Carry")


def sweep(body: Callable[[Any, Carry], Carry], carry: Carry, count: int) -> Carry:
    """``lax.fori_loop`` from zero, written out with constant indices when the count is small."""
    if count > UNROLLED:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def identity(size: int) -> Any:
    """A small one is a constant, which folds away. A large one is computed, so that the program does not hold it."""
    return np.eye(size) if size <= 64 else jnp.eye(size)


def put(array: Array, index: Any, value: Array) -> Array:
    """Set ``array[..., index]``. Unlike a scatter or a concatenation, a select fuses and has no branches."""
    return jnp.where(index == np.arange(array.shape[-1]), value[..., None], array)


def total(terms: Array) -> Array:
    """Sum over the last axis. Short sums are written out, so that they vectorise across a batch.

    The products below do not use this: XLA would compute each of their entries again wherever it is used.
    """
    count = terms.shape[-1]
    if not 0 < count <= SMALL:
        return terms.sum(-1)
    first, *rest = jnp.unstack(terms, axis=-1)
    return sum(rest, first)


def diagonal(matrix: Array) -> Array:
    """As a slice. ``jnp.diagonal`` works out its indices, in a kernel of their own on every call."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def stored(x: Array) -> Array:
    """The same finite values, as a sum, which XLA computes once.

    It would work plainer arithmetic out again wherever it is used, from a copy of any array that a loop overwrites.
    """
    return (x * np.reshape([1.0, 0.0], (2,) + (1,) * x.ndim)).sum(0)


def matvec(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(-1)


def in_stretches(array: Array, length: int) -> Array:
    """The first axis cut into stretches of this length, of which the last is filled up with zeros."""
    extra = -len(array) % length
    padded = jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(len(padded) // length, length, *array.shape[1:])


def matmul(left: Array, right: Array) -> Array:
    if min(left.shape) > SMALL:
        return left @ right
    return (left[:, None, :] * right.T).sum(-1)


def looped_matmul(left: Array, right: Array) -> Array:
    """The product, for the body of a compiled loop."""
    if left.shape[1] in LOOPED and jax.default_backend() == "cpu":
        return lax.map(lambda row: row @ right, left)
    return left @ right if left.shape[1] >= UNROLLED else matmul(left, right)


def divide(numerator: Array, denominator: Array, skip: Array) -> Array:
    """The quotient, or zero where ``skip`` holds, with a finite gradient either way."""
    return numerator * jnp.where(skip, 0.0, 1 / jnp.where(skip, 1.0, denominator))


def root(value: Array) -> Array:
    """The square root, with a gradient of zero at zero."""
    zero = value == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, value)))


def ldl(matrix: Array, strict: bool = True) -> tuple[Array, Array]:
    """Unit lower-triangular ``L`` and ``d`` with ``matrix = L diag(d) Lᵀ``.

    A singular matrix gives zeros in ``d``, and an indefinite one gives NaN. If the matrix can be indefinite only by
    rounding, ``strict=False`` takes it to be singular.
    """
    index = np.arange(len(matrix))
    size = jnp.abs(diagonal(matrix))

    def eliminate(j: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, lower, weights = carry
        pivot = rest[j, j]
        zero = pivot <= 1e-14 * size[j]
        column = jnp.where(j < index, divide(rest[j], pivot, zero), j == index)
        weight = jnp.where(strict & (pivot < -1e-8 * size[j]), jnp.nan, pivot * ~zero)
        return rest - column[:, None] * rest[j], put(lower, j, column), put(weights, j, weight)

    return sweep(eliminate, (matrix, jnp.zeros_like(matrix), jnp.zeros_like(size)), len(matrix))[1:]


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of a positive definite matrix; an indefinite one gives NaN."""
    if len(matrix) > SMALL:
        return jnp.linalg.cholesky(matrix)
    lower, weights = ldl(matrix)
    return lower * jnp.sqrt(weights)


def solve_lower(lower: Array, right: Array, *, unit: bool = False) -> Array:
    """Solve ``lower @ x = right`` for a vector or a matrix. With ``unit``, the diagonal is taken as ones."""
    if len(lower) > SMALL:
        return jax.scipy.linalg.solve_triangular(lower, right, lower=True, unit_diagonal=unit)
    solved: list[Array] = []
    for i, row in enumerate(right):
        for j, earlier in enumerate(solved):
            row = row - lower[i, j] * earlier
        solved.append(row if unit else row / lower[i, i])
    return jnp.stack(solved)


def solve_upper(upper: Array, right: Array, *, unit: bool = False) -> Array:
    """As :func:`solve_lower`, for an upper-triangular matrix."""
    if len(upper) > SMALL:
        return jax.scipy.linalg.solve_triangular(upper, right, lower=False, unit_diagonal=unit)
    return solve_lower(upper[::-1, ::-1], right[::-1], unit=unit)[::-1]


def solve_cholesky(lower: Array, right: Array) -> Array:
    """Solve ``lower @ lower.T @ x = right``."""
    return solve_upper(lower.T, solve_lower(lower, right))


def log_abs_det(matrix: Array) -> Array:
    """The log of the absolute determinant, by Gram–Schmidt, which needs no pivots."""

    def remove(index: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, log_square = carry
        row = rows[index]
        square = (row * row).sum()
        return rows - (rows * row).sum(1, keepdims=True) / square * row, log_square + jnp.log(square)

    return sweep(remove, (matrix, jnp.zeros(())), len(matrix))[1] / 2
