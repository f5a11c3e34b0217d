"""Square matrices that are a few diagonals, rows and columns, so that a product costs about n² and not n³.

A lag is one diagonal, rotations in pairs are three, a season's sum is a row, and an autoregression a row or a column.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics import small

Support = tuple[int, ...] | None
"""The few places at which a vector may not be zero; ``None`` if there are many."""

Pairs = Sequence[tuple[Array, Array]]

ROW_COST = 0.6
"""Of a row with few entries, beside that of a diagonal, a column or a full row."""


def support(pattern: np.ndarray) -> Support:
    return tuple(np.flatnonzero(pattern).tolist()) if pattern.sum() <= small.UNROLLED else None


def combine(weights: Array, places: Support, rows: Array) -> Array:
    """``weights @ rows``, for weights with this support."""
    if places is None:
        return weights @ rows
    terms = [weights[i] * rows[i] for i in places] or [jnp.zeros(rows.shape[1:])]
    return sum(terms[1:], terms[0])


class Layout(NamedTuple):
    """Which diagonals, columns and rows are kept. An entry counts in a row before a column, and a diagonal last."""

    offsets: tuple[int, ...]
    columns: tuple[int, ...]
    rows: tuple[int, ...]
    supports: tuple[Support, ...]

    @staticmethod
    def of(pattern: np.ndarray) -> "Layout | None":
        """A cheap one for a matrix that is zero where ``pattern`` is false; ``None`` if a dense product is faster."""
        size, (i, j) = len(pattern), np.nonzero(pattern)
        lines, costs = np.stack([j - i + size, j, i]), np.array([1.0, 1.0, ROW_COST])
        chosen: list[list[int]] = [[], [], []]
        while lines.size:
            counts = np.stack([np.bincount(line, minlength=2 * size) for line in lines])
            kind, line = np.unravel_index(np.argmax(counts / costs[:, None]), counts.shape)
            chosen[kind].append(int(line))
            lines = lines[:, lines[kind] != line]
        offsets, columns, rows = (tuple(sorted(x)) for x in chosen)
        supports = tuple(support(pattern[row]) for row in rows)
        passes = len(offsets) + len(columns) + sum(1.0 if x is None else ROW_COST for x in supports)
        if passes > max(3.5, size / 3):
            return None
        return Layout(tuple(x - size for x in offsets), columns, rows, supports)

    @property
    def margin(self) -> int:
        return max(map(abs, self.offsets), default=0)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["entries"], meta_fields=["layout"])
@dataclasses.dataclass(frozen=True)
class Banded:
    """``entries`` has a row for each diagonal, column and row of the layout; with no layout it is the matrix."""

    entries: Array
    layout: Layout | None

    @staticmethod
    def of(matrix: Any, layout: Layout | None) -> "Banded":
        if layout is None:
            return Banded(matrix, None)
        rows, columns, counted = _places(layout, len(matrix))
        return Banded(matrix.ravel()[rows * len(matrix) + columns] * counted, layout)

    @property
    def margin(self) -> int:
        """How many rows of zeros a matrix needs above and below it, so that every diagonal is a plain slice."""
        return 0 if self.layout is None else self.layout.margin

    def __matmul__(self, right: Array) -> Array:
        """For a vector or a matrix."""
        if self.layout is None:
            return self.entries @ right if right.ndim == 1 else small.looped_matmul(self.entries, right)
        product = self._without_rows(with_margin(right, self.margin))
        for (row, x), places in zip(self._parts[2], self.layout.supports, strict=True):
            value = combine(x, places, right)
            chosen = np.arange(len(right)) == row
            product = jnp.where(chosen if right.ndim == 1 else chosen[:, None], value, product)
        return product

    def sandwich(self, transposed: "Banded", work: "Workspace", plus: Any, pairs: Pairs = ()) -> "Workspace":
        """``T @ cov @ T.T + plus``, written in place, with ``T @ cov`` left in ``half``.

        ``cov`` is the workspace's matrix plus the outer products of ``pairs``, which thus take no pass of their own.
        """
        if self.layout is None:
            half = self @ work.plus(*pairs).matrix
            whole = small.looped_matmul(half, transposed.entries) if transposed.layout is None else (self @ half.T).T
            return work.holding(whole + plus, half)
        (diagonals, columns, kept), pairs = self._parts, [(small.stored(self @ a), small.stored(b)) for a, b in pairs]
        rows = [
            (row, sum((a[row] * b for a, b in pairs), work.combined(x, places)))
            for (row, x), places in zip(kept, self.layout.supports, strict=True)
        ]
        half = work.put(work.half, sum((a[:, None] * b for a, b in pairs), self._without_rows(work.whole)))
        for row, value in rows:
            half = work.put(half, value[None], row)
        whole = plus + sum(x * work.shifted(half, offset) for offset, x in diagonals)
        whole = work.put(work.whole, whole + sum(work.inside(half)[:, column, None] * x for column, x in columns))
        for row, value in rows:
            whole = work.put(whole, (self @ value + plus[row])[:, None], 0, row)
        return Workspace(whole, half)

    def sampled(self, left: "Workspace", right: "Workspace") -> "Banded":
        """The entries of ``left.T @ right`` that this matrix has, as a gradient needs them. ``right`` is symmetric."""
        if self.layout is None:
            return Banded(small.looped_matmul(left.matrix.T, right.matrix), None)
        ones = np.ones(len(left.matrix))
        diagonals = [ones @ (left.matrix * right.shifted(right.whole, offset)) for offset in self.layout.offsets]
        columns = [left.combined(right.matrix[column], None) for column in self.layout.columns]
        rows = [right.combined(left.matrix[:, row], None) for row in self.layout.rows]
        return Banded(jnp.reshape(jnp.array(diagonals + columns + rows), self.entries.shape), self.layout)

    def outer(self, left: Array, right: Array) -> "Banded":
        """The same of the outer product of two vectors."""
        if self.layout is None:
            return Banded(left[:, None] * right, None)
        rows, columns, _ = _places(self.layout, len(left))
        return Banded(left[rows] * right[columns], self.layout)

    @property
    def _parts(self) -> list[list[tuple[int, Array]]]:
        assert self.layout is not None
        entries = (self.entries[i] for i in range(len(self.entries)))
        return [[(line, next(entries)) for line in lines] for lines in self.layout[:3]]

    def _without_rows(self, wide: Array) -> Array:
        (diagonals, columns, _), size = self._parts, self.entries.shape[1]
        margin, shape = (len(wide) - size) // 2, (size,) + (1,) * (wide.ndim - 1)
        terms = [x.reshape(shape) * wide[margin + offset :][:size] for offset, x in diagonals]
        terms += [x.reshape(shape) * wide[margin + column] for column, x in columns]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros((size, *wide.shape[1:]))


class Workspace(NamedTuple):
    """A square matrix and room for a product, both with margins of zeros. A loop carries them and writes in place."""

    whole: Array
    half: Array

    @staticmethod
    def of(matrix: Array, margin: int) -> "Workspace":
        whole = with_margin(matrix, margin)
        return Workspace(whole, jnp.zeros_like(whole))

    @property
    def matrix(self) -> Array:
        return self.inside(self.whole)

    def holding(self, matrix: Array, half: Array | None = None) -> "Workspace":
        return Workspace(self.put(self.whole, matrix), self.half if half is None else self.put(self.half, half))

    def plus(self, *pairs: tuple[Array, Array]) -> "Workspace":
        """With the outer product of each pair of vectors added."""
        terms = (small.stored(with_margin(a, self._margin))[:, None] * small.stored(b) for a, b in pairs)
        return self._replace(whole=sum(terms, self.whole))

    def combined(self, weights: Array, places: Support) -> Array:
        """``weights @ matrix``. XLA would copy the matrix out of its margins first."""
        if places is None:
            return with_margin(weights, self._margin) @ self.whole
        return small.stored(combine(weights, places, self.matrix))

    def inside(self, wide: Array) -> Array:
        return wide[self._margin : len(wide) - self._margin]

    def put(self, wide: Array, block: Array, row: int = 0, column: int = 0) -> Array:
        return lax.dynamic_update_slice(wide, block, (self._margin + row, column), allow_negative_indices=False)

    def shifted(self, wide: Array, offset: int) -> Array:
        """Column ``j`` is the matrix's ``j + offset``. Where that lies outside, it comes from a neighbouring row."""
        size = wide.shape[1]
        return wide.ravel()[self._margin * size + offset :][: size * size].reshape(size, size)

    @property
    def _margin(self) -> int:
        return (self.whole.shape[0] - self.whole.shape[1]) // 2


def with_margin(array: Array, margin: int) -> Array:
    return lax.pad(array, 0.0, [(margin, margin, 0)] + [(0, 0, 0)] * (array.ndim - 1))


def _places(layout: Layout, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and the column of each entry that is kept, and whether it counts there."""
    index = np.arange(size)
    lines = [(index, index + offset) for offset in layout.offsets]
    lines += [(index, np.full(size, column)) for column in layout.columns]
    lines += [(np.full(size, row), index) for row in layout.rows]
    rows, columns = np.array(lines, int).reshape(-1, 2, size).swapaxes(0, 1)
    counted = (columns >= 0) & (columns < size)
    counted[: len(layout.offsets)] &= ~np.isin(columns[: len(layout.offsets)], layout.columns)
    counted[: len(lines) - len(layout.rows)] &= ~np.isin(index, layout.rows)
    return rows, columns.clip(0, size - 1), counted
