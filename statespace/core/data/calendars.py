"""Calendars: how the numbers ``t`` stand for dates, which calendar some dates keep, and how it goes on."""

from typing import Any, NamedTuple

import numpy as np

from statespace.core.errors import InputError

SECOND, DAY = 10**6, 86_400 * 10**6
"""Elapsed time is counted in microseconds."""

SHORTEST_DAY = 23 * 3600
LATEST = 1e11
"""Larger numbers of seconds lie thousands of years away, and are not taken for dates."""


class Calendar(NamedTuple):
    """The time ``t`` is the count ``origin + t * unit`` on a scale. By default it is seconds since 1970.

    Attributes:
        scale: ``"elapsed"`` microseconds, or one of those that :func:`_days` counts.
        day, clock: the day of the month, and the microseconds after midnight, at which a count falls.
        form: ``"dates"``, ``"durations"``, or the frequency of pandas periods.
        resolution: that of the dates as they were given.
    """

    scale: str = "elapsed"
    origin: int = 0
    unit: int = SECOND
    day: int = 1
    clock: int = 0
    zone: Any = None
    form: str = "dates"
    resolution: str = "us"

    @staticmethod
    def of_seconds(dates: Any) -> "Calendar":
        """The default one, for a pandas index of dates, periods or durations."""
        if hasattr(dates, "to_timestamp"):
            return Calendar(form=dates.dtype.name.removeprefix("period[")[:-1])
        zone = getattr(dates, "tz", None)
        if zone is not None and type(zone).__hash__ is None:  # as dateutil's, which pandas also finds by its file
            zone = "dateutil/" + zone._filename if hasattr(zone, "_filename") else "UTC"
        return Calendar(zone=zone, form="durations" if dates.dtype.kind == "m" else "dates", resolution=dates.unit)

    def dates(self, t: Any) -> Any:
        """The pandas index that these times stand for."""
        import pandas as pd

        counts = np.atleast_1d(np.asarray(t, float)) * self.unit
        if self.form == "durations":
            found: Any = pd.TimedeltaIndex((self.origin + counts.round().astype(int)).astype("m8[us]"))
        elif self.scale == "elapsed":
            found = pd.DatetimeIndex((self.origin + counts.round().astype(int)).astype("M8[us]"), tz="UTC")
            found = found.tz_convert(self.zone)
        else:
            whole = np.floor(counts + 1e-9).astype(int)
            start, end = (self._wall(self.origin + whole + ahead) for ahead in (0, 1))
            found = pd.DatetimeIndex((start + ((counts - whole) * (end - start)).round().astype(int)).astype("M8[us]"))
            found = found.tz_localize(self.zone, ambiguous=np.ones(len(found), bool), nonexistent="shift_forward")
        if self.form not in ("dates", "durations"):
            return found.to_period(self.form)
        return given if ((given := found.as_unit(self.resolution)) == found).all() else found

    def times(self, dates: Any) -> np.ndarray:
        """The reverse. A date between two counts lies in proportion, and one with no zone is in the calendar's."""
        dates = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
        if dates.dtype.kind == "M" and dates.tz is None and self.zone is not None:
            dates = dates.tz_localize(self.zone)
        if self.scale == "elapsed":
            return (dates.as_unit("us").asi8 - self.origin) / self.unit
        wall = (dates if dates.tz is None else dates.tz_convert(self.zone).tz_localize(None)).as_unit("us").asi8
        count = _counts(self.scale, (wall // DAY).astype("M8[D]"), self.day)
        count -= self._wall(count) > wall
        start, end = self._wall(count), self._wall(count + 1)
        return (count - self.origin + (wall - start) / (end - start)) / self.unit

    def _wall(self, counts: np.ndarray) -> np.ndarray:
        return _days(self.scale, counts, self.day).astype(int) * DAY + self.clock


def as_dates(values: Any) -> Any:
    """A pandas index, if these are dates, periods or durations; and otherwise ``None``."""
    first = next(iter(values), None) if isinstance(values, list | tuple) else None
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", "") == "O" and np.ndim(values) == 1:
        first = next(iter(values), None)
    dated = (
        hasattr(first, "year") or hasattr(first, "total_seconds") or isinstance(first, np.datetime64 | np.timedelta64)
    )
    if not (dated or getattr(dtype, "kind", "") in ("M", "m")) or np.ndim(values) != 1:
        return None
    import pandas as pd

    index = pd.Index(values)
    if index.dtype != object:
        return index
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(index)
    return pd.to_datetime(index, utc=getattr(first, "tzinfo", None) is not None)


def found_in(dates: Any) -> Calendar | None:
    """The coarsest calendar of days or more that has all these dates on it, with the first at ``t`` = 0."""
    plain = Calendar.of_seconds(dates)
    if plain.form == "durations":
        return None
    if plain.form != "dates":  # periods state their length
        import pandas as pd

        dates = pd.period_range(dates.min(), periods=14).to_timestamp()
    wall = np.unique(dates.tz_localize(None).as_unit("us").asi8)
    if np.ptp(wall % DAY):
        return None
    days = (wall // DAY).astype("M8[D]")
    scale, day = next(x for x in _scales(days) if (_days(x[0], _counts(x[0], days, x[1]), x[1]) == days).all())
    counts = _counts(scale, days, day)
    common = np.gcd.reduce(np.diff(counts)) or 1
    unit = next(x for x in {"days": (7, 1), "business days": (1,)}.get(scale, (12, 3, 1)) if common % x == 0)
    return plain._replace(scale=scale, origin=int(counts[0]), unit=unit, day=day, clock=int(wall[0] % DAY))


def in_units(dates: Any, unit: str) -> Calendar:
    """Time since the first date in a fixed unit, such as ``"D"``. Whole days follow the clocks, if the dates do."""
    import pandas as pd

    try:
        months = unit.endswith("MS")  # which pandas would take for milliseconds
        length = 0 if months else pd.Timedelta(unit if unit[:1].isdigit() else f"1{unit}") // pd.Timedelta(1, "us")
    except (ValueError, TypeError, AttributeError):
        length = 0
    if length <= 0:
        raise InputError(f"The unit must be a fixed length of time, such as 'D', 'h' or '15min', but is {unit!r}.")
    plain = Calendar.of_seconds(dates)
    dates = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
    if plain.form != "durations" and length % DAY == 0:
        wall = dates.tz_localize(None).as_unit("us").asi8
        if not np.ptp(wall % DAY):
            return plain._replace(
                scale="days", origin=int(wall.min() // DAY), unit=length // DAY, clock=int(wall[0] % DAY)
            )
    return plain._replace(origin=int(dates.as_unit("us").asi8.min()), unit=length)


def following(t: Any, calendar: Calendar | None, count: int) -> np.ndarray:
    """The next times at the median spacing, which for dates is counted on the calendar that they keep."""
    periods, kept = _periods(t, calendar)
    spacing = np.quantile(np.diff(periods), 0.5, method="lower" if kept else "linear") if len(periods) > 1 else 1.0
    later = periods[-1] + spacing * np.arange(1, count + 1)
    return later if kept in (None, calendar) else (calendar or Calendar()).times(kept.dates(later))


def is_even(t: Any, calendar: Calendar | None) -> bool:
    """Whether the distinct times lie equally far apart, as numbers or on the calendar that they keep."""
    gaps = np.diff(_periods(t, calendar)[0])
    return bool(np.allclose(gaps, gaps[:1], rtol=1e-6, atol=0))


def _periods(t: Any, calendar: Calendar | None) -> tuple[np.ndarray, Any]:
    """The distinct times, counted on the calendar that they keep; and that calendar, if there is one."""
    t, seconds = np.unique(t), calendar or Calendar()
    if seconds.scale != "elapsed":
        return t, calendar
    if len(t) < 2 or np.diff(t).min() * seconds.unit < SHORTEST_DAY * SECOND or np.abs(t).max() > LATEST:
        return t, None
    dates = seconds.dates(t)
    kept = found_in(dates)
    return (kept.times(dates) if kept else t), kept


def _scales(days: np.ndarray) -> list[tuple[str, int]]:
    """Those that some distinct, rising days might keep, the coarsest first, each with its day of the month."""
    if len(days) < 2:
        return [("days", 1)]
    latest = int((days - days.astype("M8[M]")).astype(int).max()) + 1
    scales = [("months", 31), ("months", latest), ("business months", 1), ("business months", 31)]
    scales += [("half months", latest), ("half months", 31)] * (len(days) > 3 and latest > 1)
    gaps = np.diff(days).astype(int)
    if gaps.min() == 1 and gaps.sum() > np.busday_count(days[0], days[-1]):
        scales.append(("business days", 1))
    return [*scales, ("days", 1)]


def _counts(scale: str, days: np.ndarray, day: int) -> np.ndarray:
    """Each day's count; for one that is not on the scale, that of the one before or after it."""
    if scale in ("days", "business days"):
        return days.astype(int) if scale == "days" else np.busday_count(np.datetime64(0, "D"), days)
    months = days.astype("M8[M]").astype(int)
    return 2 * months + (days > _days(scale, 2 * months, day)) if scale == "half months" else months


def _days(scale: str, counts: np.ndarray, day: int) -> np.ndarray:
    """The day of each count. Half months fall on the 1st and on ``day``, or on the 15th and the last."""
    if scale in ("days", "business days"):
        return counts.astype("M8[D]") if scale == "days" else np.busday_offset(np.datetime64(0, "D"), counts)
    months, number = counts, day
    if scale == "half months":
        months, number = counts // 2, np.where(counts % 2, day, 15 if day == 31 else 1)  # type: ignore[assignment]
    first, after = (x.astype("M8[M]").astype("M8[D]") for x in (months, months + 1))
    found = np.minimum(first + (number - 1), after - 1)
    return np.busday_offset(found, 0, "forward" if day == 1 else "backward") if scale == "business months" else found
