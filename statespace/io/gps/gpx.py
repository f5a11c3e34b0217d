"""GPX 1.0 and 1.1."""

from statespace.io.gps.xml import Collector, Point
from statespace.io.source import Source

_POINTS = {"trkpt": "track point", "rtept": "route point", "wpt": "waypoint"}  # in order of preference
_FIELDS = {name: name for name in ("time", "speed", "bearing", "heading", "accuracy")} | {"course": "bearing"}
_FIELDS |= dict.fromkeys(("hacc", "accuracy_horizontal", "horizontalaccuracy"), "accuracy")


class Gpx(Collector):
    """The timed track points; failing those, the route points or the waypoints."""

    kind = "a GPX file"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._points: dict[str, list[Point]] = {kind: [] for kind in _POINTS}
        self._point: Point | None = None

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in ("trk", "rte"):
            self.track, self.segment = self.track + 1, 0
        elif tag == "trkseg":
            self.segment += 1
        elif tag in _POINTS and self._point is None:
            self._point = self.new_point() | {key: attributes.get(key, "").strip() for key in ("lat", "lon")}
            self._points[tag].append(self._point)

    def end(self, tag: str, text: str) -> None:
        if tag in _POINTS:
            self._point = None
        elif text and self._point is not None and tag in _FIELDS:
            self._point.setdefault(_FIELDS[tag], text)
        elif text and tag == "name" and self.open[-1] in ("trk", "rte"):
            self.track_names[str(self.track)] = text

    def timed_points(self) -> list[Point]:
        kind = next((kind for kind in _POINTS if any("time" in point for point in self._points[kind])), None)
        if kind is None:
            return []
        for other, noun in _POINTS.items():
            if other != kind:
                self.source.left_out(len(self._points[other]), noun)
        if kind != "trkpt":
            self.source.note(f"No track point has a time, so the {_POINTS[kind]}s were read.")
        points = self._points[kind]
        if any("bearing" in point for point in points):
            return points
        if any("heading" in point for point in points):  # where the device points, which need not be where it goes
            self.source.note("The points have no course, so their heading was taken for it.")
        return [point | {"bearing": point.get("heading", "")} for point in points]
