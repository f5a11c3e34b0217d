"""Telling the unit of reported speeds from how far the fixes move."""

import numpy as np

from statespace import InputError
from statespace.extend import listing

METERS_A_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704}

STILL_METERS = 30.0
"""A track that stays within this distance may be nothing but a receiver's noise."""

EVIDENCE = 12.0
"""Twice the log odds by which a unit must beat the next: about 400 to 1."""

Fixes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One track's times, positions and reported velocities."""


def require_speed_unit(unit: str | None) -> None:
    if unit not in (None, *METERS_A_SECOND):
        raise InputError(f"--speed-unit takes {listing(METERS_A_SECOND, 'or')}, not {unit!r}.")


def infer_speed_unit(tracks: list[Fixes]) -> str | None:
    """The unit in which the speeds match the distances; ``None`` if the tracks stand still, so that none does."""
    whole = [np.isfinite(np.hstack([positions, velocities])).all(1) for _, positions, velocities in tracks]
    complete = [(t[rows], p[rows], v[rows]) for (t, p, v), rows in zip(tracks, whole, strict=True)]
    estimates = [_median(np.concatenate([_ratios(*track, span) for track in complete])) for span in (1, 3, 9)]
    error, ratio = min(estimates)
    (nearest, unit), (second, _) = sorted((abs(ratio - factor), unit) for unit, factor in METERS_A_SECOND.items())[:2]
    if nearest < 0.15 * METERS_A_SECOND[unit] + 2 * error and second**2 - nearest**2 > EVIDENCE * error**2:
        return unit
    if all(np.hypot(*(np.nanmax(p, 0) - np.nanmin(p, 0))) < STILL_METERS for _, p, _ in tracks):
        return None
    raise InputError(
        "The distances between the fixes do not show the unit of their speeds: "
        f"give it with --speed-unit, as {listing(METERS_A_SECOND, 'or')}."
    )


def _ratios(t: np.ndarray, positions: np.ndarray, velocities: np.ndarray, span: int) -> np.ndarray:
    """For each ``span`` straight, steady steps: the metres moved for each unit that the speeds add up to.

    A step is chosen, and measured along a direction, by the velocities just before and after its own two. Their
    noise is not the step's, so noisy speeds do not shrink the ratio, which could turn knots into mph.
    """
    if len(t) < span + 3:
        return np.empty(0)
    dt, before, after = np.diff(t), velocities[:-3], velocities[3:]
    along = (before + after) / 2
    pace = np.hypot(*along.T)
    moved = (np.diff(positions, axis=0)[1:-1] * along).sum(1)
    reported = ((velocities[1:-2] + velocities[2:-1]) * along).sum(1) / 2 * dt[1:-1]
    steady = (pace > np.hypot(*(after - before).T)) & (dt[1:-1] <= 3 * np.median(dt[dt > 0] if dt.any() else dt))
    if steady.any():
        steady &= pace > 0.25 * np.quantile(pace[steady], 0.9)  # a standing receiver reports small speeds
    kept = np.flatnonzero(steady)[: steady.sum() // span * span].reshape(-1, span)
    moved, reported = moved[kept].sum(1), reported[kept].sum(1)
    return moved[reported > 0] / reported[reported > 0]


def _median(ratios: np.ndarray) -> tuple[float, float]:
    """The median's standard error, and the median. Few ratios may agree by chance, so the error has a floor."""
    if len(ratios) < 5:
        return np.inf, 0.0
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return max(0.93 * (high - low), 0.03 * abs(middle)) / np.sqrt(len(ratios)), middle
