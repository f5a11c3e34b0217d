"""Reading one series, or many, out of a pandas table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from statespace.core.data import calendars
from statespace.core.data.arrays import as_array
from statespace.core.data.calendars import Calendar
from statespace.core.data.labels import Labels
from statespace.core.errors import InputError, listing


class Rows(NamedTuple):
    """One series, in time order."""

    name: Any
    y: np.ndarray | None
    t: Any
    inputs: dict[str, np.ndarray]
    labels: Labels


def read(table: Any, series: Any, y: Any, time: Any, inputs: Sequence[str], unit: str | None) -> Iterator[Rows]:
    """Each series of a table, in the order in which they first appear; with no ``series`` column, the whole as one."""
    import pandas as pd

    table = table.to_frame() if isinstance(table, pd.Series) else table
    if not isinstance(table, pd.DataFrame | dict):
        raise InputError(f"from_frame takes a pandas DataFrame, not {type(table).__name__}.")
    table = pd.DataFrame(table)
    if table.empty:
        raise InputError("The table has no rows.")
    codes, names = (np.zeros(len(table), int), [None]) if series is None else pd.factorize(_column(table, series))
    if (codes < 0).any():
        raise InputError(f"Row {np.argmin(codes)} of the table has no {series!r}.")
    y_names = () if y is None else tuple(y) if isinstance(y, list | tuple) else (y,)
    observed = [as_array(_column(table, name), f"The column {name!r}", float) for name in y_names]
    values = {name: as_array(_column(table, name), f"The column {name!r}") for name in _listed(inputs)}
    times = _times(table, time, codes)
    t, calendar, regular = _counted(times, codes, unit)
    labels, order = Labels(calendar, times.name, y_names), np.lexsort((t, codes))
    stacked = None if y is None else np.column_stack(observed) if isinstance(y, list | tuple) else observed[0]
    for name, rows in zip(pd.Index(names).tolist(), np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True):
        found = Rows(
            name, None if stacked is None else stacked[rows], t[rows], {k: x[rows] for k, x in values.items()}, labels
        )
        yield _with_absent_periods(found) if regular else found


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names or ())


def _column(table: Any, name: Any) -> Any:
    if name in table.columns:
        if (column := table[name]).ndim > 1:
            raise InputError(f"The table has several columns {name!r}.")
        return column
    if name is not None and name in table.index.names:
        return table.index.get_level_values(name)
    raise InputError(f"The table has no column {name!r}: it has {listing(map(repr, table.columns))}.")


def _times(table: Any, time: Any, codes: np.ndarray) -> Any:
    """As a pandas index: the column; or else the table's own dates; or else each row's place in its series."""
    import pandas as pd

    if time is None and calendars.as_dates(table.index) is None:
        return pd.Index(pd.Series(codes).groupby(codes).cumcount())
    column = pd.Index(table.index if time is None else _column(table, time))
    if column.hasnans:
        raise InputError(f"Row {np.argmax(column.isna())} of the table has no time.")
    if (dates := calendars.as_dates(column)) is not None:
        return dates.rename(column.name)
    if column.dtype.kind in "iuf":
        return column
    try:
        return pd.to_datetime(column.astype(str), format="ISO8601")
    except ValueError:
        raise InputError(
            f"The column {time!r} must hold numbers, dates, or text such as 2024-01-31 in one time zone: convert it "
            "with pandas.to_datetime."
        ) from None


def _counted(times: Any, codes: np.ndarray, unit: str | None) -> tuple[np.ndarray, Calendar | None, bool]:
    """The times as numbers, their calendar, and whether that is a regular one, on which every period has a row."""
    if calendars.as_dates(times) is None:
        if unit is not None:
            raise InputError(f"A unit is for dates, but the column {times.name!r} holds numbers.")
        return as_array(times, "The times", float), None, False
    if unit is not None:
        fixed = calendars.in_units(times, unit)
        return fixed.times(times), fixed, False
    if (calendar := calendars.found_in(times)) is not None:
        t = calendar.times(times).round()
        order = np.lexsort((t, codes))
        gaps = np.diff(t[order])[np.diff(codes[order]) == 0]
        gaps = gaps[gaps > 0]
        # Any dates at midnight lie on the daily calendar, so most of its periods, or of its steps, must be there.
        if calendar.scale != "days" or calendar.form != "dates" or 2 * len(gaps) >= gaps.sum() or np.median(gaps) == 1:
            return t, calendar, True
    raise InputError(
        f"The times in {times.name or 'the index'!r} keep no calendar of days, business days, weeks, months, quarters "
        "or years: say what one unit of t is, as with unit='D' or unit='h'."
    )


def _with_absent_periods(rows: Rows) -> Rows:
    """With a row of NaN for each. An input that was of integers or booleans is then of floats."""
    if len(rows.t) < 2 or np.diff(rows.t).max() <= 1:
        return rows
    absent = np.setdiff1d(np.arange(rows.t[0], rows.t[-1]), rows.t)
    places = np.searchsorted(rows.t, absent)

    def holed(column: Any) -> Any:
        return None if column is None else np.insert(column.astype(float), places, np.nan, axis=0)

    inputs = {name: holed(x) for name, x in rows.inputs.items()}
    return rows._replace(y=holed(rows.y), t=np.insert(rows.t, places, absent), inputs=inputs)
