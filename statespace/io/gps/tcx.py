"""Garmin's Training Center XML."""

from statespace.io.gps.xml import Collector, Point
from statespace.io.source import Source

_FIELDS = {"time": "time", "latitudedegrees": "lat", "longitudedegrees": "lon", "speed": "speed"}


class Tcx(Collector):
    """An activity or a course is a track, and each of its runs of points a segment."""

    kind = "a TCX file"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._points: list[Point] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in ("activity", "course"):
            self.track, self.segment = self.track + 1, 0
        elif tag == "track":
            self.segment += 1
        elif tag == "trackpoint":
            self._points.append(self.new_point())

    def end(self, tag: str, text: str) -> None:
        if text and tag in _FIELDS and "trackpoint" in self.open:
            self._points[-1].setdefault(_FIELDS[tag], text)
        elif text and tag in ("id", "name") and self.open[-1] in ("activity", "course"):
            self.track_names[str(self.track)] = text

    def timed_points(self) -> list[Point]:
        return self._points
