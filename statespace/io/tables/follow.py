"""Reading a table from a pipe, and handing on each frame as it ends."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from statespace.core.errors import InputError
from statespace.io.format import TableFormat
from statespace.io.names import listed, matches, resolve
from statespace.io.source import MOST_LINE_CHARACTERS, Source, marked_encoding
from statespace.io.tables.cells import Column, is_comment
from statespace.io.tables.delimited import split_at_spaces
from statespace.io.tables.numbers import parse_numbers
from statespace.io.tables.times import parse_times

MOST_TITLE_LINES = 20
MOST_FRAME_ROWS = 10_000_000


class Frame(NamedTuple):
    """The rows of one time (row × column), with NaN for what is missing. ``utc`` says if the time stated a zone."""

    time: np.datetime64 | float
    values: np.ndarray
    utc: bool


class Follower:
    """Frames from a stream of text that starts with a header. One ends at an empty line, or when the time changes.

    A line that cannot be read is left out and reported, so that a long run survives it.

    Args:
        columns: the columns of numbers that are wanted.
        report: called with a sentence for each line that is left out.

    Attributes:
        left_out: how many those are.
    """

    def __init__(
        self,
        stream: BinaryIO,
        time: str,
        columns: Sequence[str],
        format: TableFormat | None = None,
        report: Callable[[str], None] = lambda sentence: None,
    ) -> None:
        self._stream, self._wanted, self._report = stream, [time, *columns], report
        self._source = Source("standard input", format or TableFormat())
        self._first_time: list[str] = []
        self.left_out = 0

    @property
    def notes(self) -> list[str]:
        tally = Source("")
        tally.left_out(self.left_out, "line", "of standard input that could not be used")
        return self._source.notes + tally.notes

    def __iter__(self) -> Iterator[Frame]:
        rows: list[tuple[int, list[str]]] = []
        time: Any = None
        text, utc = None, False
        for number, cells in self._rows():
            if cells and cells[0] != text:
                if (read := self._time(number, cells[0], time)) is None:
                    continue
                if rows and read[0] != time:
                    yield Frame(time, self._numbers(rows), utc)
                    rows = []
                text, (time, utc) = cells[0], read
            if cells:
                rows.append((number, cells[1:]))
                if len(rows) > MOST_FRAME_ROWS:
                    raise self._source.error(f"one frame has more than the limit of {MOST_FRAME_ROWS:,} rows", number)
            elif rows:
                yield Frame(time, self._numbers(rows), utc)
                rows = []
        if rows:
            yield Frame(time, self._numbers(rows), utc)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """The wanted cells of each line below the header; none, for an empty line."""
        lines = stream_lines(self._stream, self._source)
        separator, header = self._header(lines)
        places = [header.index(resolve(name, header, self._source)) for name in self._wanted]
        for number, line in lines:
            cells = _split(line, separator)
            if not line:
                yield number, []
            elif any(cells[len(header) :]):
                self._skip(self._source.error(f"there are {len(cells)} cells under {len(header)} names", number))
            elif any(cells) and cells != header and not is_comment(line):
                yield number, [cells[place] if place < len(cells) else "" for place in places]

    def _header(self, lines: Iterator[tuple[int, str]]) -> tuple[str, list[str]]:
        number = 0
        for number, line in lines:
            for separator in self._source.format.separator or "\t;|, ":
                names = _split(line.lstrip("# "), separator)
                if len(names) > 1 and all(matches(name, names) for name in self._wanted):
                    return separator, names
            if number > MOST_TITLE_LINES:
                break
        raise self._source.error(f"has no header with the columns {listed(self._wanted)}" if number else "is empty")

    def _column(self, place: int, cells: Sequence[str], lines: Sequence[int]) -> Column:
        return Column(self._wanted[place], np.array(cells, object), np.array(lines), self._source)

    def _time(self, number: int, cell: str, last: Any) -> tuple[np.datetime64 | float, bool] | None:
        """A time is read beside the first, which may settle the order of day and month."""
        cells = [*self._first_time, cell]
        try:
            times = parse_times(self._column(0, cells, [number] * len(cells)))
            time = times.values[-1]
            if pd.isna(time) or np.isinf(time):
                raise self._source.error("there is no time", number)
            if last is not None and (type(time) is not type(last) or time < last):
                raise self._source.error(f"the time goes backward, from {last} to {time}", number)
        except InputError as error:
            if "--date-order" in str(error):
                raise
            self._skip(error)
            return None
        self._first_time = cells[:1]
        return time, times.utc

    def _numbers(self, rows: list[tuple[int, list[str]]]) -> np.ndarray:
        lines, cells = zip(*rows, strict=True)
        try:
            columns = enumerate(zip(*cells, strict=True), start=1)
            return np.column_stack([parse_numbers(self._column(place, column, lines)) for place, column in columns])
        except InputError as error:
            if len(rows) > 1:
                return np.vstack([self._numbers(half) for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :])])
            self._skip(error)
            return np.full((1, len(cells[0])), np.nan)

    def _skip(self, error: InputError) -> None:
        self.left_out += 1
        self._report(str(error))


def stream_lines(stream: Any, source: Source) -> Iterator[tuple[int, str]]:
    """Each line of a stream of bytes, with its number, as soon as it has come."""
    stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
    encoding = source.format.encoding or marked_encoding(stream.peek(64)) or "utf-8"
    text = io.TextIOWrapper(stream, encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
    for number, line in enumerate(iter(lambda: text.readline(MOST_LINE_CHARACTERS + 1), ""), start=1):
        if len(line) > MOST_LINE_CHARACTERS:
            raise source.error(f"the line is longer than the limit of {MOST_LINE_CHARACTERS:,} characters", number)
        if not line.isascii() and any("\udc80" <= character <= "\udcff" for character in line):
            line = line.encode(errors="surrogateescape").decode("cp1252", "replace")
        yield number, line.strip("\ufeff\n\0\x1a")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return split_at_spaces(line)
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]
