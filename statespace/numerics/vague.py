"""Handing a vague or diffuse first state to the Kalman recursion a direction at a time, so that no digits are lost.

The vague part is ``columns @ z``. An observation sees one combination of ``z``, whose direction the recursion takes
over in the update that shrinks it. The other directions only move with the state, so they can be followed beforehand.
For a flat prior this is Koopman's (1997) exact initial filter; the same split is exact for a large finite variance.
"""

from typing import NamedTuple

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


class Unknown(NamedTuple):
    """What is still vague of a state.

    Attributes:
        units: those in which the states count alike in an observation.
        largest: the most that the columns' squared size has been, in those units.
        faint: whether any direction was too faint to tell from rounding.
        settled: how many directions have been.
    """

    columns: Array
    units: Array
    largest: Array
    faint: Array
    settled: Array

    @staticmethod
    def of(columns: Array, units: Array) -> "Unknown":
        return Unknown(columns, units, jnp.zeros(()), jnp.asarray(False), jnp.zeros((), int))

    @property
    def size(self) -> Array:
        return lax.stop_gradient(self.units**-2 @ self.columns**2 @ np.ones(self.columns.shape[1]))

    def measured(self) -> "Unknown":
        """With its size noted, and without columns that have died away to rounding."""
        size = self.size
        return self._replace(
            columns=self.columns * (size > UNSEEN**2 * self.largest), largest=jnp.maximum(self.largest, size)
        )


class Turn(NamedTuple):
    """How an observation settles a direction; all zeros if it meets none.

    Attributes:
        direction, unit: in the state, and as a combination of the columns.
        normal: of Householder's reflection, which makes it the ``chosen`` column. That is then zero for good.
    """

    direction: Array
    unit: Array
    normal: Array
    chosen: Array

    def reflected(self, rows: Array) -> Array:
        return rows - (rows @ self.normal)[..., None] * self.normal


def advance(form: Form, unknown: Unknown, row: Row) -> tuple[Unknown, Turn]:
    """Past a row's observation and its transition."""

    def settle(unknown: Unknown, support: Support, design: Array, seen: Array) -> tuple[Unknown, Turn]:
        met, scaled = combine(design, support, unknown.columns), design * unknown.units
        square, bound = met @ met, unknown.largest * (scaled @ scaled)
        settles = (seen > 0) & (square > UNSEEN**2 * bound)
        unit = jnp.where(settles, met * lax.rsqrt(jnp.where(settles, square, 1.0)), 0.0)
        chosen = 1.0 * ((np.arange(len(met)) == jnp.argmax(jnp.abs(met))) & settles)
        lead = chosen @ unit
        turn = Turn(
            unknown.columns @ unit, unit, (unit + jnp.sign(lead) * chosen) * lax.rsqrt(1 + jnp.abs(lead)), chosen
        )
        faint = unknown.faint | (settles & (square < FAINT**2 * bound))
        columns = turn.reflected(unknown.columns) * (1 - chosen)
        return unknown._replace(columns=columns, faint=faint, settled=unknown.settled + settles), turn

    unknown, turns = by_coordinate(settle, unknown, form, (row.design, row.seen))
    return unknown._replace(columns=row.move @ unknown.columns), turns


def directions(form: Form, first: Unknown, fixed: Row, rows: Row) -> tuple[Array, Unknown]:
    """``Row.vague`` for every row, and what is left after the last."""
    (count, width), size = rows.seen.shape, len(first.columns)
    length = max(STRETCH, size // 2, count // 32)

    def one_row(unknown: Unknown, own: Row) -> tuple[Unknown, Array]:
        unknown, turns = advance(form, unknown, own.joined(fixed))
        return unknown, turns.direction

    def stretch(unknown: Unknown, rows: Row) -> tuple[Unknown, Array]:
        follow = jax.checkpoint(lambda: lax.scan(one_row, unknown.measured(), rows), prevent_cse=False)
        return lax.cond(any_in_batch(unknown.size != 0), follow, lambda: (unknown, jnp.zeros((length, width, size))))

    needed = rows.masked(Row(design=True, seen=True, move=True))
    last, found = lax.scan(stretch, first, jax.tree.map(lambda x: small.in_stretches(x, length), needed))
    return found.reshape(-1, width, size)[:count], last
