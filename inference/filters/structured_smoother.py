"""Smoothing and drawing paths from a model's structure, as ``structured`` gives the likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import Data
from statespace.core.engine.filter import Innovation
from statespace.core.model.system import System
from statespace.inference.filters import matrices
from statespace.inference.filters.matrices import Affine
from statespace.inference.filters.structured import form_of, has_cancelled
from statespace.numerics import gaussian, recursion, smoother
from statespace.numerics.recursion import Errors
from statespace.numerics.smoother import Columns, Head

MOST_ERROR = 1e-9
"""In a variance, as a share of it, by a bound that is as a rule many times too high."""

NEGLIGIBLE = 1e-13
"""Under exact observations a variance may be zero. Its error may then be this share of the state's usual one."""


class Smoothed(NamedTuple):
    """None of it holds if ``lost``."""

    mean: Array
    cov: Array
    innovations: Innovation
    draws: Array | None
    lost: Array


def smooth(system: System, data: Data, flat: tuple[bool, ...], even: bool, key: Array, draws: int) -> Smoothed:
    y, observation = matrices.observations(system, data)
    readings, moves = matrices.decorrelated(y, observation), matrices.transitions(system, data, even)
    start = matrices.first_state(system, np.array(flat), readings, moves)
    form, (fixed, rows), head = form_of(readings, any(flat)), matrices.as_rows(readings, moves), None
    if start.columns.size:
        head = smoother.head_of(form, jnp.sign(start.columns) if form.flat else start.columns, fixed, rows)
        rows = rows._replace(vague=_to_length(head.turns.direction, len(data)))
    last, errors, (means, covs) = recursion.run(form, start.mean, start.cov, fixed, rows, _predicted)
    innovations = _innovations(y, observation, means, covs, errors, head, form.flat)

    zeros = head and (jnp.zeros((*y.shape, 1)), jnp.zeros((start.columns.shape[1], 1)))
    columns = Columns(means[..., None], errors.error[..., None], *(zeros or (None, None)))
    if draws:
        columns = smoother.with_draws(form, columns, start.cov, fixed, rows, errors, key, draws)
    states, covs, checks = smoother.smooth(form, fixed, rows, errors, covs, columns, head)

    variances, error = checks[:, 0], checks[:, 1]
    usual = variances.max(0) + jnp.diagonal(gaussian.as_matrix(moves.cov.first))
    exact = (readings.noise.value == 0).any()
    accurate = (error <= MOST_ERROR * variances) | (exact & (error <= NEGLIGIBLE * usual))
    lost = ~accurate.all() | has_cancelled(last, errors, rows.seen, form.flat) | (head is not None and head.lost)
    lost |= matrices.is_indefinite(readings, moves)
    paths = jnp.moveaxis(states[..., :1] + states[..., 1:], -1, 0) if draws else None
    return Smoothed(states[..., 0], covs, innovations, paths, lost | ~jnp.isfinite(states).all())


def _predicted(predicted: recursion.Moments, _: recursion.Moments) -> tuple[Array, Array]:
    return predicted.mean, predicted.cov.matrix


def _innovations(
    y: Array, observation: Affine, means: Array, covs: Array, errors: Errors, head: Head | None, flat: bool
) -> Innovation:
    """``y`` is less its offset."""
    seen, design = ~jnp.isnan(y), observation.matrix.stacked(len(y))
    counts, variance = errors.weights(1.0 * seen, flat)
    terms = -(seen * gaussian.LOG_TWO_PI + jnp.log(variance) + counts * errors.error**2 / variance) / 2
    if y.shape[1] == 1:
        cov = errors.variance[..., None]
    else:
        cov = design @ covs @ design.mT + observation.cov.map(gaussian.as_matrix).value
    if head is not None:
        own = design[: len(head.columns)]
        met = own @ head.columns
        if flat:
            is_met = (met**2).sum(-1) > 1e-22 * (own**2).sum(-1) * (head.columns**2).sum((1, 2))[:, None]
            cov += _to_length(jax.vmap(gaussian.as_matrix)(jnp.where(is_met, jnp.inf, 0.0)), len(y))
        else:
            cov += _to_length(met @ met.mT, len(y))
    standardized = jnp.where(counts > 0, errors.error / jnp.sqrt(variance), jnp.nan)
    return Innovation(terms.sum(1), y - (design * means[:, None]).sum(-1), cov, standardized)


def _to_length(array: Array, length: int) -> Array:
    return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
