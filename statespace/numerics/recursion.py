"""The Kalman recursion on plain covariances and a banded transition, and its adjoint.

The adjoint is the disturbance smoother's backward pass (Koopman and Shephard, 1992). It costs about as much as the
filter whatever the number of parameters, and keeps covariances only if the transition or the design depends on them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import custom_vjp_primal_tree_values, zero_from_primal

from statespace.numerics import small
from statespace.numerics.banded import Support, Workspace, combine
from statespace.numerics.batches import any_in_batch


class Form(NamedTuple):
    """What is known of a system at compile time.

    Attributes:
        supports: of the design's rows, if they are few enough to be written out.
        flat: whether the vague part of the first state stands for a flat prior.
    """

    supports: tuple[Support, ...] | None
    flat: bool


class Row(NamedTuple):
    """An observation ``y = design @ x + noise`` with independent coordinates, and the transition to the next row.

    Attributes:
        noise: the variances.
        seen: one for a coordinate that is observed, and zero for another, whose ``y`` is then any finite number.
        vague: for each coordinate, the direction of the vague first state that it is the first to see, or zeros.
        move, back: the transition's matrix and its transpose, both ``Banded``.
        state_cov: a matrix, or a vector of variances.
    """

    design: Any = None
    noise: Any = None
    y: Any = None
    seen: Any = None
    vague: Any = None
    move: Any = None
    back: Any = None
    drift: Any = None
    state_cov: Any = None

    def joined(self, other: "Row") -> "Row":
        return Row(*(theirs if own is None else own for own, theirs in zip(self, other, strict=True)))

    def masked(self, like: "Row") -> "Row":
        """Only the parts that ``like`` has."""
        return Row(*(None if flag is None else own for own, flag in zip(self, like, strict=True)))


class Moments(NamedTuple):
    """A state's mean and covariance. The latter leaves out what is still vague.

    Attributes:
        pending: pairs of vectors whose outer products are yet to be added to ``cov``.
    """

    mean: Array
    cov: Workspace
    pending: tuple[tuple[Array, Array], ...] = ()

    def settled(self) -> "Moments":
        return Moments(self.mean, self.cov.plus(*self.pending))


class Errors(NamedTuple):
    """For each coordinate of a row, given those before it.

    Attributes:
        error: its value less its prediction.
        variance: that of the error, without what is vague.
        reach: the standard deviation that is vague.
        size: of the terms that the variance was summed from; in a series, the largest so far.
        with_state: the error's covariance with the state, without what is vague.
    """

    error: Array
    variance: Array
    reach: Array
    size: Array
    with_state: Array

    def weights(self, seen: Array, flat: bool) -> tuple[Array, Array]:
        """Whether the error counts, as under a flat prior one that meets it does not; and its whole variance."""
        counts = seen * (self.reach == 0) if flat else seen
        return counts, jnp.where(seen > 0, counts * self.variance + self.reach**2, 1.0)


def gains(errors: Errors, vague: Array | None, seen: Array, flat: bool) -> tuple[Array, Any]:
    """The Kalman gain, and the share of the vague direction that is left after it. Nothing large is subtracted."""
    counts, variance = errors.weights(seen, flat)
    precision = seen / variance
    gain = errors.with_state * (counts * precision)
    if vague is None:
        return gain, None
    rest = vague * (errors.variance * precision) - errors.with_state * (errors.reach * precision)
    return gain + vague * (errors.reach * precision), rest


def update(form: Form, state: Moments, row: Row) -> tuple[Moments, Errors]:
    """Take in a row's coordinates, one at a time."""

    def absorb(state: Moments, support: Support, design: Array, noise: Array, y: Array, seen: Array, vague: Any) -> Any:
        mean, cov = state.mean, state.cov.matrix
        with_state = state.cov.combined(design, support)
        if state.pending:
            with_state = small.stored(sum((combine(design, support, a) * b for a, b in state.pending), with_state))
        size = small.stored(combine(design**2, support, small.diagonal(cov)))
        # The term in size orders that reading of the covariance before the writing, which then needs no copy.
        variance = combine(design, support, with_state) + noise + 0 * size
        reach = jnp.zeros(()) if vague is None else combine(design, support, vague)
        errors = Errors(small.stored(y - combine(design, support, mean)), variance, reach, size, with_state)
        gain, rest = gains(errors, vague, seen, form.flat)
        work = state.cov
        if vague is not None:
            whole = lax.cond(
                any_in_batch(reach != 0), lambda: state.cov.plus((vague, rest)).whole, lambda: state.cov.whole
            )
            work = work._replace(whole=whole)
        after = Moments(mean + gain * errors.error, work, (*state.pending, (with_state, -gain)))
        return after.settled() if form.supports is None else after, errors

    return by_coordinate(absorb, state, form, row[:5])


def predict(state: Moments, row: Row) -> Moments:
    noise = row.state_cov if row.state_cov.ndim == 2 else row.state_cov * np.eye(len(state.mean))
    return Moments(row.move @ state.mean + row.drift, row.move.sandwich(row.back, state.cov, noise, state.pending))


def by_coordinate(step: Callable[..., Any], carry: Any, form: Form, parts: Any, reverse: bool = False) -> Any:
    """A scan over a row's coordinates, which is written out if their supports are given."""
    if form.supports is None:
        return lax.scan(lambda carry, own: step(carry, None, *own), carry, parts, reverse=reverse)
    results = {}
    for j in sorted(range(len(form.supports)), reverse=reverse):
        carry, results[j] = step(carry, form.supports[j], *jax.tree.map(lambda x, j=j: x[j], parts))
    return carry, jax.tree.map(lambda *x: jnp.stack(x), *(results[j] for j in sorted(results)))


def run(form: Form, mean: Array, cov: Array, fixed: Row, rows: Row, keep: Any = None) -> tuple[Array, Errors, Any]:
    """The last covariance, the errors, and ``keep(predicted, filtered)``. ``fixed`` has what all rows share."""

    def one_row(carry: tuple[Moments, Array], own: Row) -> tuple[tuple[Moments, Array], Any]:
        row = own.joined(fixed)
        filtered, errors = update(form, carry[0], row)
        errors = errors._replace(size=jnp.maximum(carry[1], errors.size * row.seen))
        return (predict(filtered, row), errors.size), (errors, keep and keep(carry[0], filtered))

    first = Moments(mean, Workspace.of(cov, rows.joined(fixed).move.margin))
    (last, _), (errors, kept) = lax.scan(one_row, (first, jnp.zeros(rows.y.shape[1])), rows)
    return last.cov.matrix, errors, kept


def deviance_of(errors: Errors, seen: Array, flat: bool) -> Array:
    """Minus twice the log likelihood, without its constant."""
    counts, variance = errors.weights(seen, flat)
    return (jnp.log(variance) + counts * errors.error**2 / variance).ravel() @ np.ones(variance.size)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def deviance(form: Form, mean: Array, cov: Array, fixed: Row, rows: Row) -> tuple[Array, tuple[Array, Errors]]:
    """Also gives the last covariance and the errors, through which nothing is differentiated."""
    last, errors, _ = run(form, mean, cov, fixed, rows)
    return deviance_of(errors, rows.seen, form.flat), (last, errors)


@jax.tree_util.register_static
class _Wanted(frozenset[str]):
    """The parts of a row that depend on the parameters."""


def _remember(form: Form, *given: Any) -> tuple[Any, Any]:
    parts = given[2].joined(given[3])._asdict()
    leaves = functools.partial(jax.tree.leaves, is_leaf=lambda x: hasattr(x, "perturbed"))
    wanted = _Wanted(name for name, part in parts.items() if any(x.perturbed for x in leaves(part)))
    mean, cov, fixed, rows = custom_vjp_primal_tree_values(given)
    keep = (lambda _, filtered: (filtered.mean, filtered.settled().cov.whole)) if wanted & {"move", "design"} else None
    last, errors, kept = run(form, mean, cov, fixed, rows, keep)
    return (deviance_of(errors, rows.seen, form.flat), (last, errors)), (wanted, fixed, rows, errors, kept)


def _backward(form: Form, remembered: Any, slopes: Any) -> tuple[Array, Array, Row, Row]:
    wanted, fixed, rows, errors, kept = remembered
    asked, size = Row(**dict.fromkeys(wanted - {"seen", "back"}, True)), errors.with_state.shape[-1]

    def one_row(carry: tuple[Moments, Row], given: Any) -> tuple[tuple[Moments, Row], Row]:
        (later, totals), (own, errors, kept, has_earlier) = carry, given
        filtered = kept and Moments(kept[0], Workspace(kept[1], kept[1]))
        earlier, by_row = _retreat(form, later, own.joined(fixed), errors, filtered)
        by_row = by_row._replace(state_cov=has_earlier * by_row.state_cov).masked(asked)
        return (earlier, jax.tree.map(jnp.add, totals, by_row.masked(fixed))), by_row.masked(rows)

    end = Moments(jnp.zeros(size), Workspace.of(jnp.zeros((size, size)), rows.joined(fixed).back.margin))
    totals = jax.tree.map(jnp.zeros_like, fixed.masked(asked))
    given = rows, errors, kept, jnp.minimum(jnp.arange(len(rows.y)), 1.0)
    (first, totals), each = lax.scan(one_row, (end, totals), given, reverse=True)
    each = each if each.state_cov is None else each._replace(state_cov=jnp.roll(each.state_cov, -1, 0))
    mean, cov, totals, each = jax.tree.map(lambda x: slopes[0] * x, (first.mean, first.cov.matrix, totals, each))
    nothing = functools.partial(jax.tree.map, functools.partial(zero_from_primal, symbolic_zeros=True))
    return mean, cov, totals.joined(nothing(fixed)), each.joined(nothing(rows))


deviance.defvjp(_remember, _backward, symbolic_zeros=True)


def _retreat(form: Form, later: Moments, row: Row, errors: Errors, filtered: Moments | None) -> tuple[Moments, Row]:
    """From the slopes of the deviance in the next row's moments, those in this row's moments and in its parts.

    That in ``state_cov`` is the earlier row's: to read it before the covariance is overwritten would cost a copy.
    """
    by_cov, by_move = row.back.sandwich(row.move, later.cov, np.zeros(later.cov.matrix.shape)), None
    if filtered is not None:
        through_cov = row.move.sampled(Workspace(by_cov.half, by_cov.half), filtered.cov)
        by_move = jax.tree.map(lambda a, b: 2 * a + b, through_cov, row.move.outer(later.mean, filtered.mean))

    def undo(carry: Any, support: Support, design: Array, seen: Array, vague: Any, errors: Errors) -> tuple[Any, Any]:
        (by_mean, by_cov, _), after = carry
        (gain, rest), pull = jax.vjp(lambda errors, vague: gains(errors, vague, seen, form.flat), errors, vague)
        # The gains are linear in the two vectors, so two products with the slopes give all four.
        on_state, on_vague = jax.tree.map(lambda x: by_cov.combined(x, None), (errors.with_state, vague))
        on_gain, on_rest = gains(errors._replace(with_state=on_state), on_vague, seen, form.flat)
        by_errors, by_vague = pull((by_mean * errors.error - on_state, on_vague))

        counts, variance = errors.weights(seen, form.flat)
        weighted = counts * errors.error / variance
        by_whole = seen / variance - weighted**2
        by_error, by_variance = 2 * weighted + gain @ by_mean, by_errors.variance + counts * by_whole
        by_with_state = by_errors.with_state - on_gain + by_variance * design
        by_reach, by_design, before = by_errors.reach + 2 * errors.reach * by_whole, None, None
        if vague is not None:
            by_vague = by_vague + on_rest + by_reach * design
        if after is not None:
            cov = after.cov.plus((errors.with_state, gain), *[] if vague is None else [(vague, -rest)])
            before = Moments(after.mean - gain * errors.error, cov)
            by_design = by_variance * errors.with_state + cov.combined(by_with_state, None) - by_error * before.mean
            by_design = by_design if vague is None else by_design + by_reach * vague
        by_cov = by_cov.plus((design, by_with_state / 2), (by_with_state / 2, design))
        return (Moments(by_mean - by_error * design, by_cov), before), (
            by_design,
            by_variance,
            by_error,
            None,
            by_vague,
        )

    end = Moments(row.back @ later.mean, by_cov), filtered
    (earlier, _), by_observation = by_coordinate(undo, end, form, (row.design, row.seen, row.vague, errors), True)
    by_noise = earlier.cov.matrix if row.state_cov.ndim == 2 else small.diagonal(earlier.cov.matrix)
    return earlier, Row(*by_observation)._replace(move=by_move, drift=later.mean, state_cov=by_noise)
