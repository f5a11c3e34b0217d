"""Latitudes and longitudes: decimal degrees, hemisphere letters, and degrees, minutes and seconds."""

import re

import numpy as np

from statespace.io.tables.cells import Column
from statespace.io.tables.numbers import holds_numbers, parse_numbers

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"""([A-Z])?\s*([-+−–])?\s*{_PART}
         (?:\s*(?:°|º|˚|deg|d|:|\s)\s*
            (?:{_PART}(?:\s*(?:'|′|’|m|:|\s)\s*(?:{_PART}\s*(?:"|″|”|''|′′|(?-i:s)(?=\s*[A-Z]))?)?)?)?
         )?\s*([A-Z])?""",
    re.VERBOSE | re.IGNORECASE,
)


def parse_angles(column: Column, hemispheres: str = "") -> np.ndarray:
    """A column in decimal degrees; ``hemispheres`` is the positive and the negative letter, as in "NS"."""
    if holds_numbers(column):
        return parse_numbers(column)
    degrees = np.full(len(column.cells), np.nan)
    degrees[column.present] = [_degrees(cell, hemispheres) for cell in column.cells[column.present]]
    kind = {"NS": "a latitude", "EW": "a longitude"}.get(hemispheres, "a number of degrees")
    column.refuse(column.present & np.isnan(degrees), f"is not {kind}")
    return degrees


def from_packed(value: float) -> float:
    """Degrees from NMEA's ``dddmm.mmmm``; NaN if the minutes are impossible."""
    degrees, minutes = divmod(value, 100)
    return degrees + minutes / 60 if minutes <= 60 else np.nan


def _degrees(cell: str, hemispheres: str) -> float:
    match = _ANGLE.fullmatch(" ".join(cell[:60].split()))
    if match is None:
        return np.nan
    before, sign, *parts, behind = match.groups()
    letter = ((before or "") + (behind or "")).upper()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    if letter not in ("", *hemispheres) or minutes > 60 or seconds > 60:
        return np.nan
    if letter and not parts[1] and re.match(r"\d{4}", parts[0]):
        degrees = from_packed(degrees)
    negative = sign not in (None, "+") or (letter != "" and letter == hemispheres[1])
    return (-1 if negative else 1) * (degrees + minutes / 60 + seconds / 3600)
