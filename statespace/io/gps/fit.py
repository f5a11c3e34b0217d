"""Garmin's FIT files, through fitdecode."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from statespace.core.errors import import_extra
from statespace.io.gps.log import GpsLog, Options, make_log
from statespace.io.source import Source
from statespace.io.tables.times import after

MOST_FIT_BYTES = 20_000_000

_EPOCH = np.datetime64("1989-12-31", "us")
_LEAST_DATE = 0x10000000  # below this, a time counts from when the device was turned on
_DEGREES = 180 / 2**31
_FIELDS = ("timestamp", "position_lat", "position_long", "enhanced_speed", "speed", "gps_accuracy")


def is_fit(content: bytes) -> bool:
    return content[8:12] == b".FIT" and content[0] in (12, 14)


def read_fit(content: bytes, options: Options, source: Source) -> GpsLog:
    """Its messages of the kind ``record``."""
    source.row_word = "record"
    if len(content) > MOST_FIT_BYTES:
        raise source.error(f"is larger than the limit of {MOST_FIT_BYTES / 1e6:.0f} MB for a FIT file")
    damaged = source.error("is damaged or cut short, though it begins as a FIT file")
    if content[0] + int.from_bytes(content[4:8], "little") + 2 > len(content):
        raise damaged
    fitdecode = import_extra("fitdecode", "gps")
    try:
        with warnings.catch_warnings(action="ignore"):  # of fields whose size the standard does not expect
            messages = fitdecode.FitReader(io.BytesIO(content), processor=None, check_crc=fitdecode.CrcCheck.RAISE)
            rows = [_row(x) for x in messages if x.frame_type == fitdecode.FIT_FRAME_DATA and x.name == "record"]
    except Exception as error:  # it passes on whatever a damaged message happens to raise
        raise damaged from error
    if not rows:
        raise source.error("is a FIT file with no records of a track")
    seconds, lat, lon, enhanced, speed, accuracy = np.array(rows, float).T
    dated = bool((seconds >= _LEAST_DATE).any())
    times = after(_EPOCH, np.where(seconds >= _LEAST_DATE, seconds, np.nan)) if dated else seconds
    fixes = pd.DataFrame({"time": times, "lat": lat * _DEGREES, "lon": lon * _DEGREES})
    fixes = fixes.assign(speed=np.where(np.isnan(enhanced), speed, enhanced), bearing=np.nan, accuracy=accuracy)
    return make_log(fixes, 1 + np.arange(len(rows)), source, speed_unit="m/s", utc=dated, zone=options.timezone)


def _row(message: Any) -> list[float]:
    values = {field.name: field.value for field in message.fields if isinstance(field.value, int | float)}
    return [values.get(name, np.nan) for name in _FIELDS]
