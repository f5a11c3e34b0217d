"""The residual checks of ``statespace forecast``."""

import dataclasses
import math
from typing import Any

import numpy as np

import statespace as ss
from statespace.cli.runs.checks_report import attempted
from statespace.cli.runs.forecast_report import Result
from statespace.cli.runs.forecast_table import Found
from statespace.core.results.checks import LAGS
from statespace.models.timeseries import Structural

REPLICATES = 39


def check_series(
    model: Structural,
    results: dict[Any, Result],
    datasets: dict[Any, ss.Data],
    found: Found,
    seasons: list[float],
    seed: int,
) -> tuple[ss.Checks, ss.Checks | None]:
    """The tests of those series, as one family; and among several, the checks of the one with the smallest p-value.

    The test of correlation reaches the longest season that the calendar has, if there are rows enough.
    """
    rows = min(results[label].series.known for label in datasets)
    lags = max((math.ceil(x) for x in (*seasons, *found.clock.periods) if LAGS < x < rows / 5), default=None)

    def of(label: Any, replicates: int) -> ss.Checks:
        data, name = datasets[label], str(label) if found.by else found.y
        checks = attempted(
            lambda: ss.check(model, data, results[label].fit, None, seed, lags=lags, replicates=replicates)
        )
        return dataclasses.replace(checks, index=found.clock.shown(np.asarray(data.t)), names=(name,))

    each = {label: of(label, 0) for label in datasets} if len(datasets) > 1 else {}
    each = {label: checks for label, checks in each.items() if checks.residuals is not None}
    if len(each) < 2:
        return of(next(iter(each or datasets)), REPLICATES), None
    together = _side_by_side(list(each.values()))
    p_values = together.summary()["p_value"].dropna()
    worst = together.columns.index(p_values.idxmin()[0]) if len(p_values) else 0
    return together, of(list(each)[worst], REPLICATES)


def _side_by_side(each: list[ss.Checks]) -> ss.Checks:
    """A column of residuals for each series, from its own first row."""
    residuals = np.full((max(len(x.residuals) for x in each), len(each)), np.nan)
    for place, checks in enumerate(each):
        residuals[: len(checks.residuals), place] = checks.residuals
    names = tuple(x.names[0] for x in each)
    return ss.Checks(residuals, names=names, index=each[0].index, lags=each[0].lags, fitted=each[0].fitted)
