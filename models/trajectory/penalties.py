"""How stiff a V-spline is on each interval, and where it breaks."""

import numpy as np

from statespace import InputError
from statespace.extend import listing

PENALTIES = ("speed", "constant", "adaptive")

AT_REST = 0.05
"""Added to each speed, as a share of the usual one, so that a path at a stop can start again."""

LONG, ENDLESS = 5, 50
"""Multiples of the usual time between rows: the first may be a break, and the second always is."""


def interval_inputs(
    t: np.ndarray, positions: np.ndarray, velocities: np.ndarray, penalty: str, breaks: bool
) -> dict[str, np.ndarray]:
    """The inputs of a ``VSpline`` that describe its intervals, for rows in time order."""
    if penalty not in PENALTIES:
        raise InputError(f"The penalty is {listing(PENALTIES, 'or')}, not {penalty!r}.")
    dt, moves = np.diff(t), np.diff(_filled(t, positions), axis=0)
    elapsed, distance = np.where(dt > 0, dt, np.inf), np.sqrt((moves**2).sum(1))
    average = moves / elapsed[:, None]
    # Where none was measured, the velocity at an end is that of the interval beyond it.
    before = np.where(np.isnan(velocities[:-1]), np.vstack([average[:1], average[:-1]]), velocities[:-1])
    after = np.where(np.isnan(velocities[1:]), np.vstack([average[1:], average[-1:]]), velocities[1:])
    inputs = {}
    if penalty == "adaptive":  # the inverse of (2.30), kept from zero at a stop
        inputs["flexibility"] = (distance**2 + 1e-6 * (np.mean(distance**2) or 1.0)) / np.where(dt > 0, dt, 1.0) ** 3
    elif penalty == "speed":
        speed = np.sqrt((before**2 + after**2).sum(1) / 2)
        inputs["speed"] = AT_REST + speed / (speed.mean() or 1.0)
    usual = np.median(dt[dt > 0])
    swerve = np.maximum(((before - average) ** 2).sum(1), ((after - average) ** 2).sum(1))
    broken = breaks & ((dt > ENDLESS * usual) | ((dt > LONG * usual) & (swerve > (average**2).sum(1))))
    jump = broken * (distance + (np.median(distance) or distance.mean() or 1.0))
    return {name: np.r_[1.0, x] for name, x in inputs.items()} | {"jump": np.r_[0.0, jump]}


def _filled(t: np.ndarray, positions: np.ndarray) -> np.ndarray:
    known = ~np.isnan(positions)
    if known.all():
        return positions
    return np.column_stack(
        [np.where(k, x, np.interp(t, t[k], x[k])) for x, k in zip(positions.T, known.T, strict=True)]
    )
