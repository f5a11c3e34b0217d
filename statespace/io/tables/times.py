"""A column of moments: dates with times of day and zones, or plain numbers."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace.io.source import quoted
from statespace.io.tables.cells import Column
from statespace.io.tables.dates import parse_dates
from statespace.io.tables.numbers import holds_numbers, is_number, parse_numbers

DAY = 86_400.0

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_COMPACT = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(\d{6}|\d{4})?")
_CLOCK = re.compile(
    r"""(?:(?<!\d)(?P<h>\d{1,4}):(?P<m>\d\d)(?::(?P<s>\d\d))?
         | (?<=\d[T\s_])(?P<h2>\d\d?)[.-]?(?P<m2>\d\d)[.-]?(?P<s2>\d\d)(?!\d))
        (?:[.,:](?P<fraction>\d+))?
        \s*(?:(?P<half>[AaPp])\.?\s?[Mm]\b\.?)?
        \s*(?P<zone>[A-Z]{1,5}\b|z\b|utc\b)?
        \s*(?:(?P<sign>[-+−])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s*[(\[].*[)\]]|\s[A-Z]{3,5}\b)?)?""",
    re.VERBOSE,
)
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12}
_ZONES |= {"NZDT": 13, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


class Times(NamedTuple):
    """Moments as ``datetime64[us]`` or as floats, and whether they stated a zone."""

    values: np.ndarray
    utc: bool = False


def parse_times(column: Column) -> Times:
    """Dates as moments in UTC, times of day as seconds since midnight, and numbers as they are."""
    cells = column.cells[column.present]
    if cells.dtype == object and len(cells) and all(map(_COMPACT.fullmatch, cells)):
        column.note("was read as dates written yyyymmdd")
        return _from_text(replace(column, cells=np.array(list(map(_spell_out, column.cells)), dtype=object)))
    if holds_numbers(column) or sum(map(is_number, cells[:100])) > len(cells[:100]) / 2:
        return Times(parse_numbers(column))
    return _from_iso(column) or _from_text(column)


def after(start: np.ndarray | np.datetime64, seconds: np.ndarray) -> np.ndarray:
    """The moments that lie some seconds after a start; NaT for NaN."""
    return start + np.round(seconds * 1e6).astype("m8[us]")


def across_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day made to run on past midnight. A small step back is only disorder, and stays."""
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    days = np.cumsum(steps < -DAY / 2) - np.cumsum(steps > DAY - 600)
    result = seconds.copy()
    result[known] += DAY * days
    return result


def _spell_out(cell: str) -> str:
    return f"{cell[:8]}T{cell[8:]:0<6}" if cell.isdigit() else cell


def _from_iso(column: Column) -> Times | None:
    """The fast way, for a column that is all ISO 8601, with zones throughout or with none."""
    zoned = {match and bool(match[1]) for match in map(_ISO.fullmatch, column.cells[column.present])}
    if zoned not in ({True}, {False}):
        return None
    moments = pd.to_datetime(column.cells, format="ISO8601", utc=True, errors="coerce")
    values = moments.tz_localize(None).to_numpy().astype("M8[us]")
    return None if np.isnat(values[column.present]).any() else Times(values, True in zoned)


def _from_text(column: Column) -> Times:
    """Part each cell into a date and a time of day; a column has few distinct dates to puzzle out."""
    dates, seconds, offsets = zip(*map(_split, column.cells), strict=True)
    clock, offset = np.array(seconds), np.array(offsets)
    column.refuse(np.isinf(clock), "is not a time of day")
    utc = _states_zones(offset, column)
    shift = offset if utc else 0.0
    codes, distinct = pd.factorize(np.where(column.present, np.array(dates, dtype=object), ""))
    if not any(distinct):
        column.refuse(column.present & np.isnan(clock), "is not a date or a time")
        column.note("has times with no date, which were read as seconds since midnight")
        return Times(clock - shift, utc)
    column.refuse(clock > DAY + 1, "is not a time of day")
    return Times(after(parse_dates(distinct, codes, column), np.nan_to_num(clock) - shift), utc)


def _states_zones(offsets: np.ndarray, column: Column) -> bool:
    """Whether to shift the times to UTC; offsets that are absent become zero where that is harmless."""
    unknown, stated = np.isinf(offsets), np.isfinite(offsets)
    if unknown.any():
        zones = {match["zone"] for match in map(_CLOCK.search, column.cells) if match}
        if len(zones) > 1:
            column.refuse(unknown, "has a time zone that is not known: write it as an offset such as +02:00")
        column.note(f"has the zone {quoted(zones.pop())}, whose offset is not known, and was read as written")
    if stated.any() and (bare := column.present & ~stated).any():
        if offsets[stated].any():
            column.refuse(bare, "has no time zone, though other times in the column do")
        column.note("has some times with no zone, which were taken to be UTC like the others")
    offsets[~stated] = 0.0
    return bool(stated.any())


def _split(cell: str) -> tuple[str, float, float]:
    """A cell's date, seconds since midnight and offset from UTC: NaN if absent, infinite if unusable."""
    match = _CLOCK.search(cell) if len(cell) < 100 else None
    if match is None:
        return cell[:100], np.nan, np.nan
    date = (cell[: match.start()] + " " + cell[match.end() :]).strip()
    return date, _seconds(match), _offset(match)


def _seconds(match: re.Match[str]) -> float:
    hours, minutes = int(match["h"] or match["h2"]), int(match["m"] or match["m2"])
    seconds, fraction = match["s"] or match["s2"], match["fraction"]
    if fraction and not seconds:  # a stopwatch's 12:34.5
        return 60 * hours + float(f"{minutes}.{fraction}")
    if minutes > 59 or int(seconds or 0) > 60:
        return np.inf
    if match["half"] and hours <= 12:
        hours = hours % 12 + (12 if match["half"] in "Pp" else 0)
    return 3600 * hours + 60 * minutes + float(f"{seconds or 0}.{fraction or 0}")


def _offset(match: re.Match[str]) -> float:
    if match["sign"]:
        size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        return size if match["sign"] == "+" else -size
    return 3600 * _ZONES.get(match["zone"].upper(), np.inf) if match["zone"] else np.nan
