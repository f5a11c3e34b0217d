"""The result of ``ss.backtest``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from statespace.core.errors import InputError, listing
from statespace.core.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """Rolling-origin forecasts beside what came, with their scores. ``ss.backtest`` returns one.

    Attributes:
        table: a row for each forecast of a value that was observed. It is indexed by any series, the ``origin``, which
            is the last time that the forecast knew, the ``horizon``, and any ``column`` of a vector ``y``. It holds
            ``time``, ``y``, ``mean``, ``sd``, ``lower``, ``upper``, ``crps`` and ``log_score``. The last is that of the
            whole row of ``y``.
        level: the probability that each interval is to hold.
        fit: that of the parameters, if they came from one.
        notes: what to bear in mind.
        name: that of ``y``, if it has one column.
    """

    table: "pd.DataFrame"
    level: float
    fit: Fit | None = None
    notes: tuple[str, ...] = ()
    name: str = "y"

    def summary(self) -> "pd.DataFrame":
        """Average the scores at each horizon.

        Returns:
            A row for each horizon, and for any column of ``y``: the ``log_score``, which is the log predictive density
                and is better if higher; the ``crps``, which is in the units of ``y`` and is better if lower; the
                ``coverage`` of the intervals, which for counts is above their level; the ``mae`` and ``rmse`` of the
                mean; and the number of ``forecasts``.
        """
        import pandas as pd

        rows = self.table
        error, inside = rows["y"] - rows["mean"], rows["y"].between(rows["lower"], rows["upper"])
        scores = {"log_score": rows["log_score"], "crps": rows["crps"], "coverage": inside, "mae": error.abs()}
        keys = ["column"] * ("column" in rows.index.names) + ["horizon"]
        groups = pd.DataFrame(scores | {"rmse": error**2}).groupby(level=keys)
        means = groups.mean()
        return means.assign(rmse=means["rmse"] ** 0.5, forecasts=groups.size())

    def plot(self, horizon: int = 1, column: Any = None) -> "Figure":
        """Draw the forecasts of one horizon among the data, and the scores at every horizon.

        Args:
            horizon: that of the forecasts which are drawn. Of a panel they are the first series'.
            column: for a vector ``y``, the name of a column; by default the first.

        Returns:
            A Matplotlib figure.
        """
        from statespace.core.results.plots import plot_backtest

        rows, summary = self.table, self.summary()
        if "column" in rows.index.names:
            names = list(rows.index.unique("column"))
            if (column := names[0] if column is None else column) not in names:
                raise InputError(f"There is no column {column!r}: y has {listing(names)}.")
            rows, summary = rows.xs(column, level="column"), summary.loc[column]
        if horizon not in summary.index:
            raise InputError(f"There is no forecast at the horizon {horizon!r}; the longest is {summary.index.max()}.")
        rows = rows.xs(horizon, level="horizon")
        rows = rows.loc[[rows.index[0][0]]] if rows.index.nlevels > 1 else rows
        return plot_backtest(rows, summary, horizon, self.level, self.name if column is None else str(column))

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(float_format="{:.4g}".format, max_rows=40), *self.notes])
