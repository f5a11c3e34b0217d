"""The columns by which a table marks a row as having no fix, or as rejected."""

import re
from collections.abc import Mapping

import numpy as np

from statespace.io.names import plain, stem
from statespace.io.tables.cells import Column

_NO = {"0", "false", "f", "no", "n"}
_YES = {"1", "true", "t", "yes", "y"}
_NO_FIX = {"nofix", "invalid", "void", "nofixavailable", "fixnotavailable", "failed", "nosatellites"}
_VOID = {
    r"(?:gps|gnss)?(?:valid|validity|fixvalid|hasfix)": _NO | _NO_FIX | {"v"},
    r"(?:gps|gnss)?fix(?:type|quality|status|mode)?|(?:gps|gnss)(?:quality|status|mode)": _NO | _NO_FIX | {"v", "none"},
    r"status|mode|quality": _NO_FIX,
}
_REJECTED = {"visible": _NO, r"(?:manually|algorithm|import)markedoutlier": _YES}


def void_rows(columns: Mapping[str, Column], rows: int) -> np.ndarray:
    """Those in which the receiver says that it had no fix. A column that says so throughout is a placeholder."""
    void = np.zeros(rows, bool)
    for column in columns.values():
        for pattern, marks in _VOID.items():
            if re.fullmatch(pattern, stem(column.name)):
                cells = _words(column)
                marked = np.isin(cells, list(marks | {"v"} if set(cells) <= {"a", "v", ""} else marks))
                void |= marked & ~marked.all()
    return void


def rejected_rows(columns: Mapping[str, Column], rows: int) -> np.ndarray:
    """Movebank's outliers. Its column ``visible`` has the last word on them."""
    for pattern, marks in _REJECTED.items():
        found = [_words(column) for column in columns.values() if re.fullmatch(pattern, stem(column.name))]
        if found and all(set(cells) <= _NO | _YES | {"", "na"} for cells in found):
            return np.asarray(np.isin(found, list(marks)).any(0))
    return np.zeros(rows, bool)


def _words(column: Column) -> np.ndarray:
    distinct, places = np.unique(column.text.astype(str), return_inverse=True)
    return np.array([cell if cell.startswith("-") else plain(cell) for cell in distinct])[places]
