"""Reading GPS fixes from a file of any kind, or a data frame."""

import re

import pandas as pd

from statespace.core.errors import listing
from statespace.core.storage.files import PathLike
from statespace.io.format import TableFormat
from statespace.io.gps.clock import require_zone
from statespace.io.gps.columns import log_from_columns
from statespace.io.gps.fit import is_fit, read_fit
from statespace.io.gps.geojson import read_geojson
from statespace.io.gps.gpx import Gpx
from statespace.io.gps.kml import Kml
from statespace.io.gps.log import GpsLog, Options
from statespace.io.gps.nmea import read_nmea
from statespace.io.gps.nmea_sentences import SENTENCE
from statespace.io.gps.tcx import Tcx
from statespace.io.gps.xml import root_of
from statespace.io.source import Source, load, marked_encoding, quoted, split_lines
from statespace.io.tables.frames import series_of, typed_columns
from statespace.io.tables.table import read_columns
from statespace.io.tables.workbook import is_workbook

_HEAD_BYTES = 65_536
_XML = {"gpx": Gpx, "trainingcenterdatabase": Tcx, "kml": Kml}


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
    east: str | None = None,
    north: str | None = None,
    accuracy: str | None = None,
    crs: str | None = None,
    timezone: str | None = None,
) -> GpsLog:
    """Read the fixes of a GPX, TCX, KML, FIT or GeoJSON file, an NMEA log or a table; the content shows which it is.

    Args:
        path: the file.
        time: a table's column of times. This and the next four are needed only where the usual names do not find them.
        lat: its column of latitudes.
        lon: its column of longitudes.
        speed: its column of speeds.
        bearing: its column of bearings.
        group: the column that tells tracks apart; for GPX, TCX and KML, ``"track"`` or ``"segment"``.
        state: the column that holds the operating state.
        format: how a table is written, where that cannot be detected.
        east: a table's column of metres east, in place of ``lon``.
        north: its column of metres north, in place of ``lat``.
        accuracy: its column of the receiver's own estimate of its error, in metres.
        crs: the reference system of its coordinates, such as ``"EPSG:32632"``. Without one, metres stay on a plane.
        timezone: the zone of times that state none, such as ``"Europe/Berlin"``. They then come out in UTC.

    Returns:
        A ``GpsLog``, whose ``fixes`` are a pandas table.
    """
    require_zone(timezone)
    content, source = load(path, format)
    names = {"time": time, "lat": lat, "lon": lon, "speed": speed, "bearing": bearing, "state": state}
    names |= {"east": east, "north": north, "accuracy": accuracy}
    options = Options(names | {"group": group}, crs, timezone)
    if is_fit(content):
        _refuse_names(names | {"group": group, "crs": crs}, "a FIT file", source)
        return read_fit(content, options, source)
    encoding = source.format.encoding or marked_encoding(content) or "utf-8"
    head = "" if is_workbook(content) else content[:_HEAD_BYTES].decode(encoding, errors="replace")
    if (root := root_of(head)) and root.lower() != "votable":
        if root.lower() not in _XML:
            raise source.error(f"is XML but not GPX, TCX or KML: it starts with the element {quoted(root)}")
        collector = _XML[root.lower()](source)
        _refuse_names(names | {"crs": crs}, collector.kind, source)
        return collector.read(content, options)
    if re.match(r'[\s\ufeff]*(?:\[\s*)?\{\s*"', head):
        return read_geojson(content, options, source)
    if SENTENCE.search(head) and not (lat and lon):
        _refuse_names(names | {"group": group, "crs": crs}, "an NMEA log", source)
        text = content.decode(encoding, errors="replace")  # receivers mix binary messages in
        return read_nmea(split_lines(re.sub(r"\r\n?", "\n", text), source), source, timezone)
    return log_from_columns(read_columns(content, source), options, source)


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
    east: str | None = None,
    north: str | None = None,
    accuracy: str | None = None,
    crs: str | None = None,
    timezone: str | None = None,
) -> GpsLog:
    """Find the GPS fixes in a pandas table, as ``read_gps`` does in a file.

    Args:
        frame: the table. An index that has a name or holds times counts as a column. Messages count the rows from 0.
        time: a table's column of times. This and the next four are needed only where the usual names do not find them.
        lat: its column of latitudes.
        lon: its column of longitudes.
        speed: its column of speeds.
        bearing: its column of bearings.
        group: the column that tells tracks apart.
        state: the column that holds the operating state.
        format: how a table is written, where that cannot be detected.
        east: a table's column of metres east, in place of ``lon``.
        north: its column of metres north, in place of ``lat``.
        accuracy: its column of the receiver's own estimate of its error, in metres.
        crs: the reference system of its coordinates, such as ``"EPSG:32632"``. Without one, metres stay on a plane.
        timezone: the zone of times that state none, such as ``"Europe/Berlin"``. They then come out in UTC.

    Returns:
        A ``GpsLog``, whose ``fixes`` are a pandas table.
    """
    source = Source("The data frame", format or TableFormat(), row_word="row")
    if frame.empty:
        raise source.error("is empty")
    require_zone(timezone)
    names = {"time": time, "lat": lat, "lon": lon, "speed": speed, "bearing": bearing, "group": group, "state": state}
    names |= {"east": east, "north": north, "accuracy": accuracy}
    return log_from_columns(typed_columns(series_of(frame), source, 0), Options(names, crs, timezone), source)


def _refuse_names(names: dict[str, str | None], kind: str, source: Source) -> None:
    if flags := [f"--{role}" for role, name in names.items() if name is not None]:
        raise source.error(f"is {kind}, which has no columns to name with {listing(flags, 'or')}")
