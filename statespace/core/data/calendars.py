"""Finding the calendar that some times keep, and continuing it. Dates are held as seconds since 1970."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SHORTEST_DAY = 23 * 3600
LATEST = 1e11
"""Larger numbers of seconds lie thousands of years away, and are not taken for dates."""


class Calendar(NamedTuple):
    """``periods`` counts each of some distinct, rising times on a scale, and ``times`` turns counts back to times."""

    periods: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]
    whole: bool

    @property
    def spacing(self) -> float:
        """The median count from one time to the next."""
        gaps = np.diff(self.periods)
        return float(np.quantile(gaps, 0.5, method="lower" if self.whole else "linear")) if gaps.size else 1.0

    @property
    def even(self) -> bool:
        return bool(np.allclose(np.diff(self.periods), self.spacing, rtol=1e-6, atol=0))

    def following(self, count: int) -> np.ndarray:
        """The next times, at the usual spacing."""
        periods = self.periods[-1] + self.spacing * np.arange(1, count + 1)
        return self.times(periods.astype(int) if self.whole else periods)


def calendar_of(t: Any, zone: Any = None) -> Calendar:
    """Months, half months, business days or days, on the clocks of a time zone; or else the plain numbers."""
    t = np.unique(t)
    plain = Calendar(t, lambda times: times, whole=False)
    if len(t) < 2 or np.diff(t).min() < SHORTEST_DAY or np.abs(t).max() > LATEST:
        return plain
    import pandas as pd

    local = pd.DatetimeIndex(np.round(t * 1e3).astype("M8[ms]"), tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    days = local.astype("M8[D]")
    clock = local - days
    if (clock != clock[0]).any():
        return plain
    periods, dates = _scale(days)

    def times(periods: np.ndarray) -> np.ndarray:
        wall = pd.DatetimeIndex(dates(periods) + clock[0])
        zoned = wall.tz_localize(zone or "UTC", ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
        return (zoned.tz_convert(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")

    return Calendar(periods, times, whole=True)


def _scale(days: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The coarsest scale that has all of these days on it: their counts, and the day of any count."""
    months = days.astype("M8[M]").astype(int)
    in_month = (days - _day(months, 1)).astype(int) + 1
    later = in_month > 15
    scales: list[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]] = [
        (months, lambda months: _day(months, 31)),
        (months, lambda months: _day(months, in_month.max())),
        (months, lambda months: np.busday_offset(_day(months, 1), 0, "forward")),
        (months, lambda months: np.busday_offset(_day(months, 31), 0, "backward")),
    ]
    if len(days) > 3:
        scales += [
            (2 * months + (in_month > 1), lambda halves: _day(halves // 2, 1 + halves % 2 * (in_month.max() - 1))),
            (2 * months + later, lambda halves: _day(halves // 2, 15 + halves % 2 * 16)),
        ]
    gaps = np.diff(days).astype(int)
    if np.median(gaps) == 1 and np.ptp(days).astype(int) > np.busday_count(days[0], days[-1]):
        scales.append((np.busday_count(days[0], days), lambda count: np.busday_offset(days[0], count, "forward")))
    fitting = (scale for scale in scales if (scale[1](scale[0]) == days).all())
    return next(fitting, (days.astype(int), lambda count: count.astype("M8[D]")))


def _day(months: np.ndarray, number: Any) -> np.ndarray:
    """That day of each month since 1970, or its last if it has fewer."""
    first, after = (x.astype("M8[M]").astype("M8[D]") for x in (months, months + 1))
    return np.minimum(first + (number - 1), after - 1)
