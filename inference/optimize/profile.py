"""Profile-likelihood intervals: where the likelihood, at its best in all else, has fallen by a χ² quantile.

A quantity may be any function of the position. It is held near a trial value by a steep quadratic penalty while BFGS
climbs, and wherever that ends is exactly a point of its profile. Each end is bracketed by such points, and then found
by false position.
"""

import dataclasses
import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from statespace.core.engine.base import Estimate
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.model.base import Params
from statespace.core.runtime import compiled
from statespace.inference.optimize.intervals import profiled, scalars
from statespace.inference.optimize.minimize import descend
from statespace.inference.optimize.objective import Curvature, Objective

Quantity = Callable[[Any], tuple[Any, Any]]
"""Gives a quantity's value at a position, and its gradient."""

MOST_TRIALS, MOST_STEPS = 60, 200
TOLERANCE = 2e-3
"""In the root of twice the fall, and so about in standard errors."""

SLACK = 0.05
"""The penalty's sd, as a share of the step in the quantity, or of its standard error if that is less."""

WIDEST = 2.0
"""No logarithm or logit is taken to have a larger standard error, since its likelihood levels off."""

EDGE, ENDLESS = 25.0, 1e4
"""An end is open this far past where the likelihood levels off in a logarithm, or this many errors out."""


HIGHER = 0.05
"""A profile that rises this far above the maximum shows that it was not the highest."""


def with_profiles(target: Target, objective: Objective, at: Curvature, estimate: Estimate) -> Estimate:
    """The estimate with profile intervals for the free parameters, and for derived ones that are single numbers."""
    xp, places = objective.driver.xp, compiled.inspect(profiled, target)
    program: Any = functools.partial(_scalar, target)
    if xp is np:
        if Status(int(estimate.status)).failed:
            return estimate
        program = compiled.fixed(_scalar, target, np.zeros(target.size + 1))

    def quantities(position: Any, place: Any) -> tuple[Any, Any]:
        found = xp.asarray(program(xp.append(position, place)))
        return found[0], found[1:]

    ends = Profiler(objective, at, target.bounded, target.level).ends(quantities, places)
    lower, upper = compiled.run(_placed, target, estimate.lower, estimate.upper, places, ends.values)
    status = xp.where(xp.isnan(ends.values).any(), Status.NO_PROFILE, Status.OK)
    status = xp.where(ends.rise > HIGHER, Status.NOT_CONVERGED, status)
    status = xp.where(estimate.status == Status.OK, status, estimate.status)
    return dataclasses.replace(estimate, lower=lower, upper=upper, status=status)


def _scalar(target: Target, argument: Array) -> Array:
    """``argument`` is a position and then a scalar's place, and the result is its value and then its gradient."""
    value, slope = jax.value_and_grad(lambda x: scalars(target, x)[argument[-1].astype(int)])(argument[:-1])
    return jnp.append(value, jnp.nan_to_num(slope, nan=0.0))


def _placed(target: Target, lower: Params, upper: Params, places: Array, ends: Array) -> list[Params]:
    found = []
    for given, values in zip((lower, upper), ends, strict=True):
        flat, unravel = ravel_pytree({name: given[name] for name in target.layout.shapes})
        found.append(given | unravel(flat.at[places].set(values)))
    return found


class Ends(NamedTuple):
    """Side × quantity, with NaN for an end that was not found; and how far the profile ever rose above the maximum."""

    values: Any
    rise: Any


class _Point(NamedTuple):
    """On a profile. ``root`` is that of twice the fall."""

    position: Any
    value: Any
    root: Any


class _Search(NamedTuple):
    """Until a point has been found ``outside``, its root is NaN, and the next trial is a ``stride`` on."""

    inside: _Point
    outside: _Point
    stride: Any
    trials: Any
    rise: Any
    end: Any
    done: Any


class _Held(NamedTuple):
    """An objective, with a quantity held near a value."""

    objective: Objective
    quantity: Quantity
    value: Any
    slack: Any

    @property
    def driver(self) -> Any:
        return self.objective.driver

    def value_and_gradient(self, position: Any) -> tuple[Any, Any]:
        (value, gradient), (own, slope) = self.objective.value_and_gradient(position), self.quantity(position)
        gap = (own - self.value) / self.slack
        return value + gap**2 / 2, gradient + gap * (slope / self.slack)


class Profiler:
    """The profiles round a minimum of minus the log likelihood.

    Args:
        bounded: for each coordinate, whether it is a logarithm or the like.
    """

    def __init__(self, objective: Objective, at: Curvature, bounded: np.ndarray, level: float) -> None:
        self._objective, self._at, self._bounded = objective, at, bounded
        self._driver, self._xp = objective.driver, objective.driver.xp
        self._goal, xp = NormalDist().inv_cdf((1 + level) / 2), self._xp
        # The covariance, after a prior of sd WIDEST on each bounded coordinate.
        _, sizes, axes = xp.linalg.svd(at.whitener * bounded[:, None] / WIDEST)
        self._root = at.whitener @ axes.T / xp.sqrt(1 + sizes**2)
        self._loose = bounded & ((at.whitener**2).sum(1) > 1)
        self._shoulder = self._find_shoulder()

    def ends(self, quantities: Callable[[Any, Any], tuple[Any, Any]], places: np.ndarray) -> Ends:
        """Of each ``quantities(position, place)``."""

        def one(which: tuple[Any, Any]) -> tuple[Any, Any]:
            return self._end(lambda position: quantities(position, which[0]), which[1])

        both = np.tile(places, 2), np.repeat([-1.0, 1.0], len(places))
        values, rises = self._driver.map(one, both)
        return Ends(values.reshape(2, -1), rises.max())

    def _find_shoulder(self) -> Any:
        """The position, with each coordinate that lies on a plateau moved to where the plateau ends.

        BFGS cannot leave a plateau, as a variance of zero must when another is held too low.
        """
        xp, at, size = self._xp, self._at, len(self._bounded)
        steps = np.vstack([np.eye(size), -np.eye(size)])

        def halve(now: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            middle = (now[0] + now[1]) / 2
            is_level = self._objective.values(at.position + steps * middle[:, None]) < at.value + 0.25
            return xp.where(is_level, middle, now[0]), xp.where(is_level, now[1], middle), now[2] + 1

        first = xp.zeros(2 * size), xp.full(2 * size, 192.0), xp.zeros((), int)
        reach = self._driver.while_loop(lambda now: (now[2] < 10) & self._loose.any(), halve, first)[0]
        up, down = reach.reshape(2, size)
        # A likelihood may fail far out on a plateau, which must not pass for its end.
        falls = self._objective.values(at.position + steps * (reach[:, None] + 0.5)).reshape(2, size)
        up, down = xp.where(xp.isfinite(falls) & (reach.reshape(2, size) < 190), xp.stack([up, down]), xp.inf)
        shift = xp.where(up < down, up, -down)
        return at.position + xp.where(self._loose & xp.isfinite(shift), shift, 0.0)

    def _end(self, quantity: Quantity, side: Any) -> tuple[Any, Any]:
        xp, choose, goal = self._xp, self._driver.choose, self._goal
        top = _Point(self._at.position, quantity(self._at.position)[0], xp.zeros(()))
        slope = quantity(self._shoulder)[1]
        is_constant = ~slope.any() & ~quantity(top.position)[1].any()  # as the corner of a correlation's factor is

        def trial(now: _Search) -> _Search:
            inside, outside, is_closed = now.inside, now.outside, ~xp.isnan(now.outside.root)
            share = (goal - inside.root) / (outside.root - inside.root)
            is_steady = (outside.root < 1.5 * goal) & (now.trials % 4 < 3)
            share = xp.clip(share, *choose(is_steady, (0.01, 0.99), (0.4, 0.6)))
            direction = side * self._root @ self._normal(quantity, inside.position)[0]
            step = choose(is_closed, share * (outside.position - inside.position), now.stride * direction)
            found, rise = self._climbed(quantity, inside.position, step)

            is_inside = found.root < goal
            gained = found.root - inside.root
            stride = xp.where(gained > 0, 1.1 * now.stride * (goal - found.root) / gained, xp.inf)
            inside, outside = choose(is_inside, (found, outside), (inside, found))
            is_met = xp.abs(found.root - goal) < TOLERANCE
            is_wall = xp.abs(outside.value - inside.value) < 1e-7 * xp.abs(inside.value - top.value)
            is_wall &= ~xp.isnan(outside.root)
            is_far = (now.stride > ENDLESS) | self._is_far(slope, now.inside.position, found.position)
            is_open = ~is_closed & is_inside & is_far
            end = xp.where(is_met, found.value, xp.where(is_wall, inside.value, xp.nan))
            end = xp.where(is_open, self._limit(quantity, top, found, side), end)
            done = is_met | is_wall | is_open | xp.isnan(found.root) | (now.trials >= MOST_TRIALS)
            stride = xp.clip(stride, 0.01 * now.stride, 2 * now.stride)
            return _Search(inside, outside, stride, now.trials + 1, xp.fmax(now.rise, rise), end, done)

        nan, zero = xp.full((), xp.nan), xp.zeros(())
        first = _Search(top, top._replace(root=nan), zero + goal, xp.zeros((), int), zero, top.value, is_constant)
        last = self._driver.while_loop(lambda now: ~now.done, trial, first)
        return last.end, last.rise

    def _normal(self, quantity: Quantity, position: Any) -> tuple[Any, Any]:
        """The unit vector along which the quantity grows, in standard scores; and its standard error there."""
        xp, slope = self._xp, quantity(position)[1]
        largest = xp.abs(slope).max()
        slope = self._driver.choose(largest > 0, slope, quantity(self._shoulder)[1])  # a logit rounds to its end
        scores = self._root.T @ (slope / xp.abs(slope).max())
        return scores / xp.linalg.norm(scores), xp.linalg.norm(scores) * largest

    def _climbed(self, quantity: Quantity, origin: Any, step: Any) -> tuple[_Point, Any]:
        """The point of the profile at which the quantity is as after the step, and how far it is above the maximum.

        Its root is infinite where there is no likelihood, and NaN where there is no gradient to climb by.
        """
        xp, objective, moved = self._xp, self._objective, origin + step
        (value, slope), (normal, error) = quantity(moved), self._normal(quantity, moved)
        # Where the quantity has rounded to its limit nothing holds it, so the climb must not move it.
        is_held, share = error > 1e-12 * xp.abs(value), xp.clip(xp.abs(value - quantity(origin)[0]) / error, 1e-9, 1.0)
        held = _Held(objective, quantity, value, xp.where(is_held, SLACK * share * error, xp.inf))
        whitener = self._root - (1 - xp.where(is_held, SLACK * share, 0.0)) * xp.outer(self._root @ normal, normal)
        is_own = (slope != 0) | (quantity(self._shoulder)[1] != 0)
        tried = xp.stack([moved, xp.where(is_own, moved, origin)])
        start = tried[xp.argmin(xp.nan_to_num(objective.values(tried), nan=xp.inf))]
        is_stuck = self._loose & ((self._shoulder - start) * (self._shoulder - self._at.position) > 0)
        is_stuck &= ~is_own | (is_own.sum() > 1)

        def climb(now: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
            begun = xp.where(is_stuck & (now[3] > 0), self._shoulder, start)
            at = Curvature(begun, *held.value_and_gradient(begun), whitener, 0.0, 0.0)
            position, _, least = descend(held, at, self._bounded, MOST_STEPS, 1e-6)  # type: ignore[arg-type]
            is_blind = xp.isfinite(at.value) & ~xp.isfinite(at.gradient).all()
            better = self._driver.choose(least < now[1], (position, least), now[:2])
            return *better, now[2] | (is_blind & (now[3] == 0)), now[3] + 1

        first = start, xp.full((), xp.inf), xp.asarray(False), xp.zeros((), int)
        position, _, is_blind, _ = self._driver.while_loop(lambda now: now[3] < 1 + is_stuck.any(), climb, first)
        fall = objective.values(position[None])[0] - self._at.value
        root = xp.where(xp.isnan(fall), xp.inf, xp.sqrt(2 * xp.maximum(fall, 0.0)))
        root = xp.where(is_blind & (root > self._goal) & (root < 3 * self._goal), xp.nan, root)
        return _Point(position, quantity(position)[0], root), -fall

    def _is_far(self, slope: Any, before: Any, position: Any) -> Any:
        """Whether a logarithm that the quantity rests on is going on, well past where the likelihood levels off."""
        was, now = self._xp.abs(before - self._shoulder), self._xp.abs(position - self._shoulder)
        own = self._bounded & (slope != 0)
        return own.any() & (~own | ((now > EDGE) & (now > was))).all() | (own & (now > 8 * EDGE)).any()

    def _limit(self, quantity: Quantity, top: _Point, last: _Point, side: Any) -> Any:
        """The value that the quantity tends to along an open profile."""
        xp, far = self._xp, 1e3 * (last.position - top.position)
        value = quantity(last.position + xp.where(self._bounded, xp.clip(far, -400, 400), far))[0]
        value = xp.where(side * (value - last.value) >= 0, value, last.value)
        is_endless = xp.abs(value - top.value) > 100 * xp.abs(last.value - top.value) + 10 * xp.abs(top.value)
        return xp.where(is_endless, side * xp.inf, xp.where(xp.abs(value) < 1e-100, 0.0, value))
