"""From a grid of cells to named columns: which rows are data, and an account of those that are not."""

import re

import numpy as np

from statespace.io.source import Source, counted, quoted
from statespace.io.tables.cells import Column, Grid, is_comment
from statespace.io.tables.header import Kinds, find_header, name_columns
from statespace.io.tables.numbers import is_number

_HEAD_ROWS = 500
_FOOT_ROWS = 30
_SUMMARY = re.compile(
    r"\W*(?:(?:grand |sub)?totals?|sum(?:me|mary)?|gesamt|mean|average|count|end|eof)\b", re.IGNORECASE
)
_RULE = re.compile(r"[-=_+:|* ]*[-=_]{3}[-=_+:|* ]*")


def find_columns(grid: Grid, source: Source) -> dict[str, Column]:
    """The table that a grid holds, without the titles, comments, empty rows and footers round it."""
    filled = grid.cells != ""
    rows = np.flatnonzero(filled.any(axis=1))
    if not len(rows):
        raise source.error("is empty")
    comments = _comments(grid.cells[rows, filled[rows].argmax(axis=1)])
    header, units, body = _split_head(grid, rows, comments, source)
    body = _without_footer(grid, _without_repeats(grid, header, body, source), source)
    if not len(body):
        raise source.error("has no rows of data")
    headings = _headings(grid, header, body, source)
    names = name_columns(headings, None if units is None else grid.cells[units], source)
    used = np.flatnonzero((headings != "") | filled[body].any(axis=0))
    empty = np.setdiff1d(np.arange(body[0], body[-1]), rows, assume_unique=True)
    body = _with_gaps(body, empty, len(used), source)
    cells, lines = grid.cells[body], grid.lines[body]
    labeled = header is not None and headings[0] == "" and len(used) > 1 and _are_labels(cells[:, 0].tolist())
    return {names[i]: Column(names[i], cells[:, i], lines, source, cells, names_rows=labeled and i == 0) for i in used}


def _comments(first_cells: np.ndarray) -> np.ndarray:
    """Which rows are comments. Where nearly every row starts with ``#``, that is how the data looks."""
    comments = np.fromiter(map(is_comment, first_cells), dtype=bool)
    return comments & ~comments[1:].all() if len(comments) > 2 else comments


def _split_head(
    grid: Grid, rows: np.ndarray, comments: np.ndarray, source: Source
) -> tuple[int | None, int | None, np.ndarray]:
    """The header, the row of units, and the rows below them that are not comments."""
    skipped = max(int(comments.argmin()) - 1, 0)
    head = slice(skipped, skipped + _HEAD_ROWS)
    comments[head][1:] |= [_is_rule(row) for row in grid.cells[rows[head][1:]]] or False
    if comments[head].all():
        raise source.error("has no rows of data")
    header, start = find_header(grid.cells[rows[head]], comments[head])
    top, start = skipped + (start if header is None else header), skipped + start
    source.left_out(top, "line", "above the table")
    source.left_out(comments[start:].sum(), "comment line")
    units = int(rows[start - 1]) if start > top + 1 else None
    return None if header is None else int(rows[top]), units, rows[start:][~comments[start:]]


def _is_rule(row: np.ndarray) -> bool:
    """Whether a row is only a drawn line, such as the one under a printed header."""
    return len(text := "".join(row)) > 3 and _RULE.fullmatch(text[:200]) is not None and "-" not in row


def _without_repeats(grid: Grid, header: int | None, body: np.ndarray, source: Source) -> np.ndarray:
    """Drop the copies of the header that joining files leaves behind."""
    if header is None:
        return body
    repeats = body
    for index, heading in enumerate(grid.cells[header]):
        repeats = repeats[grid.cells[repeats, index] == heading]
    source.left_out(len(repeats), "repeated header")
    return np.setdiff1d(body, repeats, assume_unique=True)


def _without_footer(grid: Grid, body: np.ndarray, source: Source) -> np.ndarray:
    """Drop closing remarks and totals. A last row that merely has a bad cell stays, to be reported."""
    if len(body) < 2:
        return body
    head = grid.cells[body[:_HEAD_ROWS]]
    typed, width, end = Kinds.of(head).typed, int(np.median((head != "").sum(axis=1))), len(body)
    while end > max(1, len(body) - _FOOT_ROWS) and _is_footer(grid, body[end - 1], body[:end], typed, width):
        end -= 1
    if end < len(body):
        text = " ".join(filter(None, grid.cells[body[end]]))
        source.left_out(len(body) - end, "line", f"below the table, from {quoted(text)}")
    return body[:end]


def _is_footer(grid: Grid, row: int, body: np.ndarray, typed: np.ndarray, width: int) -> bool:
    cells, kinds = grid.cells[row], Kinds.of(grid.cells[row : row + 1])
    first = int((cells != "").argmax())
    if not typed.any() or not kinds.words[0, first]:
        return False
    if _SUMMARY.match(cells[first]):
        return bool(typed[first]) or cells[first] not in grid.cells[body[:-1], first]
    remark = len(" ".join(cells).split()) > 1 or not any(grid.cells[row - 1])
    if typed[first]:
        return kinds.values[0, typed].sum() < typed.sum() / 2 and (remark or width > 1)
    short = grid.widths[row] < grid.widths[body[0]]
    return remark and not kinds.values.any() and (short or cells[first].count(" ") > 1)


def _headings(grid: Grid, header: int | None, body: np.ndarray, source: Source) -> np.ndarray:
    """The text above each column, once it is sure that the rows line up under it."""
    if header is None:
        source.note("No header was found, so the columns are called column1, column2 and so on.")
        headings, width = np.full(grid.cells.shape[1], "", dtype=object), int(np.median(grid.widths[body]))
    else:
        headings, width = grid.cells[header].copy(), int(grid.widths[header])
        headings[0] = headings[0].lstrip("#/% ") or headings[0] if is_comment(headings[0]) else headings[0]
    if grid.separator is None:
        return headings
    if _has_row_names(grid, body, width):
        source.note("The header is one name short, so the first column was taken to name the rows.")
        headings, width = np.roll(headings, 1), width + 1
    _check_widths(grid, body, width, source)
    return headings


def _has_row_names(grid: Grid, body: np.ndarray, width: int) -> bool:
    """Whether the rows are labelled in a column that the header leaves out, as R and pandas print them."""
    if not (grid.widths[body] == width + 1).all() or not any(grid.cells[body, width]):
        return False
    labels = grid.cells[body, 0].tolist()
    if any(labels[:_HEAD_ROWS] == [str(first + i) for i in range(len(labels[:_HEAD_ROWS]))] for first in (0, 1)):
        return True
    head = grid.cells[body[:_HEAD_ROWS], 1 : width + 1]
    cells = head.ravel().tolist()
    has_decimal_commas = grid.separator == "," and not any("." in x for x in cells) and any(map(str.isdigit, cells))
    return len(labels) > 2 and _are_labels(labels) and not has_decimal_commas


def _are_labels(cells: list[str]) -> bool:
    """Whether they all differ, and are no measurements."""
    return len(set(cells)) == len(cells) and all(x.isdigit() or (x and not is_number(x)) for x in cells[:_HEAD_ROWS])


def _check_widths(grid: Grid, body: np.ndarray, width: int, source: Source) -> None:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    bad = (grid.cells[body, width:] != "").any(axis=1)
    named = np.flatnonzero((grid.cells[body, :width] != "").any(axis=0))
    short = grid.widths[body] <= named.max(initial=0)
    if grid.separator == " ":
        bad |= short  # spaces don't show which cell is the empty one
    if bad.any():
        row = body[bad.argmax()]
        problem = f"the row has {counted(grid.widths[row], 'cell')} where the table has {width}"
        raise source.error(f"{problem}; mend it, or name the separator with --separator", grid.lines[row])
    if short.any():
        first = grid.lines[body[short.argmax()]]
        source.note(f"Filled up {counted(short.sum(), 'short row')} with empty cells, first on line {first}.")


def _with_gaps(body: np.ndarray, empty: np.ndarray, columns: int, source: Source) -> np.ndarray:
    """In a single column an empty line is an empty cell: dropping it would shift a series in time."""
    double_spaced = len(body) > 2 and (np.diff(body) > 1).all()
    if columns > 1 or double_spaced or not len(empty):
        source.left_out(len(empty), "empty row")
        return body
    source.note(f"Read {counted(len(empty), 'empty line')} between the values of the one column as missing.")
    return np.union1d(body, empty)
