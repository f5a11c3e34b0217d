"""The result of ``ss.check``."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from statespace.core.errors import InputError, listing
from statespace.numerics import residual_tests as tests

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SIZE = 0.05
FEWEST_RESIDUALS = 8
LAGS, WEEKLY_LAGS = 24, 53

_MEANINGS = {
    "mean": "The predictions are too high or too low on the whole",
    "spread": "The data vary more, or less, than the model predicts",
    "changing spread": "The residuals' spread changes from the first rows to the last",
    "autocorrelation": "The residuals are correlated from row to row, as when a season or a trend is missing",
    "shape": "The residuals are skewed or have outliers, so the intervals may mislead",
    "spread by prediction": "The residuals' spread changes with the prediction",
    "pattern by prediction": "The residuals follow the prediction, as when a curve is taken for a line",
}


@dataclass(frozen=True, repr=False, eq=False)
class Checks:
    """A model's residuals, their tests, and replicates of its data. ``ss.check`` returns one.

    ``ss.Checks(residuals)`` tests and plots any residuals that should be independent and standard normal.

    Attributes:
        residuals: in the shape of ``y``, with NaN where there is none; ``None`` in a prior predictive check.
        y: the data. A panel's series lie end to end.
        predicted: the mean of the prediction that each residual is from.
        predicted_sd: its standard deviation.
        replicates: replicate × the shape of ``y``.
        source: what the replicates' parameters are from: ``"prior"``, ``"posterior"`` or ``"estimate"``.
        index: the rows' times, as a pandas index.
        names: those of the columns of ``y``.
        lengths: how many rows each series has.
        sequential: whether the rows are steps in time.
        ordered: whether their order means anything. If not, the tests that rest on it are left out.
        lags: the longest lag in the test of autocorrelation, if one was asked for; or that for each column.
        fitted: how many parameters were estimated.
        notes: what could not be checked, and why.
    """

    residuals: Any
    y: Any = None
    predicted: Any = None
    predicted_sd: Any = None
    replicates: Any = None
    source: str = "estimate"
    index: Any = None
    names: tuple[Any, ...] = ()
    lengths: tuple[int, ...] = ()
    sequential: bool = True
    ordered: bool = True
    lags: int | tuple[int | None, ...] | None = None
    fitted: int = 0
    notes: tuple[str, ...] = ()

    def summary(self) -> "pd.DataFrame":
        """Test the residuals' mean, spread, correlation and shape.

        Returns:
            A row for each test, and for each column of a vector ``y``: the ``method``, its ``statistic`` and
                ``p_value``, and whether it ``fails``. That allows for the number of tests, by Holm's method, and for
                p-values that a short series makes too small. So a right model fails any of them about 5 times in 100.
                A prior predictive check gives ``replicated()``.
        """
        return self.replicated() if self.residuals is None else self._by_column(self._tested, "test")

    def replicated(self) -> "pd.DataFrame":
        """Compare some statistics of the data with those of the replicates.

        Returns:
            A row for each statistic: its value in the ``data``, the ``lower`` and ``upper`` ends of the middle 95% of
                the replicates, and the share of them that lie ``above`` it, which is the predictive p-value.
        """
        import pandas as pd

        if self.replicates is None:
            raise InputError(" ".join(["These checks have no replicates.", *self.notes]))
        rows = []
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a column of NaN, or an overflow
            for place, name in enumerate(self.columns):
                for statistic, x in self._statistics(np.vstack([self.column("y", place), self.drawn(place)])).items():
                    drawn = x[1:][~np.isnan(x[1:])]
                    ends = np.quantile(drawn, [0.025, 0.975], method="nearest") if len(drawn) else [np.nan] * 2
                    rows.append((name, statistic, x[0], *ends, np.mean((drawn > x[0]) + (drawn == x[0]) / 2)))
        table = pd.DataFrame(rows, columns=["column", "statistic", "data", "lower", "upper", "above"])
        return self._by_column(table, "statistic")

    @property
    def doubts(self) -> list[str]:
        """A sentence for each kind of test that fails; none if the residuals look as they should."""
        if self.residuals is None:
            return []
        table, found = self.summary().reset_index(), []
        for test, rows in table[table["fails"]].groupby("test", sort=False):
            names = list(rows.get("column", []))
            where = f", in {listing(names if len(names) < 5 else [*names[:3], f'{len(names) - 3} more'])}"
            least = rows["p_value"].min()
            found.append(
                f"{_MEANINGS[test]} (p {f'= {least:.2g}' if least > 1e-9 else '< 1e-9'}{where * bool(names)})."
            )
        return found

    def plot(self, column: Any = None) -> "Figure":
        """Draw the data among their replicates, and the residuals with their autocorrelations and quantiles.

        Args:
            column: for a vector ``y``, the name or number of a column; by default that with the smallest p-value.

        Returns:
            A Matplotlib figure.
        """
        from statespace.core.results.check_plots import plot_checks

        names = self.columns
        if column not in (None, *names, *range(len(names))):
            raise InputError(f"There is no column {column!r}: y has {listing(names)}.")
        return plot_checks(self, self.worst if column is None else names.index(column) if column in names else column)

    @property
    def worst(self) -> int:
        """The number of the column with the smallest p-value."""
        if self.residuals is None or self._tested["p_value"].isna().all():
            return 0
        return self.columns.index(self._tested["column"][self._tested["p_value"].idxmin()])

    @property
    def columns(self) -> list[Any]:
        """The names of the columns of ``y``."""
        from statespace.core.data.labels import numbered

        return list(self.names) or numbered("y", np.size(np.asarray(self.residuals)[0]))

    def column(self, part: str, place: int) -> np.ndarray:
        values = np.asarray(getattr(self, part), float)
        return values.reshape(len(values), -1)[:, place]

    def drawn(self, place: int) -> np.ndarray:
        return self.replicates.reshape(*self.replicates.shape[:2], -1)[..., place]

    def by_series(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.lengths, dtype=int)[:-1], -1)

    def longest_lag(self, place: int) -> int:
        if asked := self.lags[place] if isinstance(self.lags, tuple) else self.lags:
            return asked
        counts, times = [int((~np.isnan(x)).sum()) for x in self.by_series(self.column("residuals", place))], self.index
        is_dated = times is not None and len(times) > 1 and hasattr(times[0], "year")
        if is_dated and hasattr(times, "to_timestamp"):
            times = times[:2].to_timestamp()
        usual = WEEKLY_LAGS if is_dated and round((times[1] - times[0]).total_seconds() / 86_400) == 7 else LAGS
        return max(min(usual, sum(counts) // 5, max(counts) - 1), 1)

    def __repr__(self) -> str:
        if self.residuals is None and self.replicates is None:
            return "\n".join(self.notes)
        table = self.summary()
        if self.residuals is None:
            verdict = [f"The data beside {len(self.replicates)} replicates from the {self.source}."]
        else:
            verdict = self.doubts or ["No test fails." if len(table) else "There are too few residuals to test."]
        return "\n".join([table.to_string(float_format="{:.3g}".format, max_rows=40), *verdict, *self.notes])

    @cached_property
    def _tested(self) -> "pd.DataFrame":
        import pandas as pd

        with np.errstate(divide="ignore", invalid="ignore"):
            rows = [(name, *row) for place, name in enumerate(self.columns) for row in self._tests(place)]
        table = pd.DataFrame(rows, columns=["column", "test", "method", "statistic", "p_value", "corrected"])
        corrected = table.pop("corrected").fillna(0.0)
        return table.assign(fails=tests.holm(np.maximum(table["p_value"], corrected).to_numpy(float), SIZE))

    def _tests(self, place: int) -> list[tuple[str, str, float, float, float]]:
        values = self.column("residuals", place)
        series, seen = self.by_series(values), ~np.isnan(values)
        if seen.sum() < FEWEST_RESIDUALS:
            return []
        lags = self.longest_lag(place)
        found = [("mean", "z", *tests.zero_mean(series)), ("spread", "χ²", *tests.unit_variance(series, self.fitted))]
        if self.ordered:
            found.append(("changing spread", "H", *tests.variance_break(series)))
            found.append(("autocorrelation", f"Ljung–Box, {lags} lags", *tests.ljung_box(series, lags)))
        found.append(("shape", "Jarque–Bera", *tests.jarque_bera(series)))
        if not self.sequential and self.predicted is not None and self.predicted_sd is not None:
            mean, sd = (self.column(part, place)[seen] for part in ("predicted", "predicted_sd"))
            if mean.std() > np.median(sd) / 4:
                ties = np.random.default_rng(0).random(len(mean))  # equal predictions may come sorted by y
                ranked = [values[seen][np.lexsort((ties, mean))]]
                found.append(("spread by prediction", "H", *tests.variance_break(ranked)))
                found.append(("pattern by prediction", f"Ljung–Box, {lags} lags", *tests.ljung_box(ranked, lags)))
        return found

    def _statistics(self, values: np.ndarray) -> dict[str, np.ndarray]:
        found = {"mean": np.nanmean(values, 1), "sd": np.nanstd(values, 1)}
        found |= {"least": np.nanmin(values, 1), "greatest": np.nanmax(values, 1)}
        if self.sequential:
            found["sd of changes"] = np.nanstd(np.hstack([np.diff(x) for x in self.by_series(values)]), 1)
        if not np.nansum(values % 1):
            found["share of zeros"] = (values == 0).sum(1) / (~np.isnan(values)).sum(1)
        return found

    def _by_column(self, table: "pd.DataFrame", key: str) -> "pd.DataFrame":
        return (
            table.set_index(["column", key]) if len(self.columns) > 1 else table.set_index(key).drop(columns="column")
        )
