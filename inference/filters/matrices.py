"""A linear-Gaussian model's matrices, with what tracing shows of their zeros and of their dependence on time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.series import Data, Step, moving_rows
from statespace.core.model import distributions
from statespace.core.model.dependence import varying
from statespace.core.model.sparsity import known_values
from statespace.core.model.system import System
from statespace.inference.filters.gaussian import Conditional, differentiate
from statespace.numerics import gaussian, small
from statespace.numerics.banded import Banded, Layout
from statespace.numerics.factored import factorize
from statespace.numerics.recursion import Row

VAGUE = 1e3
"""A first state is vague if an observation would see this many times as much variance from it as from the noise."""


class Part(NamedTuple):
    """A matrix or a vector of the model.

    Attributes:
        value: stacked by row, if it ``varies``.
        known: one row's, with NaN for the entries that are not known at compile time.
    """

    value: Any
    varies: bool
    known: np.ndarray

    @property
    def first(self) -> Any:
        return self.value[0] if self.varies else self.value

    def map(self, function: Callable[[Array], Any]) -> "Part":
        return self._replace(value=(jax.vmap(function) if self.varies else function)(self.value))

    def stacked(self, count: int) -> Array:
        return self.value if self.varies else jnp.broadcast_to(self.value, (count, *self.value.shape))


class Affine(NamedTuple):
    """A normal distribution with mean ``offset + matrix @ x``. A diagonal ``cov`` is a vector."""

    offset: Part
    matrix: Part
    cov: Part


class Readings(NamedTuple):
    """The observations, less their offsets and with independent coordinates. ``y`` is zero where it is not ``seen``."""

    y: Array
    seen: Array
    design: Part
    noise: Part


class Start(NamedTuple):
    """The first state is normal, plus ``columns`` times a standard normal or a flat prior.

    Attributes:
        units: those of the states in which they count alike in an observation. A flat prior's columns are in them.
    """

    mean: Array
    cov: Array
    columns: Array
    units: Array


def transitions(system: System, data: Data, even: bool = False) -> Affine:
    """For each row, the one to the next. Where no time passes, as after the last, another stands in.

    If the times are ``even``, what depends only on their gap is computed once.
    """
    steps = data.steps()
    steps = jax.tree.map(lambda x: x[jnp.roll(moving_rows(steps.dt > 0), -1)], steps)
    steps = dataclasses.replace(steps, dt=jnp.where(steps.dt > 0, steps.dt, 1.0))
    gap = steps.dt[0]

    def transition(step: Step) -> Conditional:
        return lambda x: system.transition(x, dataclasses.replace(step, dt=gap) if even else step)

    return _affine(transition, steps, system)


def observations(system: System, data: Data) -> tuple[Array, Affine]:
    """The rows of ``y`` less their offsets, and how they are observed."""
    y, steps = jax.vmap(system.as_observed)(*data.rows())
    found = _affine(lambda step: lambda x: system.observation(x, step), steps, system)
    # A NaN offset must not pass for a missing value.
    return y - jnp.where(jnp.isnan(found.offset.value), jnp.inf, found.offset.value), found


def decorrelated(y: Array, observation: Affine) -> Readings:
    (_, design, noise), seen = observation, ~jnp.isnan(y)
    y = jnp.where(seen, y, 0.0)
    if noise.known.ndim == 2:
        both = jnp.concatenate([design.stacked(len(y)), y[..., None]], -1)
        both, variances = jax.vmap(gaussian.decorrelate)(noise.stacked(len(y)), seen, both)
        mixed = np.where((design.known != 0).any(0), np.nan, np.zeros_like(design.known))
        y, design, noise = both[..., -1], Part(both[..., :-1], True, mixed), Part(variances, True, np.diag(noise.known))
    return Readings(y, seen.astype(float), design, noise)


def first_state(system: System, flat: np.ndarray, readings: Readings, moves: Affine) -> Start:
    (mean, cov), declared = distributions.moments(system.initial()), system.structure.initial.declared
    design = lax.stop_gradient(jnp.abs(readings.design.value).reshape(-1, len(mean)).max(0))
    units = jnp.where(design > 0, 1 / design, 1.0)
    whole = gaussian.as_matrix(cov)
    if flat.any():
        return Start(mean, whole if declared else jnp.zeros_like(whole), jnp.diag(units)[:, flat], units)
    own = np.flatnonzero(~np.array(declared.stationary)) if declared else np.arange(len(mean))
    if not len(own):
        return Start(mean, whole, jnp.zeros((len(mean), 0)), units)
    disturbances = moves.cov.first if moves.cov.known.ndim == 1 else small.diagonal(moves.cov.first)
    noise = readings.design.first**2 @ disturbances + readings.noise.first
    is_vague = small.diagonal(whole)[own].max() * design.max() ** 2 > VAGUE * noise.min()
    root = np.eye(len(mean))[:, own] @ factorize(cov[own] if cov.ndim == 1 else cov[np.ix_(own, own)]).root
    inside = np.isin(np.arange(len(mean)), own)
    return Start(mean, whole * ~(is_vague & np.outer(inside, inside)), root * is_vague, units)


def is_indefinite(readings: Readings, moves: Affine) -> Array:
    """Whether any noise has no distribution. The recursion on plain covariances would not notice."""
    noisy = np.flatnonzero(np.diag(moves.cov.known) != 0) if moves.cov.known.ndim == 2 else None
    if noisy is None or not len(noisy):
        variances = moves.cov.value
    else:
        variances = moves.cov.map(lambda cov: small.ldl(lax.stop_gradient(cov[np.ix_(noisy, noisy)]))[1]).value
    return ~((variances >= 0).all() & (readings.noise.value >= 0).all())


def as_rows(seen: Readings, moves: Affine) -> tuple[Row, Row]:
    """What all rows share, and what each has of its own."""
    pattern = moves.matrix.known != 0
    forward, backward = Layout.of(pattern), Layout.of(pattern.T)
    parts = {
        "design": seen.design,
        "noise": seen.noise,
        "move": moves.matrix.map(lambda matrix: Banded.of(matrix, forward)),
        "back": moves.matrix.map(lambda matrix: Banded.of(matrix.T, backward)),
        "drift": moves.offset,
        "state_cov": moves.cov,
    }
    shared, own = ({name: x.value for name, x in parts.items() if x.varies == flag} for flag in (False, True))
    return Row(**shared), Row(y=seen.y, seen=seen.seen, **own)


def _affine(conditional: Callable[[Step], Conditional], steps: Step, system: System) -> Affine:
    origin, first = jnp.zeros(system.structure.initial.size), jax.tree.map(lambda column: column[0], steps)
    program = jax.make_jaxpr(lambda step: differentiate(conditional(step), origin))(first)
    varies, evaluate = varying(program), jax.extend.core.jaxpr_as_fun(program)
    if any(varies):
        values = jax.vmap(evaluate, out_axes=[0 if flag else None for flag in varies])(*jax.tree.leaves(steps))
    else:
        values = evaluate(*jax.tree.leaves(first))
    offset, matrix, cov = map(Part, values, varies, known_values(program))
    if cov.known.ndim == 2 and not (cov.known != 0)[~np.eye(len(cov.known), dtype=bool)].any():
        cov = cov.map(small.diagonal)._replace(known=np.diag(cov.known))
    return Affine(offset, matrix, cov)
