"""What a minimiser asks of a function, and the answers from inside compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.numerics import small
from statespace.numerics.driver import COMPILED, Driver


class Curvature(NamedTuple):
    """A function at a point. ``whitener @ whitener.T`` inverts its Hessian, with every eigenvalue made positive."""

    position: Any
    value: Any
    gradient: Any
    whitener: Any
    least_curvature: Any
    log_det_hessian: Any

    @property
    def gain(self) -> Any:
        """How much lower a Newton step expects to get."""
        return (small.matvec(self.whitener.T, self.gradient) ** 2).sum() / 2


def decompose(
    xp: Any, position: Any, value: Any, gradient: Any, hessian: Any, fallback_scale: Any, error: Any = 0.0
) -> Curvature:
    """A curvature within ``error`` of zero, beside that of the coordinates, counts as theirs."""
    hessian = xp.where(xp.isfinite(hessian), hessian, 0.0)
    diagonal = xp.abs(xp.diagonal(hessian))
    scale = xp.where(diagonal > 0, diagonal**-0.5, fallback_scale)
    scaled = xp.nan_to_num(hessian * scale * scale[:, None], posinf=1e300, neginf=-1e300)
    curvatures, axes = xp.linalg.eigh((scaled + scaled.T) / 2)
    sizes = xp.where(xp.abs(curvatures) < 1e-13 + error, 1.0, xp.abs(curvatures))
    log_det = xp.log(sizes).sum() - 2 * xp.log(scale).sum()
    return Curvature(position, value, gradient, scale[:, None] * axes / xp.sqrt(sizes), curvatures[0], log_det)


class Objective(Protocol):
    """A function to be minimised, and the driver of the loops that call it."""

    driver: Driver

    def values(self, points: Any) -> Any: ...

    def rough_values(self, points: Any) -> Any:
        """For choosing among them, where one that is hard to evaluate may be NaN instead."""

    def values_if_below(self, points: Any, ceiling: Any) -> Any:
        """All but the first are NaN, unless that is at most the ceiling."""

    def value_and_gradient(self, position: Any) -> tuple[Any, Any]: ...

    def curvature(self, position: Any, scale: Any) -> Curvature:
        """``scale`` stands in for a coordinate's standard error where it has no curvature."""


class Traced:
    """An objective inside compiled code, with derivatives by JAX."""

    driver = COMPILED

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self.value_and_gradient: Any = jax.jit(jax.value_and_grad(function))  # so that it is traced once

    def values(self, points: Array) -> Array:
        return lax.map(self._function, points)

    rough_values = values

    def values_if_below(self, points: Array, ceiling: Array) -> Array:
        """One loop, so that the function is compiled at one place only."""
        return lax.while_loop(
            lambda c: (c[0] == 0) | ((c[0] < len(points)) & (c[1][0] <= ceiling)),
            lambda c: (c[0] + 1, c[1].at[c[0]].set(self._function(points[c[0]]))),
            (0, jnp.full(len(points), jnp.nan)),
        )[1]

    def curvature(self, position: Array, scale: Array) -> Curvature:
        return decompose(jnp, position, *second_order(self.value_and_gradient, position), scale)


def second_order(value_and_gradient: Callable[[Array], Any], position: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian, a column at a time."""

    def column(direction: Array) -> tuple[Array, Array, Array]:
        (value, gradient), (_, curvature) = jax.jvp(value_and_gradient, (position,), (direction,))
        return value, gradient, curvature

    values, gradients, hessian = lax.map(column, jnp.eye(len(position)))
    return values[0], gradients[0], hessian
