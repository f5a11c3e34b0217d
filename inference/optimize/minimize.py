"""Minimisation that does not depend on the parameters' units, and that checks its own answer.

Each round takes the Hessian, and then runs L-BFGS in the coordinates in which that Hessian is the identity.
The last Hessian proves that the point is a minimum, and gives the standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.numerics import small
from statespace.numerics.trees import choose

Objective = Callable[[Array], Array]

ROUND = 30
"""The most L-BFGS steps between Hessians."""

STRIDE = 2.0
"""The longest step in a logarithm or a logit. A longer one can land on the plateau at the edge of a support."""

FLAT = 1e-9
"""A direction with less than this share of the coordinates' own curvature is not determined by the data."""


class Curvature(NamedTuple):
    """A function at a point. ``whitener @ whitener.T`` inverts its Hessian, with every eigenvalue made positive."""

    position: Array
    value: Array
    gradient: Array
    whitener: Array
    least_curvature: Array
    log_det_hessian: Array

    @property
    def gain(self) -> Array:
        """How much lower a Newton step expects to get."""
        return jnp.sum(small.matvec(self.whitener.T, self.gradient) ** 2) / 2


class Minimum(NamedTuple):
    """``resolution`` is how far from zero the least curvature could be, if the point lay beside a level ridge."""

    at: Curvature
    status: Array
    iterations: Array
    resolution: Array


def minimize(objective: Objective, start: Start, bounded: np.ndarray, max_iterations: Any, tolerance: float) -> Minimum:
    """Descend from the start until a Newton step would gain less than ``tolerance``."""
    value_and_grad = jax.jit(jax.value_and_grad(objective))

    def one_round(carry: tuple[Array, Curvature, Array, Array]) -> tuple[Array, Curvature, Array, Array]:
        position, _, iterations, _ = carry
        at = _curvature(value_and_grad, position, start.scale)
        saddle = at.least_curvature < -1e-6
        done = ~((at.gain >= tolerance) | saddle) | (iterations >= max_iterations)
        budget = jnp.where(done, 0, jnp.minimum(ROUND, max_iterations - iterations))
        position, steps, _ = _descend(value_and_grad, at, bounded, budget, tolerance / 1000)
        return position, at, iterations + steps, done | (position == at.position).all()

    zero, size = jnp.zeros(()), len(start.position)
    blank = Curvature(start.position, zero, jnp.zeros(size), jnp.eye(size), zero, zero)
    carry = start.position, blank, jnp.zeros((), int), jnp.asarray(False)
    _, at, iterations, _ = lax.while_loop(lambda carry: ~carry[-1], one_round, carry)
    status = judge(at, start, tolerance)
    status = jnp.where((status == Status.NO_START) | jnp.isfinite(at.gradient).all(), status, Status.NO_GRADIENT)
    return Minimum(at, status, iterations, jnp.sqrt(2 * at.gain))


def scout(objective: Objective, start: Start, bounded: np.ndarray, shrink: float) -> Start:
    """Some rough L-BFGS steps with no Hessian, in units of the start's scale times ``shrink``."""
    value_and_grad, zero = jax.jit(jax.value_and_grad(objective)), jnp.zeros(())
    value, gradient = value_and_grad(start.position)
    at = Curvature(start.position, value, gradient, jnp.diag(shrink * start.scale), zero, zero)
    position, _, value = _descend(value_and_grad, at, bounded, jnp.asarray(ROUND), 3e-3)
    return Start(position, start.scale, jnp.where(jnp.isfinite(gradient).all(), -value, jnp.nan))


def judge(at: Curvature, start: Start, tolerance: float) -> Array:
    return jnp.select(
        [
            ~jnp.isfinite(start.log_density),
            ~(at.gain < tolerance) | (at.least_curvature < -1e-3),
            at.least_curvature < FLAT,
        ],
        [Status.NO_START, Status.NOT_CONVERGED, Status.FLAT],
        Status.OK,
    )


def _curvature(value_and_grad: Callable[..., Any], position: Array, fallback_scale: Array) -> Curvature:
    def column(direction: Array) -> tuple[Array, Array, Array]:
        (value, gradient), (_, curvature) = jax.jvp(value_and_grad, (position,), (direction,))
        return value, gradient, curvature

    values, gradients, hessian = lax.map(column, jnp.eye(len(position)))
    return decompose(position, values[0], gradients[0], hessian, fallback_scale)


def decompose(position: Array, value: Array, gradient: Array, hessian: Array, fallback_scale: Array) -> Curvature:
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0.0)
    diagonal = jnp.abs(jnp.diagonal(hessian))
    scale = jnp.where(diagonal > 0, diagonal**-0.5, fallback_scale)
    curvatures, axes = jnp.linalg.eigh(hessian * scale * scale[:, None])
    sizes = jnp.where(jnp.abs(curvatures) < 1e-13, 1.0, jnp.abs(curvatures))
    log_det = jnp.log(sizes).sum() - 2 * jnp.log(scale).sum()
    return Curvature(position, value, gradient, scale[:, None] * axes / jnp.sqrt(sizes), curvatures[0], log_det)


class _Descent(NamedTuple):
    """L-BFGS at the whitened point ``u``, part of the way through a line search along ``direction``."""

    u: Array
    value: Array
    direction: Array
    slope: Array
    length: Array
    memory: Any
    steps: Array
    stop: Array


def _descend(
    value_and_grad: Callable[..., Any], at: Curvature, bounded: np.ndarray, budget: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """One flat loop with one evaluation a turn, so that fits in a batch never wait for each other's line searches."""
    lbfgs = optax.scale_by_lbfgs(memory_size=min(10, 2 + 2 * len(at.position)))

    def locate(u: Array) -> Array:
        return at.position + small.matvec(at.whitener, u)

    def aim(u: Array, value: Array, gradient: Array, memory: Any, steps: Array) -> _Descent:
        gradient = small.matvec(at.whitener.T, gradient)
        uphill, memory = lbfgs.update(gradient, memory, u)
        direction = -jnp.where((steps > 0) & (jnp.sum(uphill * gradient) > 0), uphill, gradient)
        slope = jnp.sum(direction * gradient)
        reach = jnp.max(jnp.abs(small.matvec(at.whitener, direction)) * bounded)
        stop = (steps >= budget) | ((steps > 0) & ~(-slope / 2 > tolerance))
        return _Descent(u, value, direction, slope, jnp.minimum(1.0, STRIDE / reach), memory, steps, stop)

    def turn(now: _Descent) -> _Descent:
        u = now.u + now.length * now.direction
        value, gradient = value_and_grad(locate(u))
        rounding = 1e-14 * jnp.abs(now.value)
        lower = value <= now.value + 1e-4 * now.length * now.slope + rounding
        parabola = -now.slope * now.length / (2 * (value - now.value - now.length * now.slope))
        length = now.length * jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
        retry = now._replace(length=length, stop=~(-now.slope * length > rounding + 1e-300))
        onward = aim(u, value, gradient, now.memory, now.steps + 1)
        good = lower & jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return choose(good, onward, retry)

    origin = jnp.zeros_like(at.position)
    first = aim(origin, at.value, at.gradient, lbfgs.init(origin), jnp.zeros((), int))
    last = lax.while_loop(lambda now: ~now.stop, turn, first)
    return jnp.where(last.steps > 0, locate(last.u), at.position), last.steps, last.value
