"""Positions that a table gives as east and north."""

import numpy as np

from statespace.core.errors import InputError, import_extra
from statespace.io.names import words
from statespace.io.tables.cells import Column
from statespace.io.tables.numbers import parse_numbers

_METERS = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}


def to_degrees(east: Column, north: Column, crs: str) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes in WGS 84, from coordinates in a reference system and in its own unit."""
    pyproj = import_extra("pyproj", "gps")
    try:
        transformer = pyproj.Transformer.from_crs(int(crs) if crs.isdecimal() else crs, 4326, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"--crs takes a reference system such as EPSG:32632, not {crs!r}.") from None
    x, y = parse_numbers(east), parse_numbers(north)
    void = (x == 0) & (y == 0) & (np.nanmedian(np.hypot(x, y)) > 1e4)
    lon, lat = map(np.array, transformer.transform(*(np.where(void, np.nan, part).tolist() for part in (x, y))))
    given = ~np.isnan(x + y) & ~void
    east.refuse(given & ~np.isfinite(lat + lon), f"lies outside the reference system {crs}")
    if area := transformer.source_crs.area_of_use:
        outside = (lat < area.south - 3) | (lat > area.north + 3)
        outside |= (area.west < area.east) & ((lon < area.west - 6) | (lon > area.east + 6))
        if outside[given].mean() > 0.5:
            east.source.note(f"The fixes lie outside the region of {crs}: check --crs, and which column is east.")
    return np.where(given, lat, np.nan), np.where(given, lon, np.nan)


def to_meters(column: Column) -> np.ndarray:
    """By the unit that ends the column's name, if it has one."""
    return parse_numbers(column) * _METERS.get((words(column.unit or column.name) or [""])[-1], 1.0)


def look_like_degrees(east: np.ndarray, north: np.ndarray) -> bool:
    """Whether they are in the range of degrees, and in steps too short to be metres."""
    steps = np.hypot(np.diff(east), np.diff(north))
    in_range = np.nanmax(np.abs(east)) <= 360 and np.nanmax(np.abs(north)) <= 90
    return bool(in_range and (steps > 0).any() and np.median(steps[steps > 0]) < 0.05)
