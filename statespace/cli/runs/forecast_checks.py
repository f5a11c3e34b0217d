"""The residual checks of ``statespace forecast``."""

import dataclasses
import math
from typing import Any

import numpy as np

import statespace as ss
from statespace.cli.runs.checks_report import attempted
from statespace.cli.runs.forecast_report import Result
from statespace.cli.runs.forecast_table import Found
from statespace.core.results.checks import FEWEST_RESIDUALS, LAGS
from statespace.io.source import quoted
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

    A series' test of correlation reaches the longest season that the calendar has, if it has rows enough.
    """

    def of(label: Any, replicates: int) -> ss.Checks:
        data, (series, fit, _) = datasets[label], results[label]
        periods = [x for x in (*seasons, *found.clock.periods) if LAGS < x < series.known / 5]
        lags = math.ceil(max(periods)) if periods else None
        checks = attempted(lambda: ss.check(model, data, fit, None, seed, lags=lags, replicates=replicates))
        name = str(label) if found.by else found.y
        return dataclasses.replace(checks, index=found.clock.shown(np.asarray(data.t)), names=(name,))

    labels = list(datasets)
    if len(labels) == 1:
        return of(labels[0], REPLICATES), None
    together = side_by_side([of(label, 0) for label in labels])
    return together, of(labels[together.worst], REPLICATES)


def side_by_side(each: list[ss.Checks]) -> ss.Checks:
    """A column of residuals for each series, from its own first row, and a note of those that have no test."""
    columns = [np.empty(0) if x.residuals is None else x.residuals for x in each]
    residuals = np.full((max(1, *map(len, columns)), len(each)), np.nan)
    for place, values in enumerate(columns):
        residuals[: len(values), place] = values
    notes = [
        f"The series {quoted(x.names[0])} is not tested. {' '.join(x.notes) or 'It has too few residuals.'}"
        for x, count in zip(each, (~np.isnan(residuals)).sum(0), strict=True)
        if count < FEWEST_RESIDUALS
    ]
    lags = tuple(None if x.residuals is None else x.longest_lag(0) for x in each)
    names, fitted = tuple(x.names[0] for x in each), max(x.fitted for x in each)
    return ss.Checks(residuals, names=names, lags=lags, fitted=fitted, notes=tuple(notes))
