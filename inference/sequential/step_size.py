"""The step of delayed acceptance that gives the most effective draws a second (§5.5.5 of Cao's thesis).

The time is counted in evaluations and not read from a clock, so that a seed gives the same chain on any machine.
"""

import functools

import numpy as np
from scipy import special

SURROGATE_COST = 0.25
"""Of one iteration that stops at the surrogate, in rows of a filter."""

FEWEST = 1 / 60
"""Effective draws an iteration. The rate a second would go on rising until a fixed run held hardly any."""


@functools.cache
def best_step(parameters: int, window: int) -> float:
    """For a normal target, as a multiple of its Cholesky factor."""
    steps = np.geomspace(0.5, 100, 120)[:, None] / parameters**0.5
    jumps = steps * np.sqrt(special.chdtri(parameters, (np.arange(4000) + 0.5) / 4000))
    passing = 2 * special.ndtr(-jumps / 2)
    squared_jump = (jumps**2 * passing).mean(1) / parameters
    effective = squared_jump / (4 - squared_jump)
    rate = effective / (SURROGATE_COST + window * passing.mean(1))
    return float(steps[np.argmax(rate * (effective >= min(FEWEST, 0.8 * effective.max()))), 0])
