"""GeoJSON with times: points that each have one, or lines that have one for each vertex."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from statespace.core.errors import InputError
from statespace.io.gps.columns import log_from_columns
from statespace.io.gps.log import GpsLog, Options
from statespace.io.source import Source, decode
from statespace.io.tables.frames import series_of, typed_columns

MOST_JSON_BYTES = 100_000_000

_TIMES = ("coordtimes", "times", "timestamps", "datetimes", "time", "timestamp")
_PLURALS = {"speeds": "speed", "courses": "course", "bearings": "bearing", "accuracies": "accuracy"}


def read_geojson(content: bytes, options: Options, source: Source) -> GpsLog:
    """Properties are read as a table's columns are. ``track`` numbers the lines."""
    if len(content) > MOST_JSON_BYTES:
        raise source.error(f"is larger than the limit of {MOST_JSON_BYTES / 1e6:.0f} MB for GeoJSON")
    text = decode(content, source)
    try:
        if not text.rstrip().endswith(("}", "]")):
            raise ValueError
        whole = json.loads(text)
        features = whole if isinstance(whole, list) else whole.get("features", [whole])
        rows = [row for number, feature in enumerate(features, 1) for row in _rows(feature, number, source)]
        stated = isinstance(whole, dict) and ((whole.get("crs") or {}).get("properties") or {}).get("name")
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, KeyError, IndexError, RecursionError) as error:
        raise source.error("is damaged or cut short, or is JSON but not GeoJSON") from error
    on_lines = [row for row in rows if "track" in row]
    source.left_out(len(rows) - len(on_lines) if on_lines else 0, "point", "beside the lines")
    if not rows:
        raise source.error("has no points, and no lines with a time for each vertex")
    columns = typed_columns(series_of(pd.DataFrame(on_lines or rows)), source, 1)
    source.row_word = "point"
    names = dict(options.names) | {"lon": "geometry x", "lat": "geometry y"}
    return log_from_columns(columns, options._replace(names=names, crs=options.crs or stated or None), source)


def _rows(feature: dict[str, Any], number: int, source: Source) -> Iterator[dict[str, Any]]:
    geometry, given = feature.get("geometry", feature) or {}, feature.get("properties") or {}
    plain = {name: x for name, x in given.items() if not isinstance(x, list | dict)}
    if geometry.get("type") == "Point":
        yield plain | _position(geometry["coordinates"])
    elif geometry.get("type") in ("LineString", "MultiLineString", "MultiPoint"):
        lines = geometry["coordinates"] if geometry["type"] == "MultiLineString" else [geometry["coordinates"]]
        points = [point for line in lines for point in line]
        arrays = given | (given.get("coordinateProperties") or {})
        arrays = {name.lower(): _flat(x) for name, x in arrays.items() if isinstance(x, list)}
        times = next((arrays[name] for name in _TIMES if name in arrays), [x[3] for x in points if len(x) > 3])
        if times and len(times) != len(points):
            raise source.error(f"has {len(times):,} times for the {len(points):,} vertices of feature {number}")
        source.left_out(len(points) * (not times), "point", f"of feature {number}, which has no times")
        own = {_PLURALS.get(k, k): x for k, x in arrays.items() if len(x) == len(points) and k not in _TIMES}
        plain = {"track": number} | {name: x for name, x in plain.items() if name.lower() not in _TIMES}
        for place, time in enumerate(times):
            yield plain | {name: x[place] for name, x in own.items()} | {"timestamp": time} | _position(points[place])


def _flat(values: list[Any]) -> list[Any]:
    return [x for part in values for x in (part if isinstance(part, list) else [part])]


def _position(point: list[Any]) -> dict[str, Any]:
    return dict(zip(("geometry x", "geometry y"), point or (None, None), strict=False))
