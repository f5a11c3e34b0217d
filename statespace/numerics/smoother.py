"""The smoother and the simulation smoother that go with ``recursion``, for plain covariances and a banded transition.

This is de Jong's (1989) backward pass, which inverts nothing. While part of the state is vague it also carries what the
data say of that part, as Koopman and Durbin (2003) do for a flat prior. A path is drawn as the smoothed mean plus a
simulated error of that mean (Durbin and Koopman, 2002), so each draw is one more column beside the mean's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics import recursion, small, vague
from statespace.numerics.banded import Support, Workspace
from statespace.numerics.factored import factorize
from statespace.numerics.recursion import Errors, Form, Row, by_coordinate, gains

ROUNDING = 2e-16

HEAD_ENTRIES = 400_000
"""Of the vague columns, over all the rows for which they are kept; or three rows for each state, if that is more."""


class Head(NamedTuple):
    """The first rows, in which part of the state is still vague.

    Attributes:
        columns, turns: for each row, those before it, and how its coordinates settled them.
        unsettled: the columns that no observation met.
        lost: whether a direction was too faint, or any column outlasted the rows that are kept.
    """

    length: Any
    columns: Array
    turns: vague.Turn
    unsettled: Array
    lost: Array


def head_of(form: Form, columns: Array, fixed: Row, rows: Row) -> Head:
    count, size = len(rows.y), len(columns)
    kept = min(count, max(3 * size, HEAD_ENTRIES // columns.size))

    def one_row(i: Any, unknown: vague.Unknown) -> tuple[vague.Unknown, tuple[Array, vague.Turn]]:
        later, turns = vague.advance(form, unknown.measured(), _row(rows, i).joined(fixed))
        return later, (unknown.columns, turns)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        i, unknown, stored = carry
        unknown, found = one_row(i, unknown)
        return i + 1, unknown, _with_row(stored, i, found)

    first = vague.Unknown.of(columns, jnp.ones(size))
    blank = jax.tree.map(lambda x: jnp.zeros((kept, *x.shape)), jax.eval_shape(one_row, 0, first)[1])
    length, last, (each, turns) = lax.while_loop(
        lambda c: (c[0] < kept) & c[1].columns.any(), advance, (0, first, blank)
    )
    unsettled = 1 - turns.chosen.sum((0, 1))
    lost = (last.faint | unsettled.any()) if form.flat else last.columns.any() & (kept < count)
    return Head(length, each, turns, unsettled, lost)


class Columns(NamedTuple):
    """The filter's means and errors, with a first column for the data and one more for each draw.

    Attributes:
        states, errors: row × state × column, and row × coordinate × column.
        settled, unsettled: the vague coefficients, for each coordinate's direction and for each column that is left.
    """

    states: Array
    errors: Array
    settled: Any
    unsettled: Any


def with_draws(
    form: Form, data: Columns, cov: Array, fixed: Row, rows: Row, errors: Errors, key: Array, count: int
) -> Columns:
    """Add the errors that the filter would make on simulated series. They stay bounded, as the series need not."""

    def noise(purpose: int, *shape: int) -> Array:
        return jax.random.normal(jax.random.fold_in(key, purpose), (*shape, count))

    def one_row(error: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
        own, errors, readings, coefficients, pushes = given
        row = own.joined(fixed)

        def absorb(
            error: Array, _: Support, design: Array, seen: Array, direction: Any, errors: Errors, *noise: Any
        ) -> Any:
            error = error if direction is None else error + direction[:, None] * noise[1]
            surprise = design @ error + noise[0]
            return error - gains(errors, direction, seen, form.flat)[0][:, None] * surprise, -surprise

        parts = row.design, row.seen, row.vague, errors, small.root(row.noise)[:, None] * readings, coefficients
        after, surprises = by_coordinate(absorb, error, form, parts)
        root = row.state_cov
        return row.move @ after + (root[:, None] * pushes if root.ndim == 1 else root @ pushes), (error, surprises)

    def with_root(parts: Row, stacked: bool) -> Row:
        def root(cov: Array) -> Array:
            return small.root(cov) if cov.ndim == 1 else factorize(cov).root

        return (
            parts
            if parts.state_cov is None
            else parts._replace(state_cov=(jax.vmap(root) if stacked else root)(parts.state_cov))
        )

    fixed, rows, size = with_root(fixed, False), with_root(rows, True), len(cov)
    settled, unsettled = (
        None if x is None else noise(i, *x.shape[:-1]) * (not form.flat) for i, x in enumerate(data[2:])
    )
    given = rows, errors, noise(2, *rows.y.shape), settled, noise(3, len(rows.y), size)
    drawn = Columns(*lax.scan(one_row, factorize(cov).root @ noise(4, size), given)[1], settled, unsettled)
    return jax.tree.map(lambda *both: jnp.concatenate(both, -1), data, drawn)


class _Later(NamedTuple):
    """What the rows from here on say: de Jong's r and N; and of the vague coefficients, their link to the state's
    error, their covariance and their mean."""

    score: Array
    information: Workspace
    link: Any = None
    spread: Any = None
    level: Any = None


def smooth(
    form: Form, fixed: Row, rows: Row, errors: Errors, covs: Array, columns: Columns, head: Head | None
) -> tuple[Array, ...]:
    """From the predicted covariances: the smoothed columns and covariances, and each variance beside its error's bound.

    A variance that is within its error of zero is zero in the covariance.
    """
    count, size, width = columns.states.shape

    def one_row(later: _Later, tables: tuple[Array, ...], i: Array) -> tuple[_Later, tuple[Array, ...]]:
        row, in_head = _row(rows, i).joined(fixed), head if later.link is not None else None
        information = row.back.sandwich(row.move, later.information, np.zeros((size, size)))
        later = later._replace(
            score=row.back @ later.score, information=information, link=in_head and row.back @ later.link
        )
        vague_parts = in_head and (_row(in_head.turns, i), columns.settled[i])
        parts = row.design, row.seen, _row(errors, i), columns.errors[i], vague_parts
        later = by_coordinate(lambda *given: (_undo(form, *given), None), later, form, parts, reverse=True)[0]

        state, cov, known = columns.states[i], small.stored(_row(tables[1], i)), later.information.matrix
        terms = (jnp.abs(cov) @ jnp.sqrt(jnp.abs(small.diagonal(known)))) ** 2 + small.diagonal(cov)
        state += small.looped_matmul(later.score.T, cov).T
        smoothed = cov - small.looped_matmul(small.looped_matmul(cov, known), cov)
        if in_head:
            unknown = in_head.columns[i]
            half = small.looped_matmul(unknown, later.spread) - 2 * small.looped_matmul(cov, later.link)
            terms += (jnp.abs(unknown) @ jnp.sqrt(jnp.abs(small.diagonal(later.spread)))) ** 2
            state, smoothed = state + unknown @ later.level, smoothed + small.looped_matmul(half, unknown.T)
        variances = small.diagonal(smoothed)
        uncertain = small.stored(1.0 * (variances > 8 * ROUNDING * terms))
        found = (
            state,
            (smoothed + smoothed.T) / 2 * uncertain * uncertain[:, None],
            jnp.stack([variances, ROUNDING * terms]),
        )
        return later, _with_row(tables, i, found)

    def back(later: _Later, tables: tuple[Array, ...], first: Any, last: Any) -> tuple[_Later, tuple[Array, ...]]:
        return lax.fori_loop(
            0, last - first, lambda j, carry: one_row(carry[0], carry[1], last - 1 - j), (later, tables)
        )

    later = _Later(jnp.zeros((size, width)), Workspace.of(jnp.zeros((size, size)), rows.joined(fixed).back.margin))
    later, tables = back(
        later,
        (jnp.zeros_like(columns.states), covs, jnp.zeros((count, 2, size))),
        0 if head is None else head.length,
        count,
    )
    if head is None:
        return tables
    left = head.unsettled
    later = later._replace(
        link=jnp.zeros((size, len(left))), spread=jnp.diag(left), level=left[:, None] * columns.unsettled
    )
    return back(later, tables, 0, head.length)[1]


def _undo(
    form: Form, later: _Later, _: Support, design: Array, seen: Array, errors: Errors, error: Array, settling: Any
) -> _Later:
    """Take one more coordinate, the last of those before, into what is known."""
    turn = settling and settling[0]
    (gain, rest), (counts, variance) = (
        recursion.gains(errors, turn and turn.direction, seen, form.flat),
        errors.weights(seen, form.flat),
    )
    pulled = later.information.combined(gain, None)
    half = design * (counts / variance + gain @ pulled) / 2 - pulled
    score = later.score + design[:, None] * (counts / variance * error - gain @ later.score)
    earlier = later._replace(score=score, information=later.information.plus((design, half), (half, design)))
    if turn is None:
        return earlier
    reach, pulled = errors.reach / variance, later.information.combined(rest, None)
    own_link = pulled + design * (reach - gain @ pulled)
    own_spread = turn.reflected(-rest @ later.link) + turn.unit * (errors.variance / variance - rest @ pulled) / 2
    own_level = settling[1] + reach * error + rest @ later.score
    link = turn.reflected(later.link - design[:, None] * (gain @ later.link))
    spread = turn.reflected(turn.reflected(later.spread).T)
    return earlier._replace(
        link=link + own_link[:, None] * turn.unit,
        spread=spread + own_spread[:, None] * turn.unit + turn.unit[:, None] * own_spread,
        level=turn.reflected(later.level.T).T + turn.unit[:, None] * own_level,
    )


def _row(stacked: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), stacked)


def _with_row(tables: Any, index: Any, rows: Any) -> Any:
    """``.at[index].set`` would read the old row too."""
    return jax.tree.map(lambda table, row: lax.dynamic_update_index_in_dim(table, row, index, 0), tables, rows)
