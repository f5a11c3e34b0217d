"""One sheet of an xlsx workbook as a grid of text, so that it goes the same way as a CSV file."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from statespace.core.errors import StateSpaceError, import_extra, listing
from statespace.io.source import Source, counted, quoted
from statespace.io.tables.cells import RECALCULATE, UNSTORED, Grid

MOST_UNPACKED_BYTES = 1_000_000_000
_MOST_ROWS = 1_048_576  # the format's own limit
_FORMULA = re.compile(rb"<c\b([^>]*)>\s*<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v>([^<]*)</v>)?")


def is_workbook(content: bytes) -> bool:
    """Whether a file is a zip archive, as every xlsx file is."""
    return content.startswith(b"PK\x03\x04")


def read_sheet(content: bytes, source: Source) -> Grid:
    """The sheet that was asked for, or else the first visible one that holds a table."""
    source.row_word = "row"
    try:
        blank = _checked_archive(content, source)
        import_extra("defusedxml", "excel")  # openpyxl refuses XML entities only when this is there
        openpyxl = import_extra("openpyxl", "excel")
        with warnings.catch_warnings(action="ignore"):  # about styles and drawings, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, source)
            rows = sheet.iter_rows(values_only=True)
            if blank:
                written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
                written.reset_dimensions()
                rows = _with_formulas(rows, written.iter_rows(), blank, source)
            return Grid.of(_rows(rows, source), None, source)
    except StateSpaceError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part happens to raise
        raise source.error("is damaged, or is not an xlsx workbook") from error


def _checked_archive(content: bytes, source: Source) -> tuple[Any, ...]:
    """The values that stand for a formula which was never worked out; none, if all were.

    A library that writes a workbook cannot work them out. It stores nothing, or a zero for each.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise source.error(f"unpacks to more than the limit of {MOST_UNPACKED_BYTES / 1e6:,.0f} MB")
        if "[Content_Types].xml" not in archive.namelist():
            raise source.error("is an archive but not an xlsx workbook: unpack it, or save it as xlsx or CSV")
        sheets = [archive.read(name) for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+", name)]
        stored = [x for sheet in sheets if b"<f" in sheet for x in _FORMULA.findall(sheet) if b't="str"' not in x[0]]
        is_stale = (
            stored and "xl/workbook.xml" in archive.namelist() and b"fullCalcOnLoad" in archive.read("xl/workbook.xml")
        )
    if is_stale and all(value in (b"", b"0") for _, value in stored):
        return None, 0
    return (None,) * any(not value for _, value in stored)


def _with_formulas(rows: Any, written: Any, blank: tuple[Any, ...], source: Source) -> Iterator[list[Any]]:
    places = []
    for values, cells in zip(rows, written, strict=True):
        lacking = [cell.data_type == "f" and value in blank for value, cell in zip(values, cells, strict=True)]
        places += [cell.coordinate for cell, lacks in zip(cells, lacking, strict=True) if lacks]
        yield [UNSTORED if lacks else value for value, lacks in zip(values, lacking, strict=True)]
    if places:
        source.note(f"The sheet has {counted(len(places), 'formula')}, from {places[0]}, with {RECALCULATE}.")


def _choose_sheet(sheets: list[Any], source: Source) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state the wrong size, which would cut the table short
    titles = [sheet.title for sheet in sheets]
    if (wanted := source.format.sheet) is not None:
        by_number = {str(number): sheet for number, sheet in enumerate(sheets, start=1)}
        by_name = {sheet.title.strip().casefold(): sheet for sheet in sheets}
        if found := (by_number | by_name).get(str(wanted).strip().casefold()):
            return found
        raise source.error(f"has no sheet {quoted(wanted)}: --sheet takes {listing(map(quoted, titles), 'or')}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    chosen = next((sheet for sheet in visible if _holds_table(sheet)), visible[0])
    if len(sheets) > 1:
        source.note(f"Read sheet {quoted(chosen.title)} of {len(sheets)}; --sheet chooses another.")
    return chosen


def _holds_table(sheet: Any) -> bool:
    """Whether numbers or dates stand in several rows, as they don't on a cover sheet."""
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(not isinstance(cell, str | None) for cell in row) for row in rows) > 2


def _rows(rows: Any, source: Source) -> Iterator[tuple[int, list[str]]]:
    for number, row in enumerate(rows, start=1):
        if number > _MOST_ROWS:
            raise source.error(f"has more than the limit of {_MOST_ROWS:,} rows in a sheet")
        yield number, [_text(cell, source.format.decimal) for cell in row]


def _text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        if len(text.partition(".")[2]) == 3 and "e" not in text:
            text += "0"  # a true number must not be taken for thousands, as the text 1.234 might be
        return text.replace(".", decimal or ".")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell)
