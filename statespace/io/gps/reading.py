"""Reading GPS fixes from GPX, NMEA, a table or a data frame."""

import re

import numpy as np
import pandas as pd

from statespace.core.errors import listing
from statespace.core.storage.files import PathLike
from statespace.io.format import TableFormat
from statespace.io.gps.columns import log_from_columns
from statespace.io.gps.gpx import read_gpx
from statespace.io.gps.log import GpsLog
from statespace.io.gps.nmea import read_nmea
from statespace.io.gps.nmea_sentences import SENTENCE
from statespace.io.names import resolve
from statespace.io.source import Source, load, marked_encoding, split_lines
from statespace.io.tables.cells import Column
from statespace.io.tables.table import read_columns
from statespace.io.tables.workbook import is_workbook

_HEAD_BYTES = 65_536


def read_gps(
    path: PathLike,
    *,
    time: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    speed: str | None = None,
    bearing: str | None = None,
    group: str | None = None,
    state: str | None = None,
    format: TableFormat | None = None,
) -> GpsLog:
    """Read the fixes of a GPX file, an NMEA log or a table; the content shows which it is.

    Args:
        path: The file.
        time, lat, lon, speed, bearing: A table's columns, where the usual names don't find them.
        group: The column that tells tracks apart; for GPX, ``"track"`` or ``"segment"``.
        state: The column that holds the operating state.
        format: How a table is written, where that cannot be detected.
    """
    content, source = load(path, format)
    names = {"time": time, "lat": lat, "lon": lon, "speed": speed, "bearing": bearing}
    encoding = source.format.encoding or marked_encoding(content) or "utf-8"
    head = "" if is_workbook(content) else content[:_HEAD_BYTES].decode(encoding, errors="replace")
    if re.match(r"[\s\ufeff]*<(?:[?!]|[\w:]+\s+[\w:]+=|gpx)", head):
        _refuse_names(names | {"state": state}, "a GPX file", source)
        return read_gpx(content, group, source)
    if SENTENCE.search(head) and not (lat and lon):
        _refuse_names(names | {"group": group, "state": state}, "an NMEA log", source)
        text = content.decode(encoding, errors="replace")  # receivers mix binary messages in
        return read_nmea(split_lines(re.sub(r"\r\n?", "\n", text), source), source)
    return log_from_columns(read_columns(content, source), names | {"group": group, "state": state}, source)


def gps_from_frame(
    frame: pd.DataFrame,
    *,
    time: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    speed: str | None = None,
    bearing: str | None = None,
    group: str | None = None,
    state: str | None = None,
    format: TableFormat | None = None,
) -> GpsLog:
    """Find the fixes in a data frame, as :func:`read_gps` does in a table.

    An index that has a name or holds times counts as a column. Messages count the rows from 0.
    """
    source = Source("The data frame", format or TableFormat(), row_word="row")
    if frame.empty:
        raise source.error("is empty")
    series = {str(name): values for name, values in frame.items()}
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "Mm":
            series.setdefault("time" if name is None else str(name), index.to_series())
    rows = np.arange(len(frame))
    columns = {name: Column(name, _cells(values), rows, source) for name, values in series.items()}
    if group is not None and series[name := resolve(group, series, source)].dtype.kind in "iu":
        columns[name] = Column(name, _text(series[name]), rows, source)  # a float would round a long id
    names = {"time": time, "lat": lat, "lon": lon, "speed": speed, "bearing": bearing, "group": group, "state": state}
    return log_from_columns(columns, names, source)


def _refuse_names(names: dict[str, str | None], kind: str, source: Source) -> None:
    if flags := [f"--{role}" for role, name in names.items() if name is not None]:
        raise source.error(f"is {kind}, which has no columns to name with {listing(flags, 'or')}")


def _cells(values: pd.Series) -> np.ndarray:
    """Numbers as they are, and everything else as the text that a file would have."""
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy()
    if values.dtype.kind in "iuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    return _text(values)


def _text(values: pd.Series) -> np.ndarray:
    return np.where(values.isna(), "", values.astype(str).str.strip().to_numpy(dtype=object))
