"""Checking a minimum against the function itself, a standard error away on each side.

A small Newton step does not tell a peak from a ridge, or from a slope that levels off toward the edge of a support.
At a peak the function rises by about a half on both sides of every coordinate.
"""

from typing import Any

import numpy as np
from jax import Array

from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.inference.optimize.minimize import Minimum
from statespace.inference.optimize.objective import Objective

LEVEL = (-0.05, 1e-3)
"""A rise within these limits is none."""

STEEP = 20.0
"""A rise this large on both sides means that the Hessian's least curved direction runs along a valley that bends."""

REACH = 30.0
"""The longest step in a logarithm or a logit, beyond the way back to the start."""

VAST = 1e5
"""An error of this many times the estimate and its prior's spread is made of rounding, unless the rises bear it out."""

NEAR = 0.02
"""From further than this below the maximum, the rises say nothing."""


def examined(objective: Objective, minimum: Minimum, start: Start, bounded: np.ndarray) -> tuple[Array, Array]:
    """The status, and for each coordinate whether the function levels off on one side of it."""
    at, xp = minimum.at, objective.driver.xp
    cov = at.whitener @ at.whitener.T
    steps = cov / xp.sqrt(xp.diagonal(cov))[:, None]
    longest = xp.minimum(REACH + xp.abs(at.position - start.position), 5 * REACH)
    steps /= xp.maximum((xp.abs(steps) * bounded / longest).max(1, keepdims=True), 1.0)
    rises = objective.values(at.position + xp.vstack([steps, -steps])).reshape(2, -1) - at.value
    level = (LEVEL[0] < rises) & (rises < LEVEL[1]) & (at.gain < NEAR)
    ridge = (at.least_curvature < minimum.resolution) & ~(rises < STEEP).any(0).all()
    vast = xp.sqrt(xp.diagonal(cov)) > VAST * xp.maximum(xp.abs(at.position), start.scale)
    rounding = vast & ~bounded & ~level.any(0) & ~(xp.abs(rises - 0.5) < 0.05).all(0)
    flat = (level.all(0) | rounding).any() | ridge
    status = xp.where((minimum.status == Status.OK) & flat, Status.FLAT, minimum.status)
    return status, level.any(0) & (status == Status.OK)


def by_parameter(target: Target, flags: Array) -> dict[str, Any]:
    """Flags of coordinates, in the shapes of the parameters. One such as a simplex is flagged as a whole."""
    found = {}
    for name in target.layout.free:
        own, shape = flags[np.flatnonzero(target.coordinates([name]))], target.layout.shapes[name]
        found[name] = own.reshape(shape) if own.size == np.prod(shape) else own.any()
    return found
