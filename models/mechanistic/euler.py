"""Crossing the gap between two rows in short steps."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import statespace as ss

MOST_SUBSTEPS = 10**7


def substeps(advance: Callable[[Array, Array, Array, Array], Any], x: Array, step: ss.Step, dt: float) -> ss.Simulator:
    """Make a transition from a simulator of one short step, by repeating it across the gap between two rows.

    Return the result from a model's ``transition``. It crosses ``step.dt`` in the fewest equal substeps that are no
    longer than ``dt``.

    Args:
        advance: a function ``(x, t, h, key)`` that draws the state at ``t + h`` from that at ``t``.
        x: the state at the row before, as ``transition`` is given it.
        step: the ``ss.Step`` that ``transition`` is given.
        dt: the longest substep, in units of ``t``.

    Returns:
        An ``ss.Simulator`` of the state at ``step.t``, as floats.
    """
    if isinstance(dt, Real) and not dt > 0:
        raise ss.ModelError(f"The longest substep, dt, must be positive, but is {dt!r}.")
    x = jnp.asarray(x, float)
    # Times carry rounding, which must not make twenty substeps into twenty-one.
    count = jnp.maximum(jnp.ceil(step.dt / dt * (1 - 1e-6)), 1.0)
    length, is_feasible = step.dt / count, count <= MOST_SUBSTEPS

    def draw(key: Array) -> Array:
        def one(number: Array, coordinates: tuple[Array, ...]) -> tuple[Array, ...]:
            now, own_key = step.t - step.dt + number * length, jax.random.fold_in(key, number)
            later = jnp.asarray(advance(jnp.stack(coordinates).reshape(x.shape), now, length, own_key), float)
            if later.shape != x.shape:
                raise ss.ModelError(f"A substep gave a state of shape {later.shape}, from one of shape {x.shape}.")
            return tuple(jnp.unstack(later.ravel()))

        # Each coordinate is carried apart, so that under vmap its particles lie side by side.
        last = lax.fori_loop(0, jnp.where(is_feasible, count, 0).astype(int), one, tuple(jnp.unstack(x.ravel())))
        return jnp.where(is_feasible, jnp.stack(last).reshape(x.shape), jnp.nan)

    return ss.Simulator(draw)


def euler_maruyama(
    drift: Callable[[Array, Array], Any], diffusion: Callable[[Array, Array], Any], x: Array, step: ss.Step, dt: float
) -> ss.Simulator:
    """Make a transition from a stochastic differential equation, by the Euler–Maruyama scheme.

    The equation is Itô's ``dx = drift(x, t) dt + diffusion(x, t) dW``. Return the result from a model's ``transition``.
    For a linear equation, ``linear_sde`` is exact.

    Args:
        drift: a function ``(x, t)`` that gives an array in the shape of the state.
        diffusion: a function ``(x, t)`` that gives a number, or one for each coordinate, for independent noises; or a
            matrix, state × noise.
        x: the state at the row before, as ``transition`` is given it.
        step: the ``ss.Step`` that ``transition`` is given.
        dt: the longest substep, in units of ``t``. The scheme's error is in proportion to it.

    Returns:
        An ``ss.Simulator`` of the state at ``step.t``.
    """

    def advance(x: Array, t: Array, h: Array, key: Array) -> Array:
        scale = jnp.asarray(diffusion(x, t), float)
        noise = jnp.sqrt(h) * jax.random.normal(key, scale.shape[1:] if scale.ndim == 2 else x.shape)
        return x + jnp.asarray(drift(x, t), float) * h + (scale @ noise if scale.ndim == 2 else scale * noise)

    return substeps(advance, x, step, dt)
