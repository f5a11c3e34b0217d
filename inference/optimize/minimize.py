"""Minimisation that does not depend on the parameters' units, and that checks its own answer.

Each round takes the Hessian, and then runs BFGS in the coordinates in which that Hessian is the identity.
The last Hessian proves that the point is a minimum, and gives the standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.inference.optimize import stencil
from statespace.inference.optimize.objective import Curvature, Objective, Traced
from statespace.numerics import small

ROUND = 30
"""The most BFGS steps between Hessians, unless there are more parameters."""

STRIDE = 2.0
"""The longest step in a logarithm or a logit. A longer one can land on the plateau at the edge of a support."""

FLAT = 1e-9
"""A direction with less than this share of the coordinates' own curvature is not determined by the data."""


class Minimum(NamedTuple):
    """``resolution`` is how far from zero the least curvature could be, if the point lay beside a level ridge."""

    at: Curvature
    status: Any
    iterations: Any
    resolution: Any


class _Round(NamedTuple):
    """``position`` is to be tried next, and ``spacing`` is that of the differences there."""

    position: Any
    best: Curvature
    spacing: Any
    iterations: Any
    done: Any


def minimize(
    objective: Objective,
    start: Start,
    bounded: np.ndarray,
    max_iterations: Any,
    tolerance: float,
    differences: bool = False,
) -> Minimum:
    """Descend from the start until a Newton step would gain less than ``tolerance``.

    With ``differences`` no gradient is asked for. A round then ends in one Newton step, which is tried again shorter if
    it goes uphill.
    """
    driver, xp, size = objective.driver, objective.driver.xp, len(start.position)

    def by_gradient(now: _Round) -> _Round:
        at = objective.curvature(now.position, start.scale)
        done = ~((at.gain >= tolerance) | (at.least_curvature < -1e-6)) | (now.iterations >= max_iterations)
        budget = xp.where(done, 0, xp.minimum(max(ROUND, size), max_iterations - now.iterations))
        position, steps, _ = descend(objective, at, bounded, budget, tolerance / 1000)
        return _Round(
            position, at, now.spacing, now.iterations + steps, done | (steps == 0) | (position == at.position).all()
        )

    def by_differences(now: _Round) -> _Round:
        at, spacing = stencil.curvature(objective, now.position, now.spacing, now.best.value, start.scale, bounded)
        iterations, shorter = now.iterations + 1, (now.position - now.best.position) / 3
        settled = (xp.abs(xp.log(spacing / now.spacing)) < 3).all() & (at.gain < tolerance)
        onward = _Round(at.position + _newton_step(xp, at, bounded), at, spacing, iterations, settled)
        stuck = (xp.abs(shorter) <= 1e-3 * now.spacing).all()
        retry = _Round(now.best.position + shorter, now.best, now.spacing, iterations, stuck)
        now = driver.choose(xp.isfinite(at.value), onward, retry)
        return now._replace(done=now.done | (iterations >= max_iterations))

    unknown = xp.full((), xp.inf)
    blank = Curvature(start.position, unknown, xp.full(size, xp.inf), xp.eye(size), unknown, unknown)
    first = _Round(start.position, blank, 1e-3 * start.scale, xp.zeros((), int), xp.asarray(False))
    last = driver.while_loop(lambda now: ~now.done, by_differences if differences else by_gradient, first)
    at, status = last.best, _judge(xp, last.best, start, tolerance)
    if differences:
        return Minimum(at, status, last.iterations, xp.asarray(stencil.SPACING))
    status = xp.where((status == Status.NO_START) | xp.isfinite(at.gradient).all(), status, Status.NO_GRADIENT)
    return Minimum(at, status, last.iterations, xp.sqrt(2 * at.gain))


def minimize_by_differences(
    objective: Callable[[Any], Any], start: Start, bounded: np.ndarray, max_iterations: Any, tolerance: float
) -> Minimum:
    """Minimise a function of a few numbers inside compiled code, by Newton's method with no derivatives.

    Args:
        objective: takes a vector, and returns a number on the scale of a negative log likelihood.
        start: the position to begin at, and a rough scale for each coordinate.
        bounded: for each coordinate, whether it is a logarithm or the like, in which steps are kept short.
        max_iterations: the most steps.
        tolerance: the search ends when a step would gain less than this.

    Returns:
        A record with ``at.position``, ``at.value``, ``status`` and ``iterations``.
    """
    return minimize(Traced(objective), start, bounded, max_iterations, tolerance, differences=True)


def scout(objective: Objective, start: Start, bounded: np.ndarray, shrink: float) -> Start:
    """Some rough BFGS steps with no Hessian, in units of the start's scale times ``shrink``."""
    xp = objective.driver.xp
    value, gradient = objective.value_and_gradient(start.position)
    at = Curvature(start.position, value, gradient, xp.diag(shrink * start.scale), xp.zeros(()), xp.zeros(()))
    position, _, value = descend(objective, at, bounded, xp.asarray(ROUND), 3e-3)
    return Start(position, start.scale, xp.where(xp.isfinite(gradient).all(), -value, xp.nan))


def _newton_step(xp: Any, at: Curvature, bounded: np.ndarray) -> Any:
    """It is cut short along each principal axis, so that one flat direction does not hold back the rest."""
    along = -at.whitener * (at.gradient @ at.whitener)
    reach = (xp.abs(along) * bounded[:, None]).max(0)
    return along @ xp.minimum(1.0, STRIDE / reach)


def _judge(xp: Any, at: Curvature, start: Start, tolerance: float) -> Any:
    status = xp.where(at.least_curvature < FLAT, Status.FLAT, Status.OK)
    status = xp.where(~(at.gain < tolerance) | (at.least_curvature < -1e-3), Status.NOT_CONVERGED, status)
    return xp.where(xp.isfinite(start.log_density), status, Status.NO_START)


class _Descent(NamedTuple):
    """BFGS at the whitened point ``u``, part of the way through a line search along ``direction``.

    Attributes:
        inverse: of the Hessian, as the steps so far suggest it.
    """

    u: Any
    value: Any
    gradient: Any
    inverse: Any
    direction: Any
    slope: Any
    length: Any
    steps: Any
    stop: Any


def descend(objective: Objective, at: Curvature, bounded: np.ndarray, budget: Any, tolerance: float) -> tuple[Any, ...]:
    """One flat loop with one evaluation a turn, so that fits in a batch never wait for each other's line searches."""
    driver, xp = objective.driver, objective.driver.xp

    def locate(u: Any) -> Any:
        return at.position + small.matvec(at.whitener, u)

    def aim(u: Any, value: Any, gradient: Any, inverse: Any, steps: Any) -> _Descent:
        uphill = small.matvec(inverse, gradient)
        direction = -xp.where((uphill * gradient).sum() > 0, uphill, gradient)
        slope = (direction * gradient).sum()
        reach = (xp.abs(small.matvec(at.whitener, direction)) * bounded).max()
        stop = (steps >= budget) | ((steps > 0) & ~(-slope / 2 > tolerance))
        return _Descent(u, value, gradient, inverse, direction, slope, xp.minimum(1.0, STRIDE / reach), steps, stop)

    def turn(now: _Descent) -> _Descent:
        step = now.length * now.direction
        value, gradient = objective.value_and_gradient(locate(now.u + step))
        gradient = small.matvec(at.whitener.T, gradient)
        rounding = 1e-14 * xp.abs(now.value)
        lower = value <= now.value + 1e-4 * now.length * now.slope + rounding
        parabola = -now.slope * now.length / (2 * (value - now.value - now.length * now.slope))
        length = now.length * xp.where(parabola > 0.1, xp.minimum(parabola, 0.5), 0.1)
        retry = now._replace(length=length, stop=~(-now.slope * length > rounding + 1e-300))
        inverse = _updated(xp, now.inverse, step, gradient - now.gradient, now.steps == 0)
        onward = aim(now.u + step, value, gradient, inverse, now.steps + 1)
        return driver.choose(lower & xp.isfinite(value) & xp.isfinite(gradient).all(), onward, retry)

    origin, gradient = xp.zeros_like(at.position), small.matvec(at.whitener.T, at.gradient)
    first = aim(origin, at.value, gradient, xp.eye(len(origin)), xp.zeros((), int))
    last = driver.while_loop(lambda now: ~now.stop, turn, first)
    return xp.where(last.steps > 0, locate(last.u), at.position), last.steps, last.value


def _updated(xp: Any, inverse: Any, step: Any, change: Any, first: Any) -> Any:
    """The BFGS update, after scaling the first guess. Where the function is concave, the next step is made longer."""
    image, curvature = small.matvec(inverse, change), (step * change).sum()
    expected = (change * image).sum()
    scale = xp.where(first, curvature / expected, 1.0)
    half = ((1 + scale * expected / curvature) * step / 2 - scale * image)[:, None] * (step / curvature)
    return xp.where(curvature > 1e-12 * expected, scale * inverse + half + half.T, 2 * inverse)
