"""The dates and names that go with a data set's numbers. Compiled code never needs them."""

from typing import Any, NamedTuple

import numpy as np

from statespace.core.data import calendars
from statespace.core.data.calendars import Calendar
from statespace.core.errors import InputWarning, warn

TIME_NAMES = frozenset(
    {"t", "ts", "time", "times", "timestamp", "timestamps", "datetime", "date", "dates", "ds", "dt"}
    | {
        x + s
        for x in ("period", "year", "quarter", "month", "week", "day", "hour", "minute", "second")
        for s in ("", "s")
    }
)
"""What a column of times is likely to be called."""


class Labels(NamedTuple):
    """How ``t`` stands for dates, if it does; the name of the times; and those of the columns of ``y``."""

    calendar: Calendar | None = None
    time: Any = None
    y: tuple[Any, ...] = ()

    def names(self, count: int) -> list[Any]:
        """Of this many columns of ``y``."""
        return list(self.y) if len(self.y) == count else numbered("y", count)

    def indexed(self, t: Any) -> Any:
        """A pandas index of these times, as dates if they stand for any."""
        import pandas as pd

        t = np.atleast_1d(np.asarray(t))
        whole = (t == np.round(t)).all() and (np.abs(t) < 2**53).all()
        index = self.calendar.dates(t) if self.calendar else pd.Index(t.astype(int) if whole else t)
        return index.rename("t" if self.time is None else self.time)


def numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}_{number}" for number in range(count)]


def labels_of(y: Any, t: Any, inputs: dict[str, Any]) -> Labels:
    """From what ``ss.Data`` is given. Rows are matched by place, so this warns if a pandas index says otherwise."""
    given = {"y": y} | {f"the input {name!r}": x for name, x in inputs.items()} | {"t": t}
    indexes = {name: x.index for name, x in given.items() if hasattr(x, "iloc")}
    names = tuple(y.columns) if hasattr(y, "columns") else ()
    _check_order(indexes)
    if t is not None or not indexes:
        dates = calendars.as_dates(t)
        return Labels(None if dates is None else Calendar.of_seconds(dates), getattr(t, "name", None), names)
    owner, index = next(iter(indexes.items()))
    dates = calendars.as_dates(index)
    timed = index.dtype.kind == "f" or (index.dtype.kind in "iu" and str(index.name).lower() in TIME_NAMES)
    if len(index) < 2 or (dates is None and not timed):
        return Labels(y=names)
    seconds = None if dates is None else Calendar.of_seconds(dates)
    times = np.asarray(index, float) if seconds is None else seconds.times(dates)
    if not ((np.diff(times) > 0).all() and calendars.is_even(times, seconds)):
        warn(
            f"The index of {owner} holds times that do not rise in even steps, but the rows are taken to lie at "
            "t = 0, 1, 2, ...: use ss.Data.from_frame or pass t=y.index, or keep this with t=range(len(y)).",
            InputWarning,
        )
        return Labels(y=names)
    return Labels(y=names) if dates is None else Labels(_a_row_a_unit(dates), index.name, names)


def _a_row_a_unit(dates: Any) -> Calendar:
    """The calendar on which some even dates are 0, 1, 2, ..."""
    found = calendars.found_in(dates) or calendars.in_units(dates, "us")
    return found._replace(unit=round(found.unit * found.times(dates[1:2])[0]))


def _check_order(indexes: dict[str, Any]) -> None:
    for name, other in list(indexes.items())[1:]:
        first, index = next(iter(indexes.items()))
        if len(other) == len(index) and not other.equals(index) and other.isin(index).all() and index.isin(other).all():
            warn(
                f"The rows of {name} are in another order than those of {first}, and are matched by place.",
                InputWarning,
            )
