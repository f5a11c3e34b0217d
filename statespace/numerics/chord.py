"""The minimum of a smooth function plus a quadratic, by Newton steps that keep their Hessian while it serves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics import sweep
from statespace.numerics.trees import choose

MOST_STEPS = 60
"""With one Hessian, counting those that are shortened and tried again."""


class Penalized(NamedTuple):
    """``function(x)`` plus half the squared distance from ``center``, as measured by ``precision``."""

    function: Callable[[Array], Array]
    center: Array
    precision: Array

    def penalty(self, x: Array) -> tuple[Array, Array]:
        pull = self.precision @ (x - self.center)
        return (pull * (x - self.center)).sum() / 2, pull

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        (value, slope), (penalty, pull) = jax.value_and_grad(self.function)(x), self.penalty(x)
        return value + penalty, slope + pull


class Minimum(NamedTuple):
    """A point, the value there, and the Hessian's inverse and log determinant."""

    point: Array
    value: Array
    inverse: Array
    log_det: Array


class _Walk(NamedTuple):
    """``gain`` is the squared length of the full step from ``point``, of which ``length`` is to be tried."""

    point: Array
    value: Array
    gradient: Array
    step: Array
    gain: Array
    length: Array
    tries: Array


def minimize(
    objective: Penalized, start: Array, fallback: Array, max_iterations: int, tolerance: float
) -> tuple[Minimum, Array]:
    """The minimum, and whether it was reached. Nothing can be differentiated through it.

    Args:
        fallback: a positive definite matrix that stands for the inverse of a Hessian that is not.
        max_iterations: the most Hessians.
    """

    def one_hessian(carry: tuple[Minimum, Array, Array, Array]) -> tuple[Minimum, Array, Array, Array]:
        (point, value, _, _), gradient, _, iteration = carry
        # The products of this form suit XLA better than jax.hessian's, and those with the identity are folded away.
        (hessian,) = jax.vmap(jax.vjp(jax.grad(objective.function), point)[1])(np.eye(len(point)))
        inverse, log_det = sweep.invert(hessian + objective.precision)
        convex = jnp.isfinite(log_det)
        metric = jnp.where(convex, inverse, fallback)
        step = metric @ gradient
        gain = (step * gradient).sum()
        reached = convex & (gain < tolerance)
        walk = _Walk(point, value, gradient, step, gain, 1.0 - reached, jnp.zeros((), int))
        walk = _descend(objective, metric, walk, tolerance / 1e4)
        return Minimum(walk.point - reached * step, walk.value, inverse, log_det), walk.gradient, reached, iteration + 1

    value, gradient = objective.value_and_gradient(start)
    first = Minimum(start, value, fallback, value), gradient, jnp.asarray(False), jnp.zeros((), int)
    minimum, _, reached, _ = lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < max_iterations) & jnp.isfinite(carry[0].value), one_hessian, first
    )
    return minimum, reached


def _descend(objective: Penalized, metric: Array, walk: _Walk, tolerance: float) -> _Walk:
    """Step on while each step is under half as long as the last. One that goes uphill is shortened."""

    def advance(walk: _Walk) -> _Walk:
        point = walk.point - walk.length * walk.step
        value, gradient = objective.value_and_gradient(point)
        step = metric @ gradient
        gain = (step * gradient).sum()
        # Close to the minimum, rounding in the value exceeds the gain, and the step is taken on trust.
        better = ((value <= walk.value) | (walk.gain < 1e-4)) & jnp.isfinite(value + gain)
        onward = (gain < walk.gain / 4) & (gain > tolerance)
        taken = _Walk(point, value, gradient, step, gain, onward * 1.0, walk.tries)
        walk = choose(better, taken, walk._replace(length=walk.length / 4))
        return walk._replace(tries=walk.tries + 1)

    return lax.while_loop(lambda walk: (walk.length > 0) & (walk.tries < MOST_STEPS), advance, walk)
