"""The minimum of a small smooth function, by damped Newton steps, with derivatives that pass through it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.numerics import small
from statespace.numerics.trees import choose

Objective = Callable[[Array], Array]


class Expansion(NamedTuple):
    """A function to second order at a point."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array


def expand(objective: Objective, point: Array) -> Expansion:
    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return Expansion(point, value, slope, hessian)


class _Search(NamedTuple):
    best: Expansion
    trial: Array
    damping: Array
    gain: Array
    iteration: Array


def minimize(objective: Objective, start: Array, max_iterations: int, tolerance: float) -> tuple[Array, Array]:
    """The minimiser, and whether it was reached. Its derivatives come from the implicit function theorem.

    The damping is Levenberg and Marquardt's. It grows while steps go uphill or the Hessian is indefinite, and
    then dies away. The search ends when an undamped step promises less than ``tolerance``.
    """

    def advance(search: _Search) -> _Search:
        tried = expand(objective, search.trial)
        # Close to the minimum, rounding in the value exceeds the gain, and the step is taken on trust.
        better = ((tried.value <= search.best.value) | (search.gain < 1e-4)) & jnp.isfinite(tried.value)
        best = choose(better, tried, search.best)
        eased = jnp.where(search.damping > 0.05, search.damping / 10, 0.0)
        damping = jnp.where(better, eased, jnp.maximum(10 * search.damping, 0.1))
        own = small.diagonal(best.hessian)
        ridge = damping * jnp.maximum(jnp.abs(own), 1.0) + (damping > 0) * (jnp.abs(own) - own)
        step = small.solve_cholesky(small.cholesky(best.hessian + jnp.diag(ridge)), best.gradient)
        gain = jnp.where(damping == 0, small.total(step * best.gradient), jnp.inf)
        return _Search(best, best.point - step, damping, gain, search.iteration + 1)

    def solve(_: Objective, start: Array) -> tuple[Array, Array]:
        unknown = jnp.full((), jnp.inf)
        nothing = Expansion(start, unknown, jnp.full_like(start, jnp.nan), jnp.eye(len(start)))
        search = lax.while_loop(
            lambda search: ~(search.gain < tolerance) & (search.iteration < max_iterations),
            advance,
            _Search(nothing, start, jnp.zeros(()), unknown, jnp.zeros((), int)),
        )
        reached = search.gain < tolerance
        return jnp.where(reached, search.trial, search.best.point), reached.astype(float)

    def solve_tangent(linear: Objective, right: Array) -> Array:
        return small.solve_cholesky(small.cholesky(jax.jacfwd(linear)(start)), right)

    minimizer, reached = lax.custom_root(jax.grad(objective), start, solve, solve_tangent, has_aux=True)
    return minimizer, reached > 0
