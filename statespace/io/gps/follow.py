"""Reading GPS fixes from a pipe, and handing on each as it is whole."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple

from statespace.core.errors import InputError
from statespace.io.format import TableFormat
from statespace.io.gps.clock import require_zone
from statespace.io.gps.columns import log_from_columns
from statespace.io.gps.log import GpsLog, Options
from statespace.io.gps.nmea import read_nmea
from statespace.io.gps.nmea_sentences import SENTENCE, read_sentences
from statespace.io.source import Source
from statespace.io.tables.delimited import split_text
from statespace.io.tables.follow import MOST_TITLE_LINES, stream_lines
from statespace.io.tables.layout import find_columns

MOST_SENTENCES = 200
"""Of one moment."""


class Fix(NamedTuple):
    time: Any
    lat: float
    lon: float
    speed: float
    bearing: float


class GpsFollower:
    """Fixes from NMEA sentences or from a table with a header, from the first that has a position.

    Each is read by the whole-file reader, after an earlier sound one, which settles its date and its format. An NMEA
    fix is whole when the next moment begins. A line that cannot be used is left out and reported.

    Attributes:
        speed_unit, utc: as in ``GpsLog``, from the first fix on.
    """

    def __init__(
        self,
        stream: BinaryIO,
        names: Mapping[str, str | None],
        format: TableFormat | None = None,
        report: Callable[[str], None] = lambda sentence: None,
        crs: str | None = None,
        timezone: str | None = None,
    ) -> None:
        require_zone(timezone)
        self._place = crs, timezone
        self._stream, self._names, self._format, self._report = stream, names, format or TableFormat(), report
        self.speed_unit: str | None = None
        self.utc, self.left_out = False, 0

    def __iter__(self) -> Iterator[Fix]:
        lines, head = (x for x in stream_lines(self._stream, self._source()) if x[1].strip()), []
        for number, line in lines:
            head.append((number, line))
            if SENTENCE.search(line):
                return self._fixes(self._moments(itertools.chain(head[-1:], lines)), [], self._read_nmea)
            try:
                self._read_table([text for _, text in head])
            except InputError as error:
                if _needs_a_flag(error) or (len(head) > MOST_TITLE_LINES and "no fixes" not in str(error)):
                    raise
                if len(head) > 1 and f", line {len(head)}:" in str(error):  # a bad row, which must not bar the rest
                    self._skip(head.pop()[0], error)
                head = head[:MOST_TITLE_LINES]
                continue
            rows = ((number, [line]) for number, line in itertools.chain(head[-1:], lines))
            return self._fixes(rows, [text for _, text in head[:-1]], self._read_table)
        if not head:
            raise self._source().error("is empty")
        self._read_table([text for _, text in head])
        return iter(())

    def _source(self) -> Source:
        return Source("standard input", self._format)

    def _read_table(self, lines: list[str]) -> GpsLog:
        source = self._source()
        log = log_from_columns(
            find_columns(split_text(lines, source), source), Options(self._names, *self._place), source
        )
        if "east" in log.fixes:
            raise source.error("is in metres, which --follow takes only with --crs")
        return log

    def _read_nmea(self, lines: list[str]) -> GpsLog:
        return read_nmea(lines, self._source())

    def _moments(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        held: list[str] = []
        clock, first = None, 0
        for number, line in lines:
            for report in read_sentences([line], self._source()):
                if held and (report.clock not in (None, clock) or len(held) > MOST_SENTENCES):
                    yield first, held
                    held = []
                clock, first = clock if report.clock is None else report.clock, first if held else number
                held += [line] * (line not in held)
        if held:
            yield first, held

    def _fixes(
        self, rows: Iterator[tuple[int, list[str]]], header: list[str], read: Callable[[list[str]], GpsLog]
    ) -> Iterator[Fix]:
        sound: list[str] = []
        last, known = None, 0
        for number, lines in rows:
            try:
                log = read(header + sound + lines)
                if len(log.fixes) == known:
                    continue  # a comment, a header again, or a row with no time
                fix = Fix(*(log.fixes[name].to_numpy()[-1] for name in Fix._fields))
                if last is not None and type(fix.time) is type(last) and fix.time < last:
                    raise InputError(f"the time goes backward, from {last} to {fix.time}.")
            except InputError as error:
                if _needs_a_flag(error):
                    raise
                self._skip(number, error)
                continue
            if last is not None and type(fix.time) is not type(last):
                raise self._source().error(
                    "the times turn between numbers and dates: write ISO dates or seconds", number
                )
            if not sound or (not header and not math.isnan(fix.lat) and self._is_dated(lines)):
                sound, known = lines, len(read(header + lines).fixes)
            last, self.speed_unit, self.utc = fix.time, log.speed_unit or self.speed_unit, log.utc
            yield fix

    def _skip(self, number: int, error: InputError) -> None:
        problem = "there is no position yet." if "no fixes" in str(error) else str(error).split(": ", 1)[-1]
        self.left_out += 1
        self._report(f"standard input, line {number}: {problem}")

    def _is_dated(self, lines: list[str]) -> bool:
        return any("day" in report.values for report in read_sentences(lines, self._source()))


def _needs_a_flag(error: InputError) -> bool:
    return "--date-order" in str(error) or "--crs" in str(error)
