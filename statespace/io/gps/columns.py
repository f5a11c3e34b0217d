"""Finding the fixes in a table, by the names that loggers usually give their columns."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from statespace.io.gps.coordinates import parse_angles
from statespace.io.gps.log import GpsLog, make_log
from statespace.io.gps.times import gps_times
from statespace.io.names import listed, resolve, stem, words
from statespace.io.source import Source
from statespace.io.tables.cells import Column
from statespace.io.tables.numbers import parse_numbers

_USUAL_NAMES = {  # the likeliest first
    "time": "timestamp datetime time basedatetime recordedattime recordedat epoch unix unixtime utc zeit "
    "uhrzeit heure hora elapsed elapsedtime secondselapsed seconds millis ts t",
    "date": "date datum fecha",
    "lat": "lat latitude breite breitengrad latitud latitudine",
    "lon": "lon lng long longitude laenge lange langengrad longitud longitudine",
    "speed": "speed sog speedoverground groundspeed velocity vel spd geschwindigkeit vitesse velocidad",
    "bearing": "bearing course cog courseoverground heading trueheading azimuth hdg kurs",
}
_SPEED_UNITS = {
    "km/h": "kmh kph kmph kmhr kmh1 kmperhour kilometersperhour kilometresperhour",
    "mph": "mph mih milesperhour",
    "knots": "kn kt kts knot knots",
    "m/s": "ms mps ms1 msec meterspersecond metrespersecond",
}
_PREFIXES = "gps|gnss|location|position|pos|fix|decimal|utc|local|device|unix|epoch"
_UNITS = "deg degrees dd rad wgs84 ns ew utc gmt local iso s sec seconds millis us min minutes h hours"
_SUFFIXES = " ".join([_UNITS, *_SPEED_UNITS.values()]).replace(" ", "|")


def log_from_columns(columns: Mapping[str, Column], given: Mapping[str, str | None], source: Source) -> GpsLog:
    """The fixes of a table; ``given`` has the names that the user chose, by role."""
    found = {role: _find(role, given.get(role), columns, source) for role in (*_USUAL_NAMES, "group", "state")}
    time, lat, lon = found["time"] or found["date"], found["lat"], found["lon"]
    if time is None or lat is None or lon is None:
        role = "time" if time is None else "lat" if lat is None else "lon"
        raise source.error(f"has no usual {role} column: name one of {listed(columns)} with --{role}")
    times = gps_times(time, None if found["date"] is time else found["date"])
    speeds, unit = _speeds(found["speed"]) if found["speed"] else (np.nan, None)
    bearing = found["bearing"]
    fixes = pd.DataFrame(
        {
            "time": times.values,
            "lat": _coordinate(lat, "NS", columns),
            "lon": _coordinate(lon, "EW", columns),
            "speed": speeds,
            "bearing": _bearing(bearing) if bearing else np.nan,
        }
    )
    for role in ("group", "state"):
        if column := found[role]:
            fixes[role] = _labels(column)
    return make_log(fixes, time.lines, source, speed_unit=unit, utc=times.utc)


def _find(role: str, given: str | None, columns: Mapping[str, Column], source: Source) -> Column | None:
    """The column that was named; else a usual name, bare or with such trimmings as in ``gps_speed_kmh``."""
    if given is not None:
        return columns[resolve(given, columns, source)]
    usual = _USUAL_NAMES.get(role, "").split()
    trimmed = [f"(?:{_PREFIXES}){{0,2}}{name}(?:{_SUFFIXES})?" for name in usual if len(name) > 2]
    stems = {name: stem(name) for name in columns}
    patterns = usual + trimmed + [f"t(?:{_SUFFIXES})"] * (role == "time")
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
    return parse_numbers(column), _speed_unit(column.name)


def _speed_unit(name: str) -> str | None:
    """The unit that ends a name, as in ``Speed (km/h)`` and ``speed_kmh``."""
    parts = words(name)
    endings = {"".join(parts[start:]) for start in range(len(parts))}
    endings |= {part.removeprefix("speed") for part in parts[-1:]}
    return next((unit for unit, names in _SPEED_UNITS.items() if endings & set(names.split())), None)


def _labels(column: Column) -> np.ndarray:
    if column.cells.dtype.kind != "f":
        return column.cells
    labels = ["" if np.isnan(cell) else str(cell).removesuffix(".0") for cell in column.cells]
    return np.array(labels, dtype=object)
