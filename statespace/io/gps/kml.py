"""KML: tracks of times and coordinates, or placemarks that each have a time and a point."""

import re

from statespace.io.gps.xml import Collector, Point
from statespace.io.source import Source

_ARRAYS = {"speed": "speed", "bearing": "bearing", "course": "bearing", "accuracy_horizontal": "accuracy"}
_ARRAYS["accuracy"] = "accuracy"


class Kml(Collector):
    """A placemark is a track, and each ``gx:Track`` in it a segment."""

    kind = "a KML file"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._points: list[Point] = []
        self._marks: list[Point] = []
        self._columns: dict[str, list[Point]] = {}
        self._array = ""

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "placemark":
            self.track, self.segment = self.track + 1, 0
            self._marks.append(self.new_point() | {"track": "1"})
        elif tag == "track":
            self.segment, self._columns = self.segment + 1, {"when": [], "coord": []}
        elif tag == "simplearraydata":
            self._array = _ARRAYS.get(attributes.get("name", "").lower(), "")

    def end(self, tag: str, text: str) -> None:
        if tag == "track":
            self._end_track()
        elif "track" in self.open:
            self._add_to_track(tag, text)
        elif "placemark" in self.open:
            if tag in ("when", "begin") and not {"lookat", "camera"} & set(self.open):
                self._marks[-1]["time"] = text
            elif tag == "coordinates" and self.open[-1] == "point":
                self._marks[-1] |= _position(text)
            elif tag == "name" and self.open[-1] == "placemark":
                self.track_names[str(self.track)] = text

    def timed_points(self) -> list[Point]:
        marks = [point for point in self._marks if "time" in point and "lat" in point]
        if self._points:
            self.source.left_out(len(marks), "placemark")
            return self._points
        self.track_names.clear()
        return marks

    def _add_to_track(self, tag: str, text: str) -> None:
        if tag == "when":
            self._columns["when"].append(self.new_point() | {"time": text})
        elif tag == "coord":
            self._columns["coord"].append(_position(text))
        elif tag == "value" and self._array and self.open[-1] == "simplearraydata":
            self._columns.setdefault(self._array, []).append({self._array: text})

    def _end_track(self) -> None:
        times, places = self._columns["when"], self._columns["coord"]
        if times and len(times) != len(places):
            problem = f"the track has {len(times):,} times but {len(places):,} coordinates"
            raise self.source.error(problem, int(times[0]["line"]))
        whole = [column for column in self._columns.values() if len(column) == len(times)]
        self._points += [{key: x for part in parts for key, x in part.items()} for parts in zip(*whole, strict=True)]


def _position(text: str) -> Point:
    return dict(zip(("lon", "lat"), re.findall(r"[^\s,]+", text), strict=False))
