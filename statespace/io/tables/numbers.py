"""Numbers as people write them: decimal commas, thousands separators and typographic minus signs."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

from statespace.io.tables.cells import Column

_SPACES = " \u00a0\u202f\u2009'’"
_FULL_WIDTH = re.compile("[\uff01-\uff5e]+")
_NEIGHBOR_ROWS = 2000


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""  # India's 12,34,567
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−–]?(?:(?:{digits})(?:[ed][-+−]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


def _translation(decimal: str, thousands: str) -> dict[int, int | None]:
    return str.maketrans(decimal + "−–dD", ".--ee", thousands + _SPACES)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": _translation(".", ","), ",": _translation(",", ".")}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) or pattern.fullmatch(_usual(cell)) for pattern in _NUMBER.values())


def _usual(cell: str) -> str:
    """Respell full-width digits, and the ``(12)`` and ``12-`` that accounts write for negative numbers."""
    if not cell.isascii():
        cell = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), cell)
    if cell.endswith("-"):
        return "-" + cell[:-1]
    return "-" + cell[1:-1] if cell.startswith("(") and cell.endswith(")") else cell


def holds_numbers(column: Column) -> bool:
    """Whether every cell that is not missing is a number."""
    cells = column.cells[column.present]
    return _plain_floats(cells) is not None or _comma_floats(cells) is not None or all(map(is_number, cells))


def parse_numbers(column: Column) -> np.ndarray:
    """A column as floats, with NaN for what is missing."""
    if column.cells.dtype.kind == "f":
        return column.cells.copy()
    cells, decimal = column.cells[column.present], _decimal_mark(column)
    floats = _plain_floats(cells) if decimal == "." else _comma_floats(cells)
    if floats is None:
        valid, table = _NUMBER[decimal].fullmatch, _TO_PYTHON[decimal]
        floats = np.array([float(cell.translate(table)) if valid(cell) else np.nan for cell in map(_usual, cells)])
    values = np.full(len(column.cells), np.nan)
    values[column.present] = floats
    bad = column.present & np.isnan(values)
    if bad.any() and is_number(column.cells[bad.argmax()]):
        column.refuse(bad, f"does not have the decimal mark {decimal!r}; mend it, or use --decimal")
    column.refuse(bad, "is not a number")
    return values


def _plain_floats(cells: np.ndarray) -> np.ndarray | None:
    """The fast way, for cells that Python itself reads; but it would take the label 1_2 for twelve."""
    try:
        floats = cells.astype(float)
    except ValueError:
        return None
    return None if cells.dtype == object and "_" in "".join(cells) else floats


def _comma_floats(cells: np.ndarray) -> np.ndarray | None:
    """The fast way for decimal commas with no thousands separators."""
    text = "\0".join(cells)
    return None if "." in text else _plain_floats(np.array(text.replace(",", ".").split("\0"), dtype=object))


def _decimal_mark(column: Column) -> str:
    """The mark that was given, or that the column shows, or else that the rest of the table shows."""
    if column.source.format.decimal:
        return column.source.format.decimal
    cells = column.cells[column.present]
    text = unicodedata.normalize("NFKC", "".join(cells))
    if "," not in text and "." not in text:
        return "."
    if mark := next(_evidence(cells), None):
        return mark
    marks = set() if column.neighbors is None else set(_evidence(column.neighbors[:_NEIGHBOR_ROWS].ravel()))
    if len(marks) == 1:
        mark = marks.pop()
        if (thousands := "," if mark == "." else ".") in text:
            column.note(f"was read with {thousands!r} between thousands, as other columns have decimal {mark!r}")
        return mark
    doubtful = np.array(["," in cell and is_number(cell) for cell in column.cells])
    column.refuse(doubtful, "may have a decimal comma or a thousands comma: give --decimal comma or point")
    return "."


def _evidence(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each cell that can be read only one way."""
    for cell in map(_usual, cells):
        point, comma = _NUMBER["."].fullmatch(cell), _NUMBER[","].fullmatch(cell)
        if bool(point) != bool(comma):
            yield "." if point else ","
