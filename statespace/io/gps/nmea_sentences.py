"""The NMEA 0183 sentences that tell of a fix: RMC, GGA, GNS, GLL, VTG, GST and ZDA, from any talker."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from statespace.core.errors import import_extra
from statespace.io.gps.coordinates import from_packed
from statespace.io.source import Source

SENTENCE = re.compile(
    r"\$(?!P)[A-Z]{2}(RMC|GGA|GNS|GLL|VTG|GST|ZDA),(?:[-+\w., ]*(?=\*)|[-+\w.,]*)(\*[0-9A-Fa-f]{0,2})?"
)

_FEWEST_FIELDS = {"RMC": 9, "GGA": 6, "GNS": 6, "GST": 7, "GLL": 5, "VTG": 4, "ZDA": 4}
_KMH_PER_KNOT = 1.852


@dataclass
class Report:
    """What a sentence says, or all the sentences of one moment together."""

    line: int
    kinds: set[str]
    clock: float | None = None  # seconds since midnight
    void: bool = False
    values: dict[str, float] = field(default_factory=dict)  # the measurements, and "day" since 1970


def read_sentences(lines: list[str], source: Source) -> Iterator[Report]:
    """Every sound sentence, wherever in its line it starts; the others are counted."""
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


def _interpret(kind: str, data: list[str], line: int, checked: bool) -> Report:
    """Read the fields by position: pynmea2's own conversions give 0 degrees for an empty one."""
    if len(data) < _FEWEST_FIELDS[kind] and not checked:
        raise ValueError("the sentence is cut short")
    data = [text.strip() for text in data] + [""] * 12
    if kind == "RMC":
        values = _position(*data[2:6]) | _floats(speed=data[6], bearing=data[7])
        values |= _day(data[8][:2], data[8][2:4], data[8][4:])
        return Report(line, {kind}, _clock(data[0]), data[1] == "V" or data[11] == "N", values)
    if kind == "GGA":
        return Report(line, {kind}, _clock(data[0]), data[5] == "0", _position(*data[1:5]))
    if kind == "GNS":  # with a letter for each constellation
        return Report(line, {kind}, _clock(data[0]), set(data[5]) == {"N"}, _position(*data[1:5]))
    if kind == "GST":
        errors = list(_floats(north=data[5], east=data[6]).values())
        return Report(line, {kind}, _clock(data[0]), values={"accuracy": max(errors)} if errors else {})
    if kind == "GLL":
        return Report(line, {kind}, _clock(data[4]), data[5] == "V" or data[6] == "N", _position(*data[:4]))
    if kind == "ZDA":
        return Report(line, {kind}, _clock(data[0]), values=_day(*data[1:4]))
    return Report(line, {kind}, values=_velocity(data))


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
    text = text.zfill(len(text) + 1) if re.fullmatch(r"\d{5}(?:\.\d*)?", text) else text  # a lost leading zero
    if not re.fullmatch(r"(?:[01]\d|2[0-3])[0-5]\d[0-6]\d(?:\.\d*)?", text):
        raise ValueError("not a time of day")
    return 3600 * int(text[:2]) + 60 * int(text[2:4]) + float(text[4:])


def _day(day: str, month: str, year: str) -> dict[str, float]:
    if not (day + month).strip("0"):
        return {}
    century = 0 if len(year) == 4 else 1900 if int(year) >= 80 else 2000  # GPS time began in 1980
    return {"day": (datetime.date(century + int(year), int(month), int(day)) - datetime.date(1970, 1, 1)).days}
