"""Paths as GPX and GeoJSON. A path is a table with the columns time, lat and lon."""

import json
import re
from collections.abc import Mapping
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from statespace.io.output import iso_times

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def gpx_text(paths: Mapping[str, pd.DataFrame]) -> str:
    """GPX 1.1, with a track for each name. Times are left out unless they are dates."""
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<gpx version="1.1" creator="statespace" xmlns="http://www.topografix.com/GPX/1/1">',
    ]
    for name, path in paths.items():
        dated = path["time"].dtype.kind == "M"
        times = [f"<time>{time}</time>" for time in iso_times(path["time"])] if dated else [""] * len(path)
        points = zip(path["lat"], (path["lon"].round(8) + 180) % 360 - 180, times, strict=True)
        lines.append(f"<trk><name>{escape(_NOT_XML.sub('', name))}</name><trkseg>")
        lines += [f'<trkpt lat="{lat:.8f}" lon="{lon:.8f}">{time}</trkpt>' for lat, lon, time in points]
        lines.append("</trkseg></trk>")
    return "\n".join([*lines, "</gpx>\n"])


def geojson_text(paths: Mapping[str, pd.DataFrame]) -> str:
    """A feature for each name, with its times as the property ``times``. A line is cut where it crosses 180°."""
    features = []
    for name, path in paths.items():
        points = path[["lon", "lat"]].to_numpy().round(8)
        pieces = np.split(points, np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180) + 1)
        if len(points) == 1:
            geometry = {"type": "Point", "coordinates": points[0].tolist()}
        elif len(pieces) == 1:
            geometry = {"type": "LineString", "coordinates": points.tolist()}
        else:  # a line needs two points
            geometry = {"type": "MultiLineString", "coordinates": [x.tolist() * (1 + (len(x) == 1)) for x in pieces]}
        times = iso_times(path["time"]) if path["time"].dtype.kind == "M" else path["time"]
        features.append(
            {"type": "Feature", "properties": {"name": name, "times": times.tolist()}, "geometry": geometry}
        )
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False, allow_nan=False) + "\n"
