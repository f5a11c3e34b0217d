"""The table reader that serves every command."""

import re

import numpy as np
import pandas as pd

from statespace.core.errors import InputError
from statespace.core.storage.files import PathLike
from statespace.io.format import TableFormat
from statespace.io.names import matches, resolve
from statespace.io.source import Source, decode, load, split_lines
from statespace.io.tables.astronomy import astronomical_kind, read_astronomical
from statespace.io.tables.cells import Column, is_value
from statespace.io.tables.delimited import split_text
from statespace.io.tables.layout import find_columns
from statespace.io.tables.numbers import holds_numbers, parse_numbers
from statespace.io.tables.parquet import is_parquet, read_parquet
from statespace.io.tables.times import parse_times
from statespace.io.tables.workbook import is_workbook, read_sheet


class Table:
    """The columns of a file, as ``read_table`` returns them.

    A column is converted only when it is asked for, so that a flaw in one that nobody uses does no harm. Names are
    matched whatever their case, spacing and punctuation, with or without a unit in brackets.

    Args:
        columns: the cells of each column, by its name.
        source: the file that they came from, for messages and notes.
    """

    def __init__(self, columns: dict[str, Column], source: Source) -> None:
        self._columns = columns
        self._source = source

    def __len__(self) -> int:
        return len(self.lines)

    def __repr__(self) -> str:
        return f"Table({self._source.name!r}, rows={len(self)}, columns={self.columns})"

    @property
    def columns(self) -> list[str]:
        """The names of the columns, in the file's order."""
        return list(self._columns)

    @property
    def lines(self) -> np.ndarray:
        """The line of the file, or the row of the sheet, on which each row starts."""
        return next(iter(self._columns.values())).lines

    @property
    def notes(self) -> list[str]:
        """What was left out or assumed. Converting a column can add to them, so read them last."""
        return list(self._source.notes)

    @property
    def row_names(self) -> str | None:
        """The column that has no heading and only labels the rows, as R writes one; or ``None``."""
        return next((name for name, column in self._columns.items() if column.names_rows), None)

    def unit(self, name: str) -> str | None:
        """A column's unit, if the file states one, or its heading ends with one in brackets."""
        column = self._get(name)
        bracketed = re.search(r"(?<=\s)[(\[](.+)[)\]]$", column.name)
        return column.unit or (bracketed[1] if bracketed else None)

    def find(self, *names: str) -> str | None:
        """The column that fits the first of these names to fit any, or ``None``."""
        return next((column for name in names for column in matches(name, self._columns)), None)

    def column(self, name: str) -> str:
        """The file's own spelling of a column's name; an error lists the columns if there is no such one."""
        return resolve(name, self._columns, self._source)

    def is_numeric(self, name: str) -> bool:
        """Whether every cell of a column is a number or is missing."""
        return holds_numbers(self._get(name))

    def has_numbers(self, name: str) -> bool:
        """Whether a column is numeric, and not wholly missing."""
        return self.is_numeric(name) and not np.isnan(self.numbers(name)).all()

    def numbers(self, name: str) -> np.ndarray:
        """Read a column as numbers.

        Args:
            name: the column's name.

        Returns:
            Floats, with NaN for what is missing.
        """
        return parse_numbers(self._get(name))

    def text(self, name: str) -> np.ndarray:
        """Read a column as text.

        Args:
            name: the column's name.

        Returns:
            The strings that the file has, without the spaces round them.
        """
        return self._get(name).text.copy()

    def times(self, name: str) -> np.ndarray:
        """Read a column as times. Those that state a zone are shifted to UTC; others stay as written.

        Args:
            name: the column's name.

        Returns:
            Dates as ``datetime64[us]``, or numbers and bare times of day as floats. Missing ones are NaT or NaN.
        """
        return parse_times(self._get(name)).values

    def states_zone(self, name: str) -> bool:
        """Whether a column's times state a zone, and so come out in UTC."""
        return parse_times(self._get(name)).utc

    def to_frame(self) -> pd.DataFrame:
        """Convert the whole table to pandas.

        Returns:
            Every column as floats, dates or text, whichever it holds throughout.
        """
        return pd.DataFrame({name: _convert(column) for name, column in self._columns.items()})

    def _get(self, name: str) -> Column:
        return self._columns[self.column(name)]


def read_table(path: PathLike, format: TableFormat | None = None) -> Table:
    """Read a table from a file, detecting its kind and how it is written.

    Args:
        path: a file of delimited or spaced text, xlsx, Parquet, FITS, VOTable, IPAC, CDS or ECSV. It may be gzipped or
            zipped.
        format: the encoding, separator and so on, where they are not to be detected.

    Returns:
        A ``Table``, whose ``to_frame()`` gives it to pandas.

    Raises:
        InputError: if the file is missing, is no table, is past a size limit or has misaligned rows.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("doses.csv").write_text("dose;response\\n1,5;10\\n2,5;14\\n")
        >>> ss.io.read_table("doses.csv").numbers("dose").tolist()
        [1.5, 2.5]
    """
    content, source = load(path, format)
    return Table(read_columns(content, source), source)


def read_columns(content: bytes, source: Source) -> dict[str, Column]:
    """The named columns of a file's content."""
    if is_workbook(content):
        return find_columns(read_sheet(content, source), source)
    if is_parquet(content):
        return read_parquet(content, source)
    if kind := astronomical_kind(content, source):
        return read_astronomical(content, kind, source)
    text = decode(content, source)
    if re.match(r'\s*(?:<[?!]|<(?:html|table|gpx|kml)\b|\{\s*"|\[\s*[{\[])', text, re.IGNORECASE):
        raise source.error("holds XML, HTML or JSON, not a table: save it as CSV or xlsx")
    return find_columns(split_text(split_lines(text, source), source), source)


def _convert(column: Column) -> np.ndarray:
    if holds_numbers(column):
        return parse_numbers(column)
    first = int(column.present.argmax())
    if is_value(column.cells[first]):
        try:
            return parse_times(column).values
        except InputError as error:
            column.note(f"was kept as text ({str(error).removesuffix('.')})")
    return np.where(column.present, column.cells, np.array(None))
