"""A table as series to forecast: on their calendar, with a row for each period, and with the rows ahead."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace.cli.columns import owners_of, usual_y
from statespace.core.data.calendars import DAY, SECOND, Calendar
from statespace.core.data.labels import TIME_NAMES
from statespace.core.data.panel import Panel
from statespace.core.errors import InputError
from statespace.io import Table
from statespace.io.source import counted, quoted

GUESSES = (4.0, 7.0, 12.0, 24.0)
YEAR = 365.25
SLACK = 0.2
"""How far from a whole period a time may lie, as a share of one."""

SPARSEST = 50
"""Times that fill less than one period in so many keep no calendar."""


class Series(NamedTuple):
    """From its first value to the end of the forecast. ``known`` rows lie before that begins."""

    t: np.ndarray
    y: np.ndarray
    inputs: dict[str, np.ndarray]
    known: int


class Clock(NamedTuple):
    """``shown`` turns periods into the file's times. ``periods`` are the seasons that such a calendar may have."""

    shown: Callable[[np.ndarray], Any]
    periods: tuple[float, ...] = GUESSES
    is_guess: bool = True


class Found(NamedTuple):
    """``by`` is the column that names the series. Without one, the only series is called ``None``."""

    series: dict[Any, Series]
    clock: Clock
    steps: int
    y: str
    by: str | None
    regressors: list[str]
    notes: list[str]


def read_series(
    table: Table,
    y: str | None,
    time: str | None,
    by: str | None,
    inputs: list[str],
    sizes: dict[str, str],
    steps: int | None,
) -> Found:
    """``sizes`` gives the column for the input ``trials`` or ``exposure``."""
    y, by = y and table.column(y), by and table.column(by)
    words = [x for given in inputs for x in ([given] if table.find(given) else given.split(","))]
    regressors = list(dict.fromkeys(map(table.column, words)))
    columns = {name: name for name in regressors} | {name: table.column(x) for name, x in sizes.items()}
    time = table.column(time) if time is not None else _time_column(table, [y, by, *columns.values()])
    y = y or usual_y(table, time, by, *columns.values())
    if y in (time, by, *columns.values()):
        raise InputError(f"{quoted(y)} is what is forecast, so it cannot also be the time, the series or an input.")
    owners = np.zeros(len(table), int) if by is None else owners_of(table, by)
    times = table.times(time) if time else pd.Series(owners).groupby(owners).cumcount().to_numpy()
    values = np.column_stack([table.numbers(name) for name in (y, *columns.values())])
    timed, notes = ~pd.isna(times), [f"Took {quoted(time)} as the time." if time else "Took the rows as the periods."]
    if np.isinf(values).any():
        raise InputError(f"A value on line {table.lines[np.isinf(values).any(1)][0]} is infinite.")
    if not (timed & ~np.isnan(values[:, 0])).any():
        raise InputError(f"No row has both a time and a value of {quoted(y)}.")
    if not timed.all():
        notes.append(f"Left out {counted(int((~timed).sum()), 'row')} with no time.")
    owners, values, lines = owners[timed], values[timed], table.lines[timed]
    if (again := pd.DataFrame({"owner": owners, "time": times[timed]}).duplicated().to_numpy()).any():
        advice = "add its rows up first" if by else "if the table holds several series, name their column with --series"
        raise InputError(f"Line {lines[again][0]} repeats an earlier line's time: {advice}.")
    t, clock = _periods(times[timed], owners)
    if unusable := int((~np.isnan(values[:, 0]) & np.isnan(values[:, 1:]).any(1)).sum()):
        notes.append(f"Took {counted(unusable, 'value')} as missing, since an input is.")
    groups = {
        name if by else None: rows[np.argsort(t[rows])]
        for name, rows in pd.Series(owners).groupby(owners, sort=False).indices.items()
    }
    groups = dict(sorted(groups.items(), key=lambda item: item[1].min()))
    trailing = min(int(np.argmax(~np.isnan(values[rows[::-1], 0]))) for rows in groups.values())
    steps = steps or trailing or (12 if clock.is_guess or not clock.periods else round(clock.periods[0]))
    series = {name: _laid_out(t[rows], values[rows], list(columns), steps) for name, rows in groups.items()}
    for name, own in series.items():
        for key, x in own.inputs.items():
            if own.known and np.isnan(x[own.known :]).any():
                when = clock.shown(own.t[own.known :][np.isnan(x[own.known :])][:1]).astype(str)[0]
                raise InputError(
                    f"The forecast{f' of {quoted(name)}' if by else ''} needs {quoted(columns[key])} at {when}: add "
                    f"rows that give it for all {steps} steps ahead, with {quoted(y)} left empty."
                )
    return Found(series, clock, steps, y, by, regressors, table.notes + notes)


def _time_column(table: Table, taken: list[Any]) -> str | None:
    """The first that holds dates, or else the first that is named like a time."""
    free = [name for name in table.columns if name not in taken]
    for name in free:
        with suppress(InputError):
            if not table.is_numeric(name) and table.times(name).dtype.kind == "M":
                return name
    named = [name for name in free if name.strip().lower() in TIME_NAMES]
    return named[0] if named and len(table.columns) > 1 else None


def _periods(times: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, Clock]:
    """The times in periods of their calendar, which are whole numbers unless they keep none."""
    if times.dtype.kind != "M":
        first, gap = times.min(), _usual_gap(times, owners)
        in_years = 1500 < first < 2500 and gap < 0.6
        if in_years and abs(1 / gap - round(1 / gap)) < 0.1 / gap:
            gap = 1 / round(1 / gap)
        whole = not (times % 1).any() and not gap % 1

        def shown(t: np.ndarray) -> Any:
            return pd.Index((first + gap * t).round().astype(int) if whole else (first + gap * t).round(10))

        clock = Clock(shown, (round(1 / gap, 6),), False) if in_years else Clock(shown)
        return _whole_if_near((times - first) / gap), clock._replace(
            periods=()
        ) if gap == 1 and 1500 < first < 2500 else clock
    frame = pd.DataFrame({"owner": 0, "time": np.unique(times)})
    try:
        calendar = Panel.from_frame(frame, "owner", time="time")[0].labels.calendar
    except InputError:
        gap = round(_usual_gap(times.astype("M8[us]").astype(np.int64), owners))
        calendar = Panel.from_frame(frame, "owner", time="time", unit=f"{gap}us")[0].labels.calendar
    return _whole_if_near(calendar.times(pd.DatetimeIndex(times))), Clock(calendar.dates, _seasons_of(calendar), False)


def _seasons_of(calendar: Calendar) -> tuple[float, ...]:
    if "months" in calendar.scale:
        periods: tuple[float, ...] = (24 if calendar.scale == "half months" else 12,)
    elif calendar.scale == "business days":
        periods = 5, YEAR * 5 / 7
    else:
        day = 1 if calendar.scale == "days" else DAY
        periods = (3600 * SECOND,) * (day > 1 and calendar.unit < 1800 * SECOND) + (day, 7 * day, YEAR * day)
    return tuple(round(period / calendar.unit, 2) for period in periods if period >= 2 * calendar.unit)


def _usual_gap(times: np.ndarray, owners: np.ndarray) -> float:
    """The mean of those near the median, since the times may have been rounded."""
    gaps = pd.Series(times).groupby(owners).transform(np.sort).groupby(owners).diff().dropna().to_numpy(float)
    if not len(gaps):
        return 1.0
    usual = np.quantile(gaps, 0.5, method="lower")
    return float(usual if (gaps == usual).mean() > 0.8 else gaps[np.abs(gaps / usual - 1) < 2 * SLACK].mean())


def _whole_if_near(t: np.ndarray) -> np.ndarray:
    is_near = (np.abs(t - t.round()) < SLACK).all() and len(np.unique(t.round())) == len(np.unique(t))
    return t.round() if is_near else t


def _laid_out(t: np.ndarray, values: np.ndarray, names: list[str], steps: int) -> Series:
    seen = t[~np.isnan(values[:, 0])]
    if not len(seen):
        return Series(t, values[:, 0], {}, 0)
    is_regular = not (t % 1).any() and np.ptp(seen) < SPARSEST * len(seen)
    past = np.arange(seen[0], seen[-1] + 1) if is_regular else t[(t >= seen[0]) & (t <= seen[-1])]
    given = t[t > seen[-1]][:steps] if not is_regular else np.zeros(0)
    whole = np.concatenate([past, given, np.append(seen[-1], given)[-1] + np.arange(1, steps - len(given) + 1)])
    y, *inputs = pd.DataFrame(values, t).reindex(whole).to_numpy().T
    y = np.where(np.isnan(inputs).any(0), np.nan, y) if inputs else y
    return Series(whole, y, dict(zip(names, inputs, strict=True)), len(past))
