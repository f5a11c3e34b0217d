"""Handing a vague or diffuse first state to the Kalman recursion a direction at a time, so that no digits are lost.

The vague part is ``columns @ z``. An observation sees one combination of ``z``, whose direction the recursion takes
over in the update that shrinks it. The other directions only move with the state, so they can be followed beforehand.
For a flat prior this is Koopman's (1997) exact initial filter; the same split is exact for a large finite variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics import small
from statespace.numerics.banded import Support, combine
from statespace.numerics.batches import any_in_batch
from statespace.numerics.recursion import Form, Row, by_coordinate

UNSEEN = 1e-13
"""What an observation sees of the columns is rounding, below this share of their size."""

FAINT = 1e-7
"""Below this share it may be either. That matters to a flat prior, whose likelihood has its logarithm."""

STRETCH = 8
"""Rows between two looks at whether any column is left."""


def directions(form: Form, columns: Array, units: Array, fixed: Row, rows: Row) -> tuple[Array, Array, Array]:
    """``Row.vague`` for every row; whether any was too faint to tell from rounding; and whether any column is left.

    ``units`` are those in which the states count alike in an observation.
    """
    count, (width, size) = len(rows.seen), (rows.seen.shape[1], len(columns))
    parts = Row(design=True, seen=True, move=True)

    def settle(
        carry: tuple[Array, ...], support: Support, design: Array, seen: Array
    ) -> tuple[tuple[Array, ...], Array]:
        columns, largest, faint = carry
        met = combine(design, support, columns)
        square, bound = met @ met, largest * ((design * units) @ (design * units))
        settles = (seen > 0) & (square > UNSEEN**2 * bound)
        unit = jnp.where(settles, met * lax.rsqrt(jnp.where(settles, square, 1.0)), 0.0)
        # Householder's reflection turns the direction into one column, which is then exactly zero for good.
        chosen = (np.arange(len(met)) == jnp.argmax(jnp.abs(met))) & settles
        lead = chosen @ unit
        normal = unit + jnp.sign(lead) * chosen
        images = jnp.stack([columns @ unit, columns @ normal])
        columns = jnp.where(chosen, 0.0, columns - images[1][:, None] * (normal / (1 + jnp.abs(lead))))
        return (columns, largest, faint | (settles & (square < FAINT**2 * bound))), images[0]

    def one_row(carry: tuple[Array, ...], own: Row) -> tuple[tuple[Array, ...], Array]:
        row = own.joined(fixed)
        (columns, *rest), found = by_coordinate(settle, carry, form, (row.design, row.seen))
        return (row.move @ columns, *rest), found

    def stretch(carry: tuple[Array, ...], rows: Row) -> tuple[tuple[Array, ...], Array]:
        columns, largest, faint = carry
        now = lax.stop_gradient(units**-2 @ columns**2 @ np.ones(columns.shape[1]))
        carry = columns, jnp.maximum(largest, now), faint
        follow = jax.checkpoint(lambda: lax.scan(one_row, carry, rows), prevent_cse=False)
        return lax.cond(any_in_batch(now != 0), follow, lambda: (carry, jnp.zeros((length, width, size))))

    length = max(STRETCH, size // 2, count // 32)
    stretches = jax.tree.map(lambda x: small.in_stretches(x, length), rows.masked(parts))
    (columns, _, faint), found = lax.scan(stretch, (columns, jnp.zeros(()), jnp.asarray(False)), stretches)
    return found.reshape(-1, width, size)[:count], faint, columns.any()
