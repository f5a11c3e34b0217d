"""How the fit of a user's model is shown."""

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from statespace.cli.columns import Columns
from statespace.core.results.fit import Fit
from statespace.core.results.plots import MOST_PANELS, panels, plain
from statespace.core.results.states import States
from statespace.io.source import counted
from statespace.report import Report


def fit_headline(fit: Fit) -> str:
    through = f" through {fit.diagnostics['filter']}" if fit.diagnostics["filter"] else ""
    scores = {"log likelihood": fit.log_likelihood, "log evidence": fit.log_evidence}
    known = [f" The {name} is {x:.2f}." for name, x in scores.items() if x is not None and np.isfinite(x)]
    doubt = "" if fit.diagnostics["converged"] else ", but it did not converge"
    rows = counted(fit.diagnostics["rows"], "row")
    return f"Fitted {fit.model} to {rows} by {fit.engine}{through}{doubt}.{''.join(known)}"


def describe_fit(report: Report, fit: Fit, states: States | None, columns: Columns) -> None:
    report.heading("Parameters")
    report.table(fit.summary(), f"Estimates, with their standard deviations and {fit.level:.0%} intervals.")
    report.figure(fit.plot(), "The draws of each chain." if fit.draws else "Each parameter on a scale of its own.")
    if states:
        report.heading("States")
        caption = "The observations, then the smoothed states with 95% bands, at the estimated parameters."
        report.figure(_plot_states(states, columns), caption)


def states_table(states: States, columns: Columns) -> pd.DataFrame:
    """The time as the file has it, then each coordinate of the state, then their standard deviations."""
    names = _state_names(states)
    values = np.hstack([states.mean, states.sd])
    table = pd.DataFrame(values, columns=[*names, *(f"sd_{name}" for name in names)])
    table.insert(0, "time", columns.times)
    return table


def _state_names(states: States) -> list[str]:
    size = states.mean.shape[1]
    return ["state"] if size == 1 else [f"state_{index}" for index in range(size)]


def _plot_states(states: States, columns: Columns) -> Figure:
    observed, hidden = columns.y[: MOST_PANELS // 2], _state_names(states)[: MOST_PANELS // 2]
    figure, axes = panels(len(observed) + len(hidden), sharex=True)
    t, y = columns.times, np.reshape(columns.data.y, (len(columns.data), -1))
    for axis, name, values in zip(axes[:, 0], observed, np.asarray(y).T, strict=False):
        axis.plot(t, values, ".", color="0.4", markersize=3)
        axis.set_ylabel(plain(name[:24]))
    means, sds = np.asarray(states.mean).T, np.asarray(states.sd).T
    for axis, name, mean, sd in zip(axes[len(observed) :, 0], hidden, means, sds, strict=False):
        axis.fill_between(t, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.25, linewidth=0)
        axis.plot(t, mean, linewidth=1)
        axis.set_ylabel(name)
    axes[-1, 0].set_xlabel(plain(columns.time or "row"))
    if t.dtype.kind == "M":
        axes[-1, 0].xaxis.set_major_formatter(ConciseDateFormatter(axes[-1, 0].xaxis.get_major_locator()))
    return figure
