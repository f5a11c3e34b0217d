"""Newton's method by finite differences, with the objective compiled at one place only."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.engine.start import Start
from statespace.inference.optimize.minimize import STRIDE, Curvature, Minimum, Objective, decompose, judge
from statespace.numerics.trees import choose

FEW_PARAMETERS = 8
"""Up to this many, differences cost less than compiling derivatives does."""

SPACING = 0.01
"""Of the stencil, in standard errors; in a logarithm or a logit it is at most this outright."""

EDGE = 1e-4
"""Added to the curvature in a logarithm or a logit, where at the edge of a support there is only rounding."""


class _Search(NamedTuple):
    best: Curvature
    spacing: Array
    step: Array
    iterations: Array
    stop: Array


def minimize(objective: Objective, start: Start, bounded: np.ndarray, max_iterations: Any, tolerance: float) -> Minimum:
    """As ``minimize.minimize``. A step that goes uphill costs one evaluation, and is tried again shorter."""
    size = len(start.position)
    eye, pairs = np.eye(size), np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
    offsets = np.vstack([np.zeros(size), eye, -eye, eye[pairs[0]] + eye[pairs[1]]])

    def turn(now: _Search) -> _Search:
        position, h = now.best.position + now.step, now.spacing
        ceiling = now.best.value + 1e-13 * jnp.abs(now.best.value)
        _, values = lax.while_loop(
            lambda c: (c[0] == 0) | ((c[0] < len(offsets)) & (c[1][0] <= ceiling)),
            lambda c: (c[0] + 1, c[1].at[c[0]].set(objective(position + h * jnp.asarray(offsets)[c[0]]))),
            (0, jnp.full(len(offsets), jnp.nan)),
        )
        above, below, both = jnp.split(values[1:] - values[0], [size, 2 * size])
        mixed = jnp.zeros((size, size)).at[*pairs].set(both - above[pairs[0]] - above[pairs[1]])
        hessian = (mixed + mixed.T + jnp.diag(above + below)) / (h * h[:, None])
        at = decompose(position, values[0], (above - below) / (2 * h), hessian + EDGE * np.diag(bounded), start.scale)
        spacing = SPACING / jnp.sqrt(
            jnp.maximum(jnp.abs(jnp.diagonal(hessian)), 1 / jnp.where(bounded, 1, start.scale) ** 2)
        )
        settled = (jnp.abs(jnp.log(spacing / h)) < 3).all() & (at.gain < tolerance)
        onward = _Search(at, spacing, _bounded_step(at, bounded), now.iterations + 1, settled)
        shorter = now.step / 3
        retry = now._replace(step=shorter, iterations=now.iterations + 1, stop=(jnp.abs(shorter) <= 1e-3 * h).all())
        return choose(jnp.isfinite(values).all(), onward, retry)

    zeros, unknown = jnp.zeros(size), jnp.full((), jnp.inf)
    blank = Curvature(start.position, unknown, zeros + unknown, jnp.eye(size), unknown, unknown)
    first = _Search(blank, 1e-3 * start.scale, zeros, jnp.zeros((), int), jnp.asarray(False))
    last = lax.while_loop(lambda now: ~now.stop & (now.iterations < max_iterations), turn, first)
    return Minimum(last.best, judge(last.best, start, tolerance), last.iterations, jnp.asarray(SPACING))


def _bounded_step(at: Curvature, bounded: np.ndarray) -> Array:
    """Newton's step, cut short along each principal axis, so that one flat direction does not hold back the rest."""
    along = -at.whitener * (at.gradient @ at.whitener)
    reach = jnp.max(jnp.abs(along) * bounded[:, None], axis=0)
    return along @ jnp.minimum(1.0, STRIDE / reach)
