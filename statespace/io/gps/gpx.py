"""GPX 1.0 and 1.1.

The file is streamed through Expat, which gives the line of a bad point, lets entity declarations be
refused before any is expanded, and builds no tree of a million elements.
"""

import re
from collections import Counter
from xml.parsers import expat

import numpy as np
import pandas as pd

from statespace.io.gps.coordinates import parse_angles
from statespace.io.gps.log import GpsLog, make_log
from statespace.io.source import Source, decode, quoted
from statespace.io.tables.cells import Column
from statespace.io.tables.numbers import parse_numbers
from statespace.io.tables.times import parse_times

_POINTS = {"trkpt": "track point", "rtept": "route point", "wpt": "waypoint"}  # in order of preference
_FIELDS = {"time": "time", "speed": "speed", "course": "bearing", "bearing": "bearing", "heading": "bearing"}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")

Point = dict[str, str]


class _Collector:
    """Gathers the points as Expat walks the file. Namespaces are ignored, as extensions vary them."""

    def __init__(self, source: Source) -> None:
        self.points: dict[str, list[Point]] = {kind: [] for kind in _POINTS}
        self.track_names: dict[str, str] = {}
        self._source = source
        self._open: list[str] = []
        self._text: list[str] = []
        self._point: Point | None = None
        self._track = self._segment = 0
        self._parser = expat.ParserCreate()

    def read(self, text: str) -> None:
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = self._refuse_entity
        try:  # a declaration is allowed only at the very start, and the text is decoded already
            self._parser.Parse(re.sub(r"<\?xml\s[^>]*>", lambda m: "\n" * m[0].count("\n"), text, count=1), True)
        except expat.ExpatError as error:
            problem = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
            raise self._source.error(problem, error.lineno) from None

    def _refuse_entity(self, *_: object) -> None:
        raise self._source.error("declares XML entities, which GPX has no use for and which are unsafe")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2].lower()
        if not self._open and tag != "gpx":
            raise self._source.error(f"is XML but not GPX: it starts with the element {quoted(name)}")
        self._open.append(tag)
        self._text.clear()
        if tag in ("trk", "rte"):
            self._track, self._segment = self._track + 1, 0
        elif tag == "trkseg":
            self._segment += 1
        elif tag in _POINTS and self._point is None:
            self._point = {key: attributes.get(key, "").strip() for key in ("lat", "lon")}
            self._point["line"] = str(self._parser.CurrentLineNumber)
            self._point["track"], self._point["segment"] = str(self._track), str(self._segment or 1)
            self.points[tag].append(self._point)

    def _end(self, _: str) -> None:
        tag, text = self._open.pop(), "".join(self._text).strip()
        self._text.clear()
        if tag in _POINTS:
            self._point = None
        elif text and self._point is not None and tag in _FIELDS:
            self._point.setdefault(_FIELDS[tag], text)
        elif text and tag == "name" and self._open[-1] in ("trk", "rte"):
            self.track_names[str(self._track)] = text


def read_gpx(content: bytes, group: str | None, source: Source) -> GpsLog:
    """The timed track points of a GPX file; failing those, its route points or its waypoints."""
    if group is not None and group.lower() not in ("track", "segment"):
        raise source.error(f"is a GPX file, for which --group takes track or segment, not {quoted(group)}")
    declared = _DECLARED.match(content)
    collector = _Collector(source)
    collector.read(decode(content, source, declared[1].decode() if declared else None))
    points = _timed_points(collector.points, source)
    lines = np.array([int(point["line"]) for point in points])

    def column(name: str) -> Column:
        cells = np.array([point.get(name, "") for point in points], dtype=object)
        return Column(name, cells, lines, source)

    times = parse_times(column("time"))
    fixes = pd.DataFrame({"time": times.values})
    fixes["lat"], fixes["lon"] = parse_angles(column("lat"), "NS"), parse_angles(column("lon"), "EW")
    fixes["speed"], fixes["bearing"] = parse_numbers(column("speed")), parse_numbers(column("bearing"))
    if group is not None:
        fixes["group"] = _labels(points, collector.track_names, group.lower())
    return make_log(fixes, lines, source, speed_unit="m/s", utc=times.utc)


def _timed_points(points: dict[str, list[Point]], source: Source) -> list[Point]:
    kind = next((kind for kind in _POINTS if any("time" in point for point in points[kind])), None)
    if kind is None:
        raise source.error("has no points with a time")
    for other, noun in _POINTS.items():
        if other != kind:
            source.left_out(len(points[other]), noun)
    if kind != "trkpt":
        source.note(f"No track point has a time, so the {_POINTS[kind]}s were read.")
    return points[kind]


def _labels(points: list[Point], names: dict[str, str], group: str) -> list[str]:
    """A track goes by its name if no other has it, and else by its number."""
    uses = Counter(names.values())
    unique = {track: name for track, name in names.items() if uses[name] == 1}
    tracks = [unique.get(point["track"], f"track {point['track']}") for point in points]
    if group == "track":
        return tracks
    return [f"{track}, segment {point['segment']}" for track, point in zip(tracks, points, strict=True)]
