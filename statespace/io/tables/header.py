"""Finding the header among titles, comments and data, and naming the columns.

A heading gives itself away by standing, as words, above a column of numbers or dates.
"""

import re
from dataclasses import dataclass

import numpy as np

from statespace.io.source import Source, quoted
from statespace.io.tables.cells import MISSING, is_value

_UNIT = re.compile(
    r"[(\[].*[)\]]|°\w?|[%$€£]|[nµμumck]?[msg]|sec|seconds|min|h|days?|deg\w*|rad|k?m/[sh]|kmh|kph|mph|kn|kts?"
    r"|knots|ft|utc|[kh]?pa|hz|[ymdh]{2,4}[-/.:][-/.:ymdhs ]+",
    re.IGNORECASE,
)

_SPOILED_NUMBER = re.compile(r"(?:^|\s)[-+~<>]?\d[\d.,]*[*?]?(?:\s|$)")  # "about 12" is a bad cell, not a name


@dataclass(frozen=True)
class Kinds:
    """What each cell of a few rows holds: a value, words, or neither."""

    values: np.ndarray
    words: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray) -> "Kinds":
        values = np.vectorize(is_value, otypes=[bool])(cells)
        missing = np.vectorize(MISSING.__contains__, otypes=[bool])(cells)
        return cls(values, ~values & ~missing)

    @property
    def typed(self) -> np.ndarray:
        """Which columns hold values more than words, in the rows that have any values."""
        rows = self.values.any(axis=1)
        values, words = self.values[rows].sum(axis=0), self.words[rows].sum(axis=0)
        return (values > 0) & (values >= words) & (values >= values.max() / 4)


def find_header(cells: np.ndarray, comments: np.ndarray) -> tuple[int | None, int]:
    """Among a file's first rows, the header (if there is one) and the row at which the data starts."""
    plain = np.flatnonzero(~comments)
    header, start = _header_among(cells[plain])
    if header is not None:
        return int(plain[header]), int(plain[start - 1]) + 1
    start = int(plain[start])
    if start > 0 and comments[start - 1] and _extent(cells[start - 1]) == _extent(cells[plain]):
        return start - 1, start  # a commented header, as NumPy and gnuplot write it
    return None, start


def _extent(cells: np.ndarray) -> int:
    return int(np.nonzero(cells != "")[-1].max()) + 1


def _header_among(cells: np.ndarray) -> tuple[int | None, int]:
    kinds, filled = Kinds.of(cells), cells != ""
    typed, sizes = kinds.typed, filled.sum(axis=1)
    usual = np.median(sizes[kinds.values.any(axis=1)] if typed.any() else sizes)
    words, values = kinds.words[:, typed].sum(axis=1), kinds.values[:, typed].sum(axis=1)
    data = (words == 0) & (values > typed.sum() / 2) & (sizes > usual / 2)
    if len(data) > 2 and words[1] == typed.sum() and sizes[0] == 1:
        data[0] = False  # a count of rows above the header
    if not data.any():
        header = int(np.argmax(sizes >= usual))
        return header, header + 1
    start = int(data.argmax())
    unnamed_index = ~filled[:, 0] & typed[0]
    scores = np.where((words > 0) & (sizes + unnamed_index > usual / 2), words + unnamed_index, 0)[:start]
    if not scores.any():
        return None, _after_titles(kinds, start)
    candidates = np.flatnonzero(scores > scores.max() / 2).tolist()
    sound = [row for row in candidates if not all(map(_SPOILED_NUMBER.search, cells[row, typed]))]
    header = (sound or candidates)[-1]
    if header > 0 and scores[header - 1] >= scores[header] and _are_units(cells[header], cells[header - 1]):
        return header - 1, header + 1
    return header, header + 1 + (header + 1 < start and _are_units(cells[header + 1], cells[header]))


def _after_titles(kinds: Kinds, start: int) -> int:
    """With no words above the data, only titles are left out: a sparse first row is data."""
    titles = np.flatnonzero(kinds.words[:start].any(axis=1) & ~kinds.values[:start, kinds.typed].any(axis=1))
    return int(titles[-1]) + 1 if len(titles) else 0


def _are_units(row: np.ndarray, above: np.ndarray) -> bool:
    """Whether a row gives the units of the headings above it. A lone ``s`` or ``m`` may be a name."""
    units = [cell for cell in row if cell not in MISSING]
    known = [unit for unit in units if _UNIT.fullmatch(unit)]
    lone_letter = len(units) == 1 and len(units[0]) == 1 and sum(above != "") == 1
    return len(known) > len(units) / 2 and not lone_letter


def name_columns(headings: np.ndarray, units: np.ndarray | None, source: Source) -> list[str]:
    """Distinct names for the columns, each with its unit in brackets if a row of units gives one."""
    names: dict[str, None] = {}
    for index, heading in enumerate(headings):
        name = " ".join(heading.split()) or f"column{index + 1}"
        if units is not None and units[index] not in MISSING:
            name += f" ({units[index].strip('()[]')})"
        if name in names:
            source.note(f"Column {index + 1} repeats the name {quoted(name)}, and has its number added.")
        while name in names:
            name += f"_{index + 1}"
        names[name] = None
    return list(names)
