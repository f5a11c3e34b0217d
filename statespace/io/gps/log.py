"""What every GPS reader returns, and the checks that all their fixes go through."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace.io.gps import clock
from statespace.io.source import Source, counted

_EARTH_METERS = 6.371e6
_NEAR_ORIGIN = 0.1  # degrees; a track that comes this close may really pass through (0, 0)


class Options(NamedTuple):
    """What the user said of a log: the names of columns by role, their reference system, and the clock's zone."""

    names: Mapping[str, str | None] = {}
    crs: str | None = None
    timezone: str | None = None


@dataclass(frozen=True, eq=False)
class GpsLog:
    """The fixes of a GPS file, neither sorted nor merged.

    Attributes:
        fixes: The columns ``time``, ``lat``, ``lon``, ``speed``, ``bearing`` and, if they were asked for,
            ``group`` and ``state``. Times are ``datetime64`` with no zone, or float seconds if the file has no dates.
            Angles are in degrees, and NaN is what the file does not give. If the file has them, there is also each
            fix's ``accuracy``; and for a table in metres with no reference system, ``east`` and ``north``, while
            ``lat`` and ``lon`` are NaN.
        speed_unit: ``"m/s"``, ``"km/h"``, ``"knots"`` or ``"mph"``; ``None`` if the file doesn't say.
        utc: Whether the times are known to be UTC. Otherwise they are as the file wrote them.
        notes: What was left out or assumed.
    """

    fixes: pd.DataFrame
    speed_unit: str | None
    utc: bool
    notes: list[str]


def make_log(
    fixes: pd.DataFrame,
    lines: np.ndarray,
    source: Source,
    *,
    speed_unit: str | None,
    utc: bool,
    zone: str | None = None,
    void: np.ndarray | None = None,
) -> GpsLog:
    """Drop the fixes that have no time, blank out placeholders, refuse impossible positions, and mend the clock.

    ``void`` marks the rows at which the receiver had no fix.
    """
    if void is not None and void.any():
        fixes.loc[void, fixes.columns.difference(["time", "group", "state"])] = np.nan
        source.note(f"The receiver had no fix at {counted(void.sum(), 'time')}, kept with no position.")
    timed = fixes["time"].notna().to_numpy()
    if not timed.any():
        raise source.error("has no fixes with a time")
    source.left_out(int((~timed).sum()), "row", "with no time")
    fixes, lines = fixes[timed].reset_index(drop=True), lines[timed]
    _check_range(fixes, lines, source)
    _blank_positions(fixes, source)
    _blank(fixes, ["speed"], (fixes["speed"] < 0) | np.isinf(fixes["speed"]), "a negative speed", source)
    _blank(fixes, ["speed"], (fixes["speed"] > 900) & _is_nines(fixes["speed"]), "a speed of all nines", source)
    _blank_bearings(fixes, source)
    if "accuracy" in fixes:
        fixes["accuracy"] = fixes["accuracy"].where((fixes["accuracy"] > 0) & np.isfinite(fixes["accuracy"]))
        fixes = fixes if fixes["accuracy"].notna().any() else fixes.drop(columns="accuracy")
    is_dated = fixes["time"].dtype.kind == "M"
    if zone and (utc or not is_dated):
        source.note(f"--timezone was not used, since the times {'are in UTC' if is_dated else 'have no dates'}.")
    if is_dated:
        fixes["time"], utc = _mended_times(fixes, lines, source, not utc, zone), utc or bool(zone)
    return GpsLog(fixes, speed_unit if fixes["speed"].notna().any() else None, utc, list(source.notes))


def _mended_times(fixes: pd.DataFrame, lines: np.ndarray, source: Source, local: bool, zone: str | None) -> np.ndarray:
    times = fixes["time"].to_numpy(copy=True)
    lat, lon = np.radians(fixes[["lat", "lon"]].to_numpy().T)
    on_globe = _EARTH_METERS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    places = fixes[["east", "north"]].to_numpy() if "east" in fixes else on_globe
    tracks = fixes.groupby("group", sort=False).indices.values() if "group" in fixes else [np.arange(len(fixes))]
    for rows in tracks:
        times[rows] = clock.mended(times[rows], places[rows], lines[rows], source, local, zone)
    return times


def _is_nines(values: pd.Series) -> pd.Series:
    """Whether each is 99, -999, 9999.9 or the like."""
    large = values[values.abs() >= 99].unique()
    return values.isin([x for x in large if set(f"{abs(x):.10g}") <= {"9", "."}])


def _check_range(fixes: pd.DataFrame, lines: np.ndarray, source: Source) -> None:
    unavailable = (fixes["lat"] == 91) & (fixes["lon"] == 181)  # how ships' transponders say so
    _blank(fixes, ["lat", "lon"], unavailable, "the placeholder position (91, 181)", source)
    _blank(fixes, ["lat", "lon"], _is_nines(fixes["lat"]) & _is_nines(fixes["lon"]), "a position of all nines", source)
    for name, word, low, high in (("lat", "latitude", -90, 90), ("lon", "longitude", -180, 360)):
        outside = ((fixes[name] < low) | (fixes[name] > high)).to_numpy()
        if outside.any():
            row = int(outside.argmax())
            problem = f"the {word} {fixes[name][row]:.10g} is not between {low} and {high} degrees"
            raise source.error(problem, lines[row])


def _blank_positions(fixes: pd.DataFrame, source: Source) -> None:
    first, second = ("east", "north") if "east" in fixes else ("lat", "lon")
    _blank(fixes, [first, second], np.isfinite(fixes[first]) != np.isfinite(fixes[second]), "half a position", source)
    distance = np.hypot(fixes["lat"], (fixes["lon"] + 180) % 360 - 180)
    if distance[distance > 0].min() > _NEAR_ORIGIN:
        everything = ["lat", "lon", "speed", "bearing"]  # a receiver with no fix has no velocity either
        _blank(fixes, everything, distance == 0, "the placeholder position (0, 0)", source)
    if fixes[first].isna().all():
        raise source.error("has no fixes with a position")


def _blank_bearings(fixes: pd.DataFrame, source: Source) -> None:
    """A placeholder is one value over and over; many different negative bearings run from -180 to 180."""
    bearing = fixes["bearing"]
    signed = bearing.between(-180, 0, inclusive="left")
    if bearing[signed].nunique() > 2 and not bearing.between(180, 360, inclusive="right").any():
        source.note("Bearings run from -180 to 180, and were turned to run from 0 to 360.")
        fixes.loc[signed, "bearing"] += 360
    outside = (fixes["bearing"] < 0) | (fixes["bearing"] > 360)
    _blank(fixes, ["bearing"], outside, "a bearing outside 0 to 360", source)


def _blank(fixes: pd.DataFrame, columns: list[str], rows: pd.Series, what: str, source: Source) -> None:
    if rows.any():
        fixes.loc[rows, columns] = np.nan
        source.note(f"Read {what} as missing in {counted(int(rows.sum()), 'row')}.")
