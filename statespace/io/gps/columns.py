"""Finding the fixes in a table, by the names that loggers usually give their columns."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statespace.core.errors import InputError
from statespace.io.gps import marks, projected
from statespace.io.gps.coordinates import parse_angles
from statespace.io.gps.log import GpsLog, Options, make_log
from statespace.io.gps.times import from_parts, gps_times
from statespace.io.names import listed, resolve, stem, words
from statespace.io.source import Source, counted
from statespace.io.tables.cells import Column, is_value
from statespace.io.tables.numbers import holds_numbers, parse_numbers
from statespace.io.tables.times import Times

_USUAL_NAMES = {  # the likeliest first
    "time": "timestamp datetime time basedatetime recordedattime recordedat epoch unix unixtime utc zeit "
    "uhrzeit heure hora ora tijd timeofday hhmmss dateandtime elapsed elapsedtime secondselapsed seconds millis ts t",
    "date": "date datum fecha data dia jour day ymd yymmdd ddmmyy yyyymmdd",
    "lat": "lat latitude breite breitengrad latitud latitudine",
    "lon": "lon lng long longitude laenge lange langengrad longitud longitudine",
    "speed": "speed sog speedoverground groundspeed velocity vel spd geschwindigkeit vitesse velocidad",
    "bearing": "bearing course cog courseoverground heading trueheading azimuth hdg kurs",
    "east": "east easting x e",
    "north": "north northing y n",
    "accuracy": "accuracy horizontalaccuracy hacc eph accuracyhorizontal horizontalaccuracyestimate horizontalerror",
}
_SPEED_UNITS = {
    "km/h": "kmh kph kmph kmhr kmh1 kmperhour kilometersperhour kilometresperhour",
    "mph": "mph mih milesperhour",
    "knots": "kn kt kts knot knots",
    "m/s": "ms mps ms1 msec meterspersecond metrespersecond",
}
_PARTS = [("year", "yr"), ("month", "mon"), ("day",), ("hour", "hr"), ("minute", "min"), ("second", "sec")]
_PREFIXES = "gps|gnss|location|position|pos|fix|decimal|utc|local|device|unix|epoch|gmt|lmt|acquisition|utm|eobs"
_UNITS = "m km ft deg degrees dd rad wgs84 ns ew utc gmt local iso s sec seconds millis us min minutes h hours"
_SUFFIXES = " ".join([_UNITS, *_SPEED_UNITS.values()]).replace(" ", "|")


def log_from_columns(columns: Mapping[str, Column], options: Options, source: Source) -> GpsLog:
    """The fixes of a table."""
    given = options.names
    found = {role: _find(role, given.get(role), columns, source) for role in ("speed", "bearing", "group", "state")}
    times, lines = _times(columns, given.get("time"), source), next(iter(columns.values())).lines
    fixes = pd.DataFrame({"time": times.values} | _positions(columns, options, source))
    fixes["speed"], unit = _speeds(found["speed"]) if found["speed"] else (np.nan, None)
    fixes["bearing"] = _bearing(found["bearing"]) if found["bearing"] else np.nan
    if (accuracy := _find("accuracy", given.get("accuracy"), columns, source)) and (
        given.get("accuracy") or holds_numbers(accuracy)
    ):
        fixes["accuracy"] = projected.to_meters(accuracy)
    if {"mmsi", "sog"} & {stem(name) for name in columns}:
        unit = _without_ais_marks(fixes, source, any(stem(name) == "mmsi" for name in columns), unit)
    for role in ("group", "state"):
        if column := found[role]:
            fixes[role] = column.text
    others = {name: column for name, column in columns.items() if not any(column is x for x in found.values())}
    kept = ~marks.rejected_rows(others, len(lines))
    source.left_out(int((~kept).sum()), "row", "that the file marks as rejected")
    fixes, void = fixes[kept].copy(), marks.void_rows(others, len(lines))[kept]
    return make_log(fixes, lines[kept], source, speed_unit=unit, void=void, utc=times.utc, zone=options.timezone)


def _lacks(role: str, columns: Mapping[str, Column], source: Source) -> InputError:
    return source.error(f"has no usual {role} column: name one of {listed(columns)} with --{role}")


def _times(columns: Mapping[str, Column], given: str | None, source: Source) -> Times:
    """Of several dates, that which is named as the time is goes with it: ``UTC DATE`` with ``UTC TIME``."""
    by_stem = {stem(name).removesuffix("s"): column for name, column in columns.items()}
    parts = [next((by_stem[x] for x in names if x in by_stem), None) for names in _PARTS]
    time = _find("time", given, columns, source)
    if all(parts[:4]) and given is None and (time is None or any(time is part for part in parts)):
        return from_parts(parts)
    twin = time and "time" in stem(time.name) and by_stem.get(stem(time.name).replace("time", "date"))
    date = twin or _find("date", None, columns, source)
    if all(parts[:3]) and date and date is parts[2]:
        date = replace(date, cells=from_parts([*parts[:3], None, None, None]).values.astype(str).astype(object))
    elif date and stem(date.name) in ("day", "data") and not _holds_dates(date):
        date = None
    if not (time := time or date):
        raise _lacks("time", columns, source)
    return gps_times(time, None if date is time else date)


def _holds_dates(column: Column) -> bool:
    cells = column.text[column.present][:20]
    return all(is_value(cell) and len(cell) >= 6 and not re.fullmatch(r"-?\d*[.,]\d*", cell) for cell in cells)


def _positions(columns: Mapping[str, Column], options: Options, source: Source) -> dict[str, Any]:
    """Degrees come first, unless the user names metres or their reference system."""

    def pair(*roles: str) -> list[Any]:
        return [_find(role, options.names.get(role), columns, source) for role in roles]

    is_named = bool(options.names.get("east") or options.names.get("north"))
    lat, lon = (None, None) if is_named else pair("lat", "lon")
    if lat and lon and not options.crs:
        return {"lat": _coordinate(lat, "NS", columns), "lon": _coordinate(lon, "EW", columns)}
    east, north = (lon, lat) if options.names.get("lat") else pair("east", "north")
    east, north = (east, north) if east and north else (lon, lat)
    if not (east and north):
        raise _lacks(
            ("east" if options.names.get("north") else "north") if is_named else "lon" if lat else "lat",
            columns,
            source,
        )
    if options.crs:
        return dict(zip(("lat", "lon"), projected.to_degrees(east, north, options.crs), strict=True))
    x, y = projected.to_meters(east), projected.to_meters(north)
    if not is_named and len(stem(east.name)) == 1 and projected.look_like_degrees(x, y):
        both = listed([east.name, north.name])
        raise source.error(
            f"may have degrees or metres in {both}: name them with --lon and --lat, or --east and --north"
        )
    source.note(f"Took {listed([east.name, north.name])} as east and north on a plane; --crs puts them on the map.")
    return {"lat": np.nan, "lon": np.nan, "east": x, "north": y}


def _without_ais_marks(fixes: pd.DataFrame, source: Source, is_ais: bool, unit: str | None) -> str | None:
    """A ship's transponder sends 102.3 knots and 360° for what it does not know. Gives the unit of speed."""
    is_ais = is_ais or bool((fixes["speed"] == 102.3).any() and fixes["speed"].between(60, 102.2).sum() == 0)
    for name, mark in (("speed", 102.3), ("bearing", 360.0), ("lat", 91.0), ("lon", 181.0)) if is_ais else ():
        if (rows := np.isclose(fixes[name], mark, atol=1e-5, rtol=0)).any():
            fixes.loc[rows, name] = np.nan
            source.note(f"Read AIS's {name} of {mark:g} as missing in {counted(int(rows.sum()), 'row')}.")
    return unit or ("knots" if is_ais else None)


def _find(role: str, given: str | None, columns: Mapping[str, Column], source: Source) -> Column | None:
    """The column that was named; else a usual name, bare or with such trimmings as in ``gps_speed_kmh``."""
    if given is not None:
        return columns[resolve(given, columns, source)]
    usual = _USUAL_NAMES.get(role, "").split()
    trimmed = [f"(?:{_PREFIXES}){{0,2}}{name}(?:{_SUFFIXES})?" for name in usual if len(name) > 2]
    stems = {name: stem(name) for name in columns}
    short = {
        "time": f"t(?:{_SUFFIXES})",
        "east": "(?:utm|pos)?[xe](?:m|km|ft)?",
        "north": "(?:utm|pos)?[yn](?:m|km|ft)?",
    }
    patterns = usual + trimmed + ([short[role]] if role in short else [])
    fits = {name: None for pattern in patterns for name in columns if re.fullmatch(pattern, stems[name])}
    names = [name for name in fits if columns[name].present.any()] or list(fits)[:1]
    if len(names) > 1:
        flag = "" if role == "date" else f"; --{role} chooses another"
        columns[names[0]].note(f"was taken for the {role}, among {listed(names)}{flag}")
    return columns[names[0]] if names else None


def _coordinate(column: Column, hemispheres: str, columns: Mapping[str, Column]) -> np.ndarray:
    """Degrees, signed by a column of hemisphere letters if one comes next, as some loggers write it."""
    degrees, names = parse_angles(column, hemispheres), list(columns)
    for name in names[names.index(column.name) + 1 :][:1]:
        letters = columns[name].cells[columns[name].present]
        if len(letters) and all(letter in tuple(hemispheres) for letter in letters):
            columns[name].note("gave the hemisphere")
            return np.where(columns[name].cells == hemispheres[1], -np.abs(degrees), degrees)
    return degrees


def _bearing(column: Column) -> np.ndarray:
    angles = parse_angles(column)
    return np.degrees(angles) % 360 if {"rad", "radians"} & set(words(column.name)) else angles


def _speeds(column: Column) -> tuple[np.ndarray, str | None]:
    """Speeds and their unit, which may stand in the header or after every number."""
    first = str(column.cells[column.present.argmax()])
    suffix = first.lstrip("-+0123456789., ")
    if unit := _speed_unit(suffix):
        cells = np.array([cell.removesuffix(suffix).strip() for cell in column.cells], dtype=object)
        return parse_numbers(replace(column, cells=cells)), unit
    return parse_numbers(column), _speed_unit(column.unit or column.name)


def _speed_unit(name: str) -> str | None:
    """The unit that ends a name, as in ``Speed (km/h)`` and ``speed_kmh``."""
    parts = words(name)
    endings = {"".join(parts[start:]) for start in range(len(parts))}
    endings |= {part.removeprefix("speed") for part in parts[-1:]}
    return next((unit for unit, names in _SPEED_UNITS.items() if endings & set(names.split())), None)
