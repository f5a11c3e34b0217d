"""NMEA 0183 logs, in which several sentences in a row describe one fix."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from statespace.core.errors import import_extra
from statespace.io.coordinates import from_packed
from statespace.io.gps_log import GpsLog, make_log
from statespace.io.source import Source, counted
from statespace.io.times import DAY, across_midnight, after

SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}(RMC|GGA|GLL|VTG|ZDA),[-+\w.,]*(\*[0-9A-Fa-f]{0,2})?")

_FEWEST_FIELDS = {"RMC": 9, "GGA": 6, "GLL": 5, "VTG": 4, "ZDA": 4}
_KMH_PER_KNOT = 1.852
_MEASURED = ["lat", "lon", "speed", "bearing"]


@dataclass
class _Report:
    """What a sentence says, or all the sentences of one moment together."""

    line: int
    clock: float | None = None  # seconds since midnight
    void: bool = False
    values: dict[str, float] = field(default_factory=dict)  # the measurements, and "day" since 1970


def read_nmea(lines: list[str], source: Source) -> GpsLog:
    """One fix for each run of sentences with the same time. Speeds are in knots."""
    epochs = _merge(_reports(lines, source))
    if not epochs:
        raise source.error("has no sound NMEA sentences with a time")
    values = pd.DataFrame([epoch.values for epoch in epochs], columns=[*_MEASURED, "day"], dtype=float)
    fixes, void = values[_MEASURED].copy(), np.array([epoch.void for epoch in epochs])
    if void.any():
        fixes.loc[void] = np.nan
        source.note(f"The receiver had no fix at {counted(void.sum(), 'time')}, kept with no position.")
    days = values["day"].to_numpy(copy=True)
    if not np.isnan(days[~void]).all():
        days[void & _far_from(days, days[~void])] = np.nan
    times = _times(np.array([epoch.clock for epoch in epochs], dtype=float), days, source)
    fixes.insert(0, "time", times)
    fix = np.array([epoch.void or epoch.values.keys() != {"day"} for epoch in epochs])  # not a lone ZDA
    numbers = np.array([epoch.line for epoch in epochs])
    return make_log(fixes[fix], numbers[fix], source, speed_unit="knots", utc=True)


def _far_from(days: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Before its first fix a receiver may report the date that it left the factory with."""
    return (days < np.nanmin(sound) - 1) | (days > np.nanmax(sound) + 1)


def _reports(lines: list[str], source: Source) -> Iterator[_Report]:
    pynmea2 = import_extra("pynmea2", "gps")
    bad_checksums = damaged = 0
    for number, line in enumerate(lines, start=1):
        for match in () if line.startswith("#") else SENTENCE.finditer(line):
            try:
                yield _interpret(match[1], pynmea2.parse(match[0]).data, number, checked=bool(match[2]))
            except pynmea2.ChecksumError:
                bad_checksums += 1
            except (ValueError, OverflowError):
                damaged += 1
    source.left_out(bad_checksums, "sentence", "with a bad checksum")
    source.left_out(damaged, "damaged sentence")


def _interpret(kind: str, data: list[str], line: int, checked: bool) -> _Report:
    """Read the fields by position: pynmea2's own conversions give 0 degrees for an empty one."""
    if len(data) < _FEWEST_FIELDS[kind] and not checked:
        raise ValueError("the sentence is cut short")
    data = data + [""] * 12
    if kind == "RMC":
        values = _position(*data[2:6]) | _floats(speed=data[6], bearing=data[7])
        values |= _day(data[8][:2], data[8][2:4], data[8][4:])
        return _Report(line, _clock(data[0]), data[1] == "V" or data[11] == "N", values)
    if kind == "GGA":
        return _Report(line, _clock(data[0]), data[5] == "0", _position(*data[1:5]))
    if kind == "GLL":
        return _Report(line, _clock(data[4]), data[5] == "V" or data[6] == "N", _position(*data[:4]))
    if kind == "ZDA":
        return _Report(line, _clock(data[0]), values=_day(*data[1:4]))
    return _Report(line, values=_velocity(data))


def _velocity(data: list[str]) -> dict[str, float]:
    """A VTG sentence, whose oldest form has no letters between its four numbers."""
    if data[8] == "N":
        return {}
    knots, kmh = (data[4], data[6]) if data[1] == "T" or any(data[4:]) else (data[2], data[3])
    from_kmh = {"speed": float(kmh) / _KMH_PER_KNOT} if kmh else {}
    return from_kmh | _floats(speed=knots, bearing=data[0])


def _floats(**fields: str) -> dict[str, float]:
    return {name: float(text) for name, text in fields.items() if text}


def _position(lat: str, north: str, lon: str, east: str) -> dict[str, float]:
    if not lat and not lon:
        return {}
    position = {"lat": from_packed(float(lat)), "lon": from_packed(float(lon))}
    if not any(position.values()):
        return position
    if north not in ("N", "S") or east not in ("E", "W") or np.isnan(sum(position.values())):
        raise ValueError("not a position")
    return {"lat": position["lat"] * (1, -1)[north == "S"], "lon": position["lon"] * (1, -1)[east == "W"]}


def _clock(text: str) -> float:
    if not text:
        return np.nan
    if not re.fullmatch(r"(?:[01]\d|2[0-3])[0-5]\d[0-6]\d(?:\.\d*)?", text):
        raise ValueError("not a time of day")
    return 3600 * int(text[:2]) + 60 * int(text[2:4]) + float(text[4:])


def _day(day: str, month: str, year: str) -> dict[str, float]:
    if not (day + month).strip("0"):
        return {}
    century = 0 if len(year) == 4 else 1900 if int(year) >= 80 else 2000  # GPS time began in 1980
    return {
        "day": (datetime.date(century + int(year), int(month), int(day)) - datetime.date(1970, 1, 1)).days
    }


def _merge(reports: Iterator[_Report]) -> list[_Report]:
    """Join the sentences of each moment. VTG has no time, and belongs to the moment before it."""
    epochs: list[_Report] = []
    for report in reports:
        if epochs and report.clock in (None, epochs[-1].clock):
            epochs[-1].values = report.values | epochs[-1].values
            epochs[-1].void |= report.void
        elif report.clock is not None:
            epochs.append(report)
    return epochs


def _times(clock: np.ndarray, days: np.ndarray, source: Source) -> np.ndarray:
    """Date each fix from the last one that had a date (or the first that will), counting midnights."""
    running = across_midnight(clock)
    start = pd.Series(days * DAY - np.round(running - clock)).ffill().bfill().to_numpy()
    if np.isnan(start).all():
        source.note("The log has no dates, so its times are seconds since the midnight before it starts.")
        return running
    return after(after(np.datetime64("1970-01-01", "us"), start), running)
