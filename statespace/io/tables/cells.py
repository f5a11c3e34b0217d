"""Cells before they have a meaning: a grid of them, a named column of them, and what one looks like."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from statespace.core.errors import InputError
from statespace.io.source import Source, quoted

MOST_CELLS = 100_000_000
MOST_COLUMNS = 20_000

UNSTORED = "=formula"
"""Stands for a workbook's formula that has no stored value."""

RECALCULATE = "no stored value: open the workbook in a spreadsheet program, and save it"

_NOTHING = ["", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>", "n.d."]
_NOTHING += ["-", "--", "---", "–", "—", ".", "..", "?", "\\n", "#n/a", "#nv", "#div/0!", "#value!", "#num!"]
MISSING = frozenset({case(word) for word in _NOTHING for case in (str.lower, str.upper, str.title)} | {"NaN", "NaT"})

_VALUE = re.compile(
    r"""[-+−–－(<>$€£]{0,2}[.,]?\d[-+−\d.,．:/'’\s]*(?:[ed][-+−]?\d+)?         # numbers and plain dates
        (?:\)|\s?[%$€£]|\s?(?:km/h|m/s|mph|knots|kts?|kn)|\s(?:[nµmck]?[mg]|m?s|°[cf]))?
      | [-+−]?inf(?:inity)?
      | .{0,32}\d:\d\d(?::\d\d.{0,50}|\s?[ap]\.?m\.?|\s?z|\s?[-+][\d:]+)?   # whatever ends in a time of day
      | \d{8}t\d{4}.* | \d{4}[-\s]?q[1-4] | \d{4}年[\d月日]+
      | (?:[^\W\d]{3,9},?\s)?\d\d?(?:st|nd|rd|th)?[-./\s]+[^\W\d]{3,9}[-.,/\s]+\d{2,4}
      | (?:\w{3,9},?\s)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-.\s]+
        (?:\d\d?(?:st|nd|rd|th)?,?\s)?\d{2,4}
      | [-−nsew]?\s?\d[\d.,\s]*[°º][\d.,\s'"′″’”]*[nsew]? | \d+[.,]\d+\s?[nsew] | [nsew]\s?\d+[.,]\d+
    """,
    re.VERBOSE | re.IGNORECASE,
)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|NV\b)|//|%\s|```")  # a spreadsheet's #N/A is a cell


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or an angle: enough to tell data from headings."""
    return len(cell) < 100 and _VALUE.fullmatch(cell) is not None


def is_comment(text: str) -> bool:
    """Whether a line, or its first cell, starts as a comment does."""
    return _COMMENT.match(text) is not None


@dataclass(frozen=True)
class Grid:
    """Every row of a file as trimmed text, padded with empty cells to one width."""

    cells: np.ndarray
    widths: np.ndarray  # how many cells each row had before padding
    lines: np.ndarray
    separator: str | None  # None for a workbook

    @classmethod
    def of(cls, rows: Iterable[tuple[int, Sequence[str]]], separator: str | None, source: Source) -> "Grid":
        """Gather numbered rows into one flat list: a million small lists would keep the collector busy."""
        flat: list[str] = []
        widths, lines, width = [], [], 1
        for line, row in rows:
            flat.extend(map(str.strip, row))
            widths.append(len(row))
            lines.append(line)
            width = max(width, len(row))
            if width > MOST_COLUMNS:
                raise source.error(f"the row has more than the limit of {MOST_COLUMNS:,} columns", line)
            if width * len(lines) > MOST_CELLS:
                raise source.error(f"has more than the limit of {MOST_CELLS:,} cells")
        cells = np.full((len(lines), width), "", dtype=object)
        cells[np.arange(width) < np.array(widths)[:, None]] = np.array(flat, dtype=object)
        return cls(cells, np.array(widths), np.array(lines), separator)


@dataclass(frozen=True)
class Column:
    """One column's cells, with what it takes to say where a bad one is."""

    name: str
    cells: np.ndarray  # text, or floats where a data frame already had them
    lines: np.ndarray
    source: Source
    neighbors: np.ndarray | None = None  # the table's cells, which may settle what this column leaves open
    unit: str | None = None  # where the format states it apart from the name
    names_rows: bool = False  # whether it has no heading, and only labels the rows

    @cached_property
    def present(self) -> np.ndarray:
        """Which cells are neither empty nor a spelling of "missing"."""
        if self.cells.dtype.kind == "f":
            return ~np.isnan(self.cells)
        return ~pd.Series(self.cells, dtype=object).isin(MISSING).to_numpy()

    @property
    def text(self) -> np.ndarray:
        """The cells as strings."""
        if self.cells.dtype.kind != "f":
            return self.cells
        return np.array(["" if np.isnan(x) else str(x).removesuffix(".0") for x in self.cells], dtype=object)

    def error(self, row: int, problem: str) -> InputError:
        """An error that names a cell's line, value and column."""
        if self.cells[row] == UNSTORED:
            return self.source.error(f"column {quoted(self.name)} has a formula with {RECALCULATE}", self.lines[row])
        cell = f"{quoted(self.cells[row])} in column {quoted(self.name)}"
        return self.source.error(f"{cell} {problem}", self.lines[row])

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise an error for the first bad cell, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), problem)

    def note(self, remark: str) -> None:
        """Record something that was assumed of this column."""
        self.source.note(f"Column {quoted(self.name)} {remark}.")
