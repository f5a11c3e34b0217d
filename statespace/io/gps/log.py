"""What every GPS reader returns, and the checks that all their fixes go through."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statespace.io.source import Source, counted

_NEAR_ORIGIN = 0.1  # degrees; a track that comes this close may really pass through (0, 0)


@dataclass(frozen=True, eq=False)
class GpsLog:
    """The fixes of a GPS file, neither sorted nor merged.

    Attributes:
        fixes: The columns ``time``, ``lat``, ``lon``, ``speed``, ``bearing`` and, if they were asked for,
            ``group`` and ``state``. Times are ``datetime64`` with no zone, or float seconds if the file has no dates.
            Angles are in degrees, and NaN is what the file does not give.
        speed_unit: ``"m/s"``, ``"km/h"``, ``"knots"`` or ``"mph"``; ``None`` if the file doesn't say.
        utc: Whether the times are known to be UTC. Otherwise they are as the file wrote them.
        notes: What was left out or assumed.
    """

    fixes: pd.DataFrame
    speed_unit: str | None
    utc: bool
    notes: list[str]


def make_log(fixes: pd.DataFrame, lines: np.ndarray, source: Source, *, speed_unit: str | None, utc: bool) -> GpsLog:
    """Drop the fixes that have no time, blank out placeholders, and refuse impossible positions."""
    timed = fixes["time"].notna().to_numpy()
    if not timed.any():
        raise source.error("has no fixes with a time")
    source.left_out(int((~timed).sum()), "row", "with no time")
    fixes = fixes[timed].reset_index(drop=True)
    _check_range(fixes, lines[timed], source)
    _blank_positions(fixes, source)
    _blank(fixes, ["speed"], (fixes["speed"] < 0) | np.isinf(fixes["speed"]), "a negative speed", source)
    _blank_bearings(fixes, source)
    return GpsLog(fixes, speed_unit if fixes["speed"].notna().any() else None, utc, list(source.notes))


def _check_range(fixes: pd.DataFrame, lines: np.ndarray, source: Source) -> None:
    unavailable = (fixes["lat"] == 91) & (fixes["lon"] == 181)  # how ships' transponders say so
    _blank(fixes, ["lat", "lon"], unavailable, "the placeholder position (91, 181)", source)
    for name, word, low, high in (("lat", "latitude", -90, 90), ("lon", "longitude", -180, 360)):
        outside = ((fixes[name] < low) | (fixes[name] > high)).to_numpy()
        if outside.any():
            row = int(outside.argmax())
            problem = f"the {word} {fixes[name][row]:.10g} is not between {low} and {high} degrees"
            raise source.error(problem, lines[row])


def _blank_positions(fixes: pd.DataFrame, source: Source) -> None:
    half = fixes["lat"].isna() != fixes["lon"].isna()
    _blank(fixes, ["lat", "lon"], half, "half a position", source)
    distance = np.hypot(fixes["lat"], (fixes["lon"] + 180) % 360 - 180)
    if distance[distance > 0].min() > _NEAR_ORIGIN:
        everything = ["lat", "lon", "speed", "bearing"]  # a receiver with no fix has no velocity either
        _blank(fixes, everything, distance == 0, "the placeholder position (0, 0)", source)
    if fixes["lat"].isna().all():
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
