"""The Kalman likelihood from a model's structure: a banded transition, constant matrices, many readings of few states.

It works on plain covariances, and says when that has lost too many digits or the rows do not suit it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.model.base import Params
from statespace.core.model.integrator import Integrator
from statespace.core.model.structure import Structure
from statespace.core.model.system import System
from statespace.core.runtime.compiled import is_traced
from statespace.inference.filters import matrices
from statespace.inference.filters.collapse import collapsed
from statespace.inference.filters.covariance_form import MOST_CANCELLATION
from statespace.inference.filters.lifting import lifted
from statespace.inference.filters.matrices import Readings
from statespace.numerics import banded, gaussian, recursion, small, vague
from statespace.numerics.batches import any_in_batch
from statespace.numerics.derivatives import with_gradient_by_reverse
from statespace.numerics.recursion import Errors, Form, Row


def suits(parts: Structure) -> bool:
    """Below these sizes the filter on factors is fast enough, and compiles sooner."""
    return parts.initial.size >= small.UNROLLED or parts.observation.size > small.UNROLLED


class Result(NamedTuple):
    """``lost`` if another filter must give the value; not ``valid`` if the first state has no distribution."""

    value: Array
    lost: Array
    valid: Array

    def or_else(self, careful: Callable[[], Array]) -> Array:
        return lax.cond(any_in_batch(self.lost & self.valid), jax.checkpoint(careful), lambda: self.value)


class Shortcut(Integrator):
    """A Kalman filter without its fallback. It gives NaN where that is needed, and minus infinity for no likelihood."""

    flat: tuple[bool, ...]
    even: bool

    def integrate(self, model: Any, data: Data, p: Params, key: Array) -> Array:
        found = log_likelihood(System(model, data, p), data, self.flat, self.even, reverse_only=True)
        return jnp.where(found.valid, jnp.where(found.lost, jnp.nan, found.value), -jnp.inf)


_shortcut = functools.cache(Shortcut)


def shortcut(data: Data, flat: tuple[bool, ...]) -> Shortcut | None:
    """``None`` if the data are known not to suit it."""
    if is_traced(data):
        return _shortcut(flat, False)
    seen = ~np.isnan(np.asarray(data.y)).reshape(len(data), -1).all(1)
    t = np.asarray(data.t)[: len(data) - np.argmax(seen[::-1])]
    gaps = np.diff(t)
    if not (gaps > 0).all():
        return None
    return _shortcut(flat, bool(len(gaps) and np.ptp(gaps) <= min(1e-15 * np.abs(t).max(), 1e-10 * gaps[0])))


def log_likelihood(
    system: System, data: Data, flat: tuple[bool, ...], even: bool = False, reverse_only: bool = False
) -> Result:
    """The likelihood, or that it is lost.

    Args:
        flat: for each coordinate of the first state, whether it has a flat prior.
        even: whether the times are.
        reverse_only: whether a first derivative is taken only in reverse mode, and only used if nothing is lost.
    """
    given, moves = matrices.decorrelated(*matrices.observations(system, data)), matrices.transitions(system, data, even)
    readings, deviance, lost = collapsed(given)
    lost |= matrices.is_indefinite(given, moves)
    start, readings, moves = lifted(matrices.first_state(system, np.array(flat), readings, moves), readings, moves)
    form, (fixed, rows) = form_of(readings, any(flat)), matrices.as_rows(readings, moves)
    if start.columns.size:
        directions, left = vague.directions(form, vague.Unknown.of(start.columns, start.units), fixed, rows)
        rows = rows._replace(vague=directions)
        if form.flat:
            scales = start.units[np.flatnonzero(flat)]
            deviance -= 2 * jnp.log(scales).sum()
            lost |= left.faint | ((left.settled < len(scales)) & (scales != 1).any())
    recur = functools.partial(_deviance, form)
    own, failed = (recur if reverse_only else with_gradient_by_reverse(recur))(start.mean, start.cov, fixed, rows)
    value = -(deviance + own + gaussian.LOG_TWO_PI * given.seen.sum()) / 2
    lost |= failed | repeats_a_time(data, given.seen) | ~jnp.isfinite(value)
    return Result(value, lost, ~jnp.isnan(start.mean).any() & ~jnp.isnan(start.cov).any())


def form_of(readings: Readings, flat: bool) -> Form:
    pattern = readings.design.known != 0
    return Form(tuple(map(banded.support, pattern)) if len(pattern) <= small.UNROLLED else None, flat)


def repeats_a_time(data: Data, seen: Array) -> Array:
    """Whether no time passes between two rows, before the last observation."""
    index = np.arange(len(data))
    first_repeat = jnp.where(jnp.diff(data.t) > 0, len(data), index[1:]).min(initial=len(data))
    return ((seen > 0) & (index >= first_repeat)[:, None]).any()


def has_cancelled(last: Array, errors: Errors, seen: Array, flat: bool) -> Array:
    """Whether a variance is too small beside the largest terms that it has had, or the last covariance is skewed.

    No update damps rounding's asymmetric part, so under an explosive transition it grows.
    """
    counts, variances = errors.weights(seen, flat)
    sizes = jnp.abs(small.diagonal(last))
    skewed = (last - last.T) ** 2 > 1e-16 * sizes[:, None] * sizes + 1e-26 * sizes.max() ** 2
    return ~((errors.size < MOST_CANCELLATION * variances) | (counts == 0)).all() | skewed.any()


def _deviance(form: Form, mean: Array, cov: Array, fixed: Row, rows: Row) -> tuple[Array, Array]:
    value, found = recursion.deviance(form, mean, cov, fixed, rows)
    return value, has_cancelled(*lax.stop_gradient(found), rows.seen, form.flat) | ~jnp.isfinite(value)
