"""How the fit of a user's model is shown."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from statespace.cli.columns import Columns
from statespace.core.data.labels import numbered
from statespace.core.data.series import Data
from statespace.core.results.checks import Checks
from statespace.core.results.fit import Fit
from statespace.core.results.plots import MOST_PANELS, label_times, panels, plain
from statespace.core.results.states import States
from statespace.io.source import counted
from statespace.report import Report

MOST_SERIES = 4


def fit_headline(fit: Fit) -> str:
    through = f" through {fit.diagnostics['filter']}" if fit.diagnostics["filter"] else ""
    scores = {"log likelihood": fit.log_likelihood, "log evidence": fit.log_evidence}
    known = [f" The {name} is {x:.2f}." for name, x in scores.items() if x is not None and np.isfinite(x)]
    doubt = "" if fit.diagnostics["converged"] else ", but it did not converge"
    rows = counted(fit.diagnostics["rows"], "row")
    return f"Fitted {fit.model} to {rows} by {fit.engine}{through}{doubt}.{''.join(known)}"


def describe_fit(report: Report, fit: Fit, states: Any, columns: Columns) -> None:
    report.heading("Parameters")
    report.table(fit.summary(), f"Estimates, with their standard deviations and {fit.level:.0%} intervals.")
    report.figure(fit.plot(), "The draws of each chain." if fit.draws else "Each parameter on a scale of its own.")
    if states:
        report.heading("States")
        caption = "The observations, then the smoothed states with 95% bands, at the estimated parameters."
        shown = _by_series(states, columns)
        if len(shown) > MOST_SERIES:
            report.text(f"The first {MOST_SERIES} of {len(shown):,} series are shown; states.csv has them all.")
        for name, own, data, times in shown[:MOST_SERIES]:
            report.figure(
                _plot_states(own, data, times, columns), f"{columns.series} {name}. " * bool(columns.series) + caption
            )


def as_in_file(checks: Checks, columns: Columns) -> Checks:
    """With the file's own times and names."""
    if checks.index is None:
        return checks
    return dataclasses.replace(
        checks, index=pd.Index(columns.times, name=columns.time or "row"), names=tuple(columns.y)
    )


def states_table(states: Any, columns: Columns) -> pd.DataFrame:
    """Any series, the time as the file has it, each coordinate of the state, and then their standard deviations."""
    found = _by_series(states, columns)
    names = _state_names(found[0][1])
    values = np.vstack([np.hstack([own.mean, np.sqrt(np.diagonal(own.cov, 0, 1, 2))]) for _, own, _, _ in found])
    table = pd.DataFrame(values, columns=[*names, *(f"sd_{name}" for name in names)])
    table.insert(0, "time", columns.times, allow_duplicates=True)
    if columns.series:
        table.insert(0, "series", [name for name, _, _, times in found for _ in times], allow_duplicates=True)
    return table


def _by_series(states: Any, columns: Columns) -> list[tuple[Any, States, Data, np.ndarray]]:
    """Each one's name, states, data and times."""
    if not columns.series:
        return [(None, states, columns.data, columns.times)]
    times = np.split(columns.times, columns.data.packed.starts[1:])
    return list(zip(states, states.values(), columns.data.values(), times, strict=True))


def _state_names(states: States) -> list[str]:
    return list(states.names) or numbered("state", states.mean.shape[1])


def _plot_states(states: States, data: Data, t: np.ndarray, columns: Columns) -> Figure:
    observed, hidden = columns.y[: MOST_PANELS // 2], _state_names(states)[: MOST_PANELS // 2]
    figure, axes = panels(len(observed) + len(hidden), sharex=True)
    for axis, name, values in zip(axes[:, 0], observed, np.reshape(np.asarray(data.y), (len(t), -1)).T, strict=False):
        axis.plot(t, values, ".", color="0.4", markersize=3)
        axis.set_ylabel(plain(name[:24]))
    means, sds = np.asarray(states.mean).T, np.asarray(states.sd).T
    for axis, name, mean, sd in zip(axes[len(observed) :, 0], hidden, means, sds, strict=False):
        axis.fill_between(t, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.25, linewidth=0)
        axis.plot(t, mean, linewidth=1)
        axis.set_ylabel(plain(name[:24]))
    label_times(axes[-1, 0], pd.Index(t, name=columns.time or "row"))
    return figure
