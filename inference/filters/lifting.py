"""Taking several rows as one, so that a large dense transition is multiplied out once for all of them.

The lifted state is the state after the rows, and beside it what each of them observes. This needs constant matrices.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.inference.filters.matrices import Affine, Part, Readings, Start
from statespace.numerics import small
from statespace.numerics.banded import Layout
from statespace.numerics.gaussian import as_matrix

LEAST_STATES = 17

COORDINATES = 8
"""Of a lifted row. More would make the lifted state dearer than they save."""


def lifted(start: Start, readings: Readings, moves: Affine) -> tuple[Start, Readings, Affine]:
    """A system with the same likelihood: this one, unless lifting it pays."""
    (width, size), (y, seen, design, noise) = readings.design.known.shape, readings
    rows, constant = COORDINATES // width, not any(part.varies for part in (*moves, design))
    if size < LEAST_STATES or rows < 2 or not constant or Layout.of(moves.matrix.known != 0) is not None:
        return start, readings, moves
    extra = rows * width

    def in_blocks(array: Array) -> Array:
        """The first is empty: its transition leads from the first state to the first rows."""
        return jnp.pad(small.in_stretches(array, rows).reshape(-1, extra), [(1, 0), (0, 0)])

    chosen, variances = np.eye(extra, size + extra, size), in_blocks(noise.stacked(len(y)))
    blocks = in_blocks(y), in_blocks(seen), Part(chosen, False, chosen), Part(variances, True, np.full(extra, np.nan))
    first = Start(
        jnp.pad(start.mean, (0, extra)),
        jnp.pad(start.cov, (0, extra)),
        jnp.pad(start.columns, [(0, extra), (0, 0)]),
        jnp.pad(start.units, (0, extra), constant_values=1.0),
    )
    parts = (Part(x, False, np.full(x.shape, np.nan)) for x in _over_rows(moves, design.value, rows))
    return first, Readings(*blocks), Affine(*parts)


def _over_rows(moves: Affine, design: Array, rows: int) -> tuple[Array, Array, Array]:
    """The lifted transition's offset, matrix and noise, as the product of those of its rows."""
    width, size = design.shape
    extra = rows * width
    # Each row moves the state, shifts the earlier rows' observations up, and adds its own below them.
    one = jnp.pad(moves.matrix.value, (0, extra)).at[-width:, :size].set(design)
    one += np.pad(np.eye(extra, k=width), (size, 0))
    offset, noise = jnp.pad(moves.offset.value, (0, extra)), jnp.pad(as_matrix(moves.cov.value), (0, extra))

    def advance(sums: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        cov = small.looped_matmul(small.looped_matmul(one, sums[2]), one.T) + noise
        return (one @ sums[0] + offset, small.looped_matmul(one, sums[1]), (cov + cov.T) / 2), None

    return lax.scan(advance, (offset, one, noise), length=rows - 1)[0]
