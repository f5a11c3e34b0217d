"""What the readers of GPX, TCX and KML share.

The file is streamed through Expat, which gives the line of a bad point, lets entity declarations be
refused before any is expanded, and builds no tree of a million elements.
"""

import re
from collections import Counter
from xml.parsers import expat

import numpy as np
import pandas as pd

from statespace.io.gps.coordinates import parse_angles
from statespace.io.gps.log import GpsLog, Options, make_log
from statespace.io.source import Source, decode, quoted
from statespace.io.tables.cells import Column
from statespace.io.tables.numbers import parse_numbers
from statespace.io.tables.times import parse_times

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")

Point = dict[str, str]


class Collector:
    """Gathers a format's points as Expat walks the file. Namespaces are ignored, as extensions vary them.

    Attributes:
        open: the tags of the elements round the present one, in lower case.
        track, segment: the numbers of the present ones.
    """

    kind = ""

    def __init__(self, source: Source) -> None:
        self.source, self.track, self.segment = source, 0, 0
        self.track_names: dict[str, str] = {}
        self.open: list[str] = []
        self._text: list[str] = []
        self._parser = expat.ParserCreate()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def end(self, tag: str, text: str) -> None:
        raise NotImplementedError

    def timed_points(self) -> list[Point]:
        raise NotImplementedError

    def new_point(self) -> Point:
        place = self._parser.CurrentLineNumber, self.track, self.segment or 1
        return dict(zip(("line", "track", "segment"), map(str, place), strict=True))

    def read(self, content: bytes, options: Options) -> GpsLog:
        group = options.names.get("group")
        if group is not None and group.lower() not in ("track", "segment"):
            raise self.source.error(f"is {self.kind}, for which --group takes track or segment, not {quoted(group)}")
        declared = _DECLARED.match(content)
        self._parse(decode(content, self.source, declared[1].decode() if declared else None))
        points = self.timed_points()
        if not any(point.get("time") for point in points):
            raise self.source.error("has no points with a time")
        lines = np.array([int(point["line"]) for point in points])

        def column(name: str) -> Column:
            return Column(name, np.array([point.get(name, "") for point in points], dtype=object), lines, self.source)

        times = parse_times(column("time"))
        fixes = pd.DataFrame({"time": times.values})
        fixes["lat"], fixes["lon"] = parse_angles(column("lat"), "NS"), parse_angles(column("lon"), "EW")
        for name in ("speed", "bearing", "accuracy"):
            fixes[name] = parse_numbers(column(name))
        if group is not None:
            fixes["group"] = _labels(points, self.track_names, group.lower())
        return make_log(fixes, lines, self.source, speed_unit="m/s", utc=times.utc, zone=options.timezone)

    def _parse(self, text: str) -> None:
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = self._refuse_entity
        try:  # a declaration is allowed only at the very start, and the text is decoded already
            self._parser.Parse(re.sub(r"<\?xml\s[^>]*>", lambda m: "\n" * m[0].count("\n"), text, count=1), True)
        except expat.ExpatError as error:
            problem = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
            raise self.source.error(problem, error.lineno) from None

    def _refuse_entity(self, *_: object) -> None:
        raise self.source.error("declares XML entities, which a GPS log has no use for and which are unsafe")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.open.append(name.rpartition(":")[2].lower())
        self._text.clear()
        self.start(self.open[-1], attributes)

    def _end(self, _: str) -> None:
        tag, text = self.open.pop(), "".join(self._text).strip()
        self._text.clear()
        self.end(tag, text)


def root_of(head: str) -> str | None:
    """The first element's name, if the text begins as XML."""
    if not re.match(r"[\s\ufeff]*<(?:[?!]|[\w:]+\s+[\w:]+=|gpx|kml|TrainingCenter)", head):
        return None
    found = re.search(r"<(?:[\w.-]+:)?([A-Za-z][\w.-]*)[\s/>]", re.sub(r"(?s)<!--.*?-->", "", head))
    return found[1] if found else "gpx"


def _labels(points: list[Point], names: dict[str, str], group: str) -> list[str]:
    """A track goes by its name if no other has it, and else by its number."""
    uses = Counter(names.values())
    unique = {track: name for track, name in names.items() if uses[name] == 1}
    tracks = [unique.get(point["track"], f"track {point['track']}") for point in points]
    if group == "track":
        return tracks
    return [f"{track}, segment {point['segment']}" for track, point in zip(tracks, points, strict=True)]
