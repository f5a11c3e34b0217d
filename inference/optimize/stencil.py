"""Newton's method by finite differences, with the objective compiled at one place only."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from statespace.core.engine.start import Start
from statespace.inference.optimize.minimize import STRIDE, Minimum, judge
from statespace.inference.optimize.objective import Curvature, Objective, Traced, decompose

FEW_PARAMETERS = 8
"""Up to this many, differences cost less than compiling derivatives does."""

SPACING = 0.01
"""Of the stencil, in standard errors; in a logarithm or a logit it is at most this outright."""

EDGE = 1e-4
"""Added to the curvature in a logarithm or a logit, where at the edge of a support there is only rounding."""


class _Search(NamedTuple):
    best: Curvature
    spacing: Any
    step: Any
    iterations: Any
    stop: Any


def minimize_by_differences(
    objective: Callable[[Any], Any], start: Start, bounded: np.ndarray, max_iterations: Any, tolerance: float
) -> Minimum:
    """Minimise a function of a few numbers inside compiled code, by Newton's method with no derivatives.

    Args:
        objective: on the scale of a negative log likelihood.
        bounded: for each coordinate, whether it is a logarithm or the like, in which steps are kept short.
        tolerance: the search ends when a step would gain less than this.

    Returns:
        A record with ``at.position``, ``at.value``, ``status`` and ``iterations``.
    """
    return minimize(Traced(objective), start, bounded, max_iterations, tolerance)


def minimize(objective: Objective, start: Start, bounded: np.ndarray, max_iterations: Any, tolerance: float) -> Minimum:
    """As ``minimize.minimize``. A step that goes uphill costs one evaluation, and is tried again shorter."""
    driver, xp, size = objective.driver, objective.driver.xp, len(start.position)
    eye, pairs = np.eye(size), np.triu_indices(size, 1)
    offsets = np.vstack([np.zeros(size), eye, -eye, eye[pairs[0]] + eye[pairs[1]]])
    corners = np.zeros((size, size), int)
    corners[pairs] = corners[pairs[::-1]] = 1 + 2 * size + np.arange(len(pairs[0]))

    def turn(now: _Search) -> _Search:
        position, h = now.best.position + now.step, now.spacing
        values = objective.values_if_below(position + h * offsets, now.best.value + 1e-13 * xp.abs(now.best.value))
        rises = values - values[0]
        above, below = rises[1 : 1 + size], rises[1 + size : 1 + 2 * size]
        hessian = xp.where(eye > 0, above + below, rises[corners] - above - above[:, None]) / (h * h[:, None])
        at = decompose(xp, position, values[0], (above - below) / (2 * h), hessian + EDGE * eye * bounded, start.scale)
        least = 1 / xp.where(bounded, 1, start.scale) ** 2
        spacing = SPACING / xp.sqrt(xp.maximum(xp.abs(xp.diagonal(hessian)), least))
        settled = (xp.abs(xp.log(spacing / h)) < 3).all() & (at.gain < tolerance)
        onward = _Search(at, spacing, _bounded_step(xp, at, bounded), now.iterations + 1, settled)
        shorter = now.step / 3
        retry = now._replace(step=shorter, iterations=now.iterations + 1, stop=(xp.abs(shorter) <= 1e-3 * h).all())
        return driver.choose(xp.isfinite(values).all(), onward, retry)

    zeros, unknown = xp.zeros(size), xp.full((), xp.inf)
    blank = Curvature(start.position, unknown, zeros + unknown, xp.eye(size), unknown, unknown)
    first = _Search(blank, 1e-3 * start.scale, zeros, xp.zeros((), int), xp.asarray(False))
    last = driver.while_loop(lambda now: ~now.stop & (now.iterations < max_iterations), turn, first)
    return Minimum(last.best, judge(xp, last.best, start, tolerance), last.iterations, xp.asarray(SPACING))


def _bounded_step(xp: Any, at: Curvature, bounded: np.ndarray) -> Any:
    """Newton's step, cut short along each principal axis, so that one flat direction does not hold back the rest."""
    along = -at.whitener * (at.gradient @ at.whitener)
    reach = (xp.abs(along) * bounded[:, None]).max(0)
    return along @ xp.minimum(1.0, STRIDE / reach)
