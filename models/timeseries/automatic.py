"""The rule by which ``statespace forecast`` picks a trend and its seasons."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from statespace.models.timeseries.components import ALL_HARMONICS, FEW_HARMONICS

SIGNIFICANCE = 0.01
PERSISTENCE = 0.5
"""The changes of a random walk's moving average have the correlation 0.25 with the next ones, and a line's 1."""

MOST_JUDGED = 50


def choose_seasons(series: Sequence[np.ndarray], periods: Sequence[float], nested: bool) -> list[float]:
    """Those of the periods that a third of the series, or more, show.

    Args:
        series: their values, one period of the calendar apart.
        nested: whether the periods are the calendar's, so that several may hold. Otherwise they are guesses, of which
            the clearest is taken.
    """
    judged = series[:: max(len(series) // MOST_JUDGED, 1)]
    found = {period: np.quantile([_p_value(y, period) for y in judged], 1 / 3, method="lower") for period in periods}
    shown = [period for period in periods if found[period] < SIGNIFICANCE / (1 if nested else len(periods))]
    return shown if nested else sorted(shown, key=found.__getitem__)[:1]


def has_trend(series: Sequence[np.ndarray], seasons: Sequence[float]) -> bool:
    """Whether half of the series, or more, keep their direction for longer than a random walk would."""
    judged = series[:: max(len(series) // MOST_JUDGED, 1)]
    return bool(np.mean([_persistence(y, max(seasons, default=1.0)) > PERSISTENCE for y in judged]) >= 0.5)


def _p_value(y: np.ndarray, period: float) -> float:
    """Of an F test of the season's harmonics, beside a line and the value before. It takes two whole cycles."""
    if len(y) < 2 * period:
        return 1.0
    t = np.arange(1, len(y))
    count = int(period // 2) if period <= ALL_HARMONICS else FEW_HARMONICS
    waves = [wave(2 * np.pi * k * t / period) for k in range(1, count + 1) for wave in (np.cos, np.sin)]
    columns = np.column_stack([np.ones(len(t)), t / len(t), y[:-1], y[1:], *waves])
    columns = columns[np.isfinite(columns).all(1)]
    if not len(columns) or not columns[:, 3].std():
        return 1.0
    columns[:, 2:4] = (columns[:, 2:4] - columns[:, 3].mean()) / columns[:, 3].std()

    def fitted(design: np.ndarray) -> tuple[float, int]:
        slopes, _, rank, _ = np.linalg.lstsq(design, columns[:, 3], rcond=1e-9)
        return float(((columns[:, 3] - design @ slopes) ** 2).sum()) + 1e-12, len(design) - int(rank)

    (plain, plain_left), (full, left) = fitted(columns[:, :3]), fitted(np.delete(columns, 3, 1))
    if left < 2 or left == plain_left:
        return 1.0
    return float(stats.f.sf((plain - full) / (plain_left - left) / (full / left), plain_left - left, left))


def _persistence(y: np.ndarray, period: float) -> float:
    """The uncentred correlation of a moving average's change with its next, over whole seasons near an eighth of it.

    In a series that is too short for that, it is the share of the mean square change that is its mean's.
    """
    lag, values = round(period * max(len(y) // (8 * period), 1)), pd.Series(y)
    changes = values.rolling(lag, min_periods=(lag + 1) // 2).mean()[lag - 1 :].diff(lag)
    if (products := changes * changes.shift(lag)).count() > lag / 2:
        return float(products.mean() / ((changes**2).mean() or np.inf))
    return float(values.diff(lag).mean() ** 2 / ((values.diff(lag) ** 2).mean() or np.inf))
