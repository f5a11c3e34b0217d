"""The times of a GPS table, where a bare number may count seconds, milliseconds or days."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statespace.io.names import words
from statespace.io.tables.cells import Column
from statespace.io.tables.numbers import holds_numbers, parse_numbers
from statespace.io.tables.times import DAY, Times, across_midnight, after, parse_times

_UNIX_EPOCH = np.datetime64("1970-01-01", "us")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_UNIX_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_UNIX_RANGE = (3e8, 5e9)  # 1979 to 2128
_SERIAL_RANGE = (29_000, 80_000)  # 1979 to 2119
_SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "μs", "usec", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanos", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "mins", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], DAY),
}


def gps_times(time: Column, date: Column | None) -> Times:
    """The moment of each fix, from its time column and the date column that may stand beside it."""
    numeric = holds_numbers(time)
    quiet = replace(time, source=replace(time.source, notes=[]))  # its notes hold only if no date is joined
    values, utc = parse_times(quiet)
    if values.dtype.kind == "f":
        time.refuse(np.isinf(values), "is not a time")
        if date is not None and date.present.any() and not (values > _UNIX_RANGE[0]).any():
            return _joined(date, _clock_seconds(values, time) if numeric else values, utc or _says_utc(time))
    for note in quiet.source.notes:
        time.source.note(note)
    if values.dtype.kind == "M":
        return Times(values, utc or _says_utc(time))
    return _from_numbers(values, time) if numeric and time.present.any() else Times(across_midnight(values))


def from_parts(parts: list[Any]) -> Times:
    """From columns of the year, month, day, hour, minute and second, of which the last three may be ``None``."""
    year, month, day, *clock = (0.0 if part is None else parse_numbers(part) for part in parts)
    year = np.where(np.less(year, 100), np.add(year, 2000), year)
    days = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce").to_numpy("M8[us]")
    parts[2].refuse(np.isnat(days) & ~np.isnan(year + month + day), "is no day of its month and year")
    return Times(after(days, np.zeros(len(days)) + 3600 * clock[0] + 60 * clock[1] + clock[2]))


def _says_utc(column: Column) -> bool:
    return re.search(r"(?:utc|gmt)(?!\s*[-+]\s*\d)", column.name, re.IGNORECASE) is not None


def _stated_unit(column: Column) -> float | None:
    return next((_SECONDS_IN[word] for word in words(column.name) if word in _SECONDS_IN), None)


def _joined(date: Column, seconds: np.ndarray, utc: bool) -> Times:
    if date.cells.dtype.kind == "f":  # as text, 20210304 is seen to be a date
        date = replace(date, cells=np.array([f"{day // 1:.0f}" for day in date.cells], dtype=object))
    cells = date.cells[date.present]
    is_short = all(re.fullmatch(r"\d{5,6}", cell) for cell in cells) and (
        max(map(len, cells)) == 6
        or date.source.format.date_order
        or not _SERIAL_RANGE[0] < int(cells[0]) < _SERIAL_RANGE[1]
    )
    days = _six_digits(date) if is_short else parse_times(date).values
    if days.dtype.kind == "f":
        date.refuse((days < _SERIAL_RANGE[0]) | (days > _SERIAL_RANGE[1]), "is not a date")
        days = after(_SPREADSHEET_EPOCH, days * DAY)
    date.note("gave the dates of the times")
    return Times(after(days.astype("M8[D]"), seconds), utc)


def _six_digits(date: Column) -> np.ndarray:
    """In the order that is given, or that the heading shows; or else that whose dates are past, and span least."""
    layouts = {"ymd": "%y%m%d", "dmy": "%d%m%y", "mdy": "%m%d%y"}
    headed = [order for order in layouts if "".join(2 * x for x in order) in date.name.lower()]
    orders = [date.source.format.date_order] if date.source.format.date_order else headed or list(layouts)
    cells = pd.Series(date.cells).where(date.present).str.zfill(6)
    readings = {x: pd.to_datetime(cells, format=layouts[x], errors="coerce").to_numpy("M8[us]") for x in orders}
    failures = {order: date.present & np.isnat(days) for order, days in readings.items()}

    def doubt(order: str) -> tuple[Any, ...]:
        days = readings[order][date.present]
        return failures[order].sum(), days.max() > np.datetime64("today") + 1, np.ptp(days.view(int))

    best = min(orders, key=doubt)
    date.refuse(failures[best], "is not a date")
    if sum(not x.any() for x in failures.values()) > 1:
        date.note(f"was read with dates in the order {best}; --date-order changes that")
    return readings[best]


def _clock_seconds(values: np.ndarray, column: Column) -> np.ndarray:
    """A number beside a date is a fraction of the day, a packed clock time or a count of seconds."""
    if unit := _stated_unit(column):
        return values * unit
    known = values[~np.isnan(values)]
    if (known < 1).all():
        column.note("was read as fractions of a day")
        return np.round(values * DAY, 3)
    if _could_be_packed(known) and known.max() >= 100:
        return _unpacked(values, column)
    column.note("was read as seconds since midnight")
    return values


def _could_be_packed(known: np.ndarray) -> bool:
    return bool(((known >= 0) & (known < 240_000) & (known % 100 < 60) & (known % 10_000 < 6000)).all())


def _unpacked(values: np.ndarray, column: Column) -> np.ndarray:
    column.note("was read as times of day written hhmmss")
    return values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100


def _from_numbers(values: np.ndarray, column: Column) -> Times:
    known, unit = values[~np.isnan(values)], _stated_unit(column)
    middle = np.median(known)
    for name, per_second in _UNIX_UNITS.items():
        if _UNIX_RANGE[0] < middle / per_second < _UNIX_RANGE[1] and np.isclose((unit or 0) * per_second, bool(unit)):
            column.refuse(np.abs(values / per_second) > 1e11, "is not a time")
            column.note(f"was read as Unix time in {name}")
            seconds = np.where(values == 0, np.nan, values / per_second)  # zero is a clock not yet set
            return Times(after(_UNIX_EPOCH, seconds), utc=True)
    if unit in (None, DAY) and _are_serial_days(known, column):
        column.note("was read as a spreadsheet's serial days")
        return Times(after(_SPREADSHEET_EPOCH, np.round(values * DAY, 3)), _says_utc(column))
    if unit is None and _skips_like_a_clock(known):
        return Times(across_midnight(_unpacked(values, column)))
    if unit is None:
        column.note("was read as elapsed seconds")
    return Times(values * (unit or 1.0))


def _are_serial_days(known: np.ndarray, column: Column) -> bool:
    """Days and seconds of a day share a range. As seconds, days would come at an absurd or uneven rate."""
    if known.min() < _SERIAL_RANGE[0] or known.max() > _SERIAL_RANGE[1]:
        return False
    steps = np.diff(np.unique(known))
    step = np.median(steps) if len(steps) else np.inf
    whole_milliseconds = np.allclose(known, np.round(known, 3), rtol=0, atol=1e-7)
    return "date" in column.name.lower() or step < 0.004 or (step < 0.5 and not whole_milliseconds)


def _skips_like_a_clock(known: np.ndarray) -> bool:
    """Whether frequent fixes never show 60 to 99 in their last two digits, though they pass a hundred."""
    steps = np.diff(known)
    passing = steps[np.diff(known // 100) != 0]
    if not len(passing) or not _could_be_packed(known) or known.max() < 1000:
        return False
    return bool(np.median(steps) < 30 and np.median(passing % 4000) <= 40 + 2 * np.median(steps))
