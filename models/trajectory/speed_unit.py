"""Telling the unit of reported speeds from how far the fixes move."""

import numpy as np

from statespace.core.errors import InputError, listing

METRES_A_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704}

STILL_METRES = 30.0
"""A track that stays within this distance may be nothing but a receiver's noise."""

Fixes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One track's times, positions and reported velocities."""


def infer_speed_unit(tracks: list[Fixes]) -> str | None:
    """The unit in which the speeds match the distances; ``None`` if the tracks stand still, so that none does."""
    whole = [np.isfinite(np.hstack([positions, velocities])).all(1) for _, positions, velocities in tracks]
    complete = [(t[rows], p[rows], v[rows]) for (t, p, v), rows in zip(tracks, whole, strict=True)]
    estimates = [_median(np.concatenate([_ratios(*track, span) for track in complete])) for span in (1, 4, 16)]
    error, ratio = min(estimates)
    (nearest, unit), (second, _) = sorted((abs(ratio - factor), unit) for unit, factor in METRES_A_SECOND.items())[:2]
    if nearest < 0.2 * METRES_A_SECOND[unit] and second - nearest > 4 * error:
        return unit
    if all(np.hypot(*(np.nanmax(p, 0) - np.nanmin(p, 0))) < STILL_METRES for _, p, _ in tracks):
        return None
    raise InputError(
        "The distances between the fixes do not show the unit of their speeds: "
        f"give it with --speed-unit, as {listing(METRES_A_SECOND, 'or')}."
    )


def _ratios(t: np.ndarray, positions: np.ndarray, velocities: np.ndarray, span: int) -> np.ndarray:
    """For straight, steady stretches of ``span`` steps: metres moved for each unit that the speeds add up to.

    Only the movement along the reported direction counts, so that noise in the positions averages out.
    """
    if len(t) <= span:
        return np.empty(0)
    dt, speeds = np.diff(t), np.hypot(*velocities.T)

    def over_stretches(steps: np.ndarray) -> np.ndarray:
        return steps[: len(steps) // span * span].reshape(-1, span, *steps.shape[1:]).sum(1)

    reported = over_stretches((velocities[1:] + velocities[:-1]) / 2 * dt[:, None])
    at_most = over_stretches(np.maximum(speeds[1:], speeds[:-1]) * dt)
    gaps = over_stretches(dt > 3 * np.median(dt[dt > 0] if dt.any() else dt))
    length = np.hypot(*reported.T)
    steady = (length > 0.8 * at_most) & (gaps == 0)
    if steady.any():
        steady &= length > 0.25 * np.quantile(length[steady], 0.9)  # a standing receiver reports small speeds
    return (over_stretches(np.diff(positions, axis=0)) * reported).sum(1)[steady] / length[steady] ** 2


def _median(ratios: np.ndarray) -> tuple[float, float]:
    """The median's standard error, and the median. Few ratios may agree by chance, so the error has a floor."""
    if len(ratios) < 3:
        return np.inf, 0.0
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return max(0.93 * (high - low), 0.03 * abs(middle)) / np.sqrt(len(ratios)), middle
