"""Columns that already have types, as those of a data frame or of a binary table do."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from statespace.io.source import Source
from statespace.io.tables.cells import MOST_CELLS, MOST_COLUMNS, Column


def series_of(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Its columns by name. An index that has a name or holds times counts as one."""
    series = {str(name): values for name, values in frame.items()}
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "Mm":
            series.setdefault("time" if name is None else str(name), index.to_series())
    return series


def typed_columns(
    series: Mapping[str, pd.Series], source: Source, first_row: int, units: Mapping[str, str] | None = None
) -> dict[str, Column]:
    source.row_word = "row"
    if not series or not len(next(iter(series.values()))):
        raise source.error("has no rows of data")
    rows = first_row + np.arange(len(next(iter(series.values()))))
    return {name: Column(name, _cells(x), rows, source, unit=(units or {}).get(name)) for name, x in series.items()}


def require_size(rows: int, columns: int, source: Source) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise source.error(f"has more than the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells")


def _cells(values: pd.Series) -> np.ndarray:
    """Numbers as they are; and as text everything else, and any id so long that a float would round it."""
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy()
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and not (values.abs() > 2**53).any()):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return np.where(values.isna(), "", values.astype(str).str.strip().to_numpy(dtype=object))
