"""Pictures of studies."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from statespace.core.results.plots import MOST_PANELS, panel_grid, panels, plain
from statespace.studies.measures import Outcome

MOST_PARAMETERS, MOST_ROWS = 6, 40


def plot_estimates(outcome: Outcome) -> Figure:
    """Where the truth differs between replicates, the errors are shown."""
    names = outcome.names[:MOST_PANELS]
    figure, axes = panels(max(len(names), 1))
    for axis, name in zip(axes[:, 0], names, strict=False):
        values, truth = outcome.column("estimate", name), outcome.true(name)
        if varies := truth.nunique() > 1:
            values, truth = values - truth, 0 * truth
        finite = values[np.isfinite(values)]
        axis.hist(finite, _edges(finite), alpha=0.6, label="estimates")
        if truth.notna().any():
            axis.axvline(truth.iloc[0], color="black", label="truth")
        axis.set(xlabel=plain(f"error in {name}" if varies else name), ylabel="replicates")
    if names:
        axes[0, 0].legend(frameon=False)
    return figure


def _edges(values: pd.Series) -> np.ndarray:
    """Each bin holds as many whole numbers as the next, if the values are whole."""
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    if (values % 1 == 0).all() and high - low < 1e6 and abs(high) < 1e12:
        step = np.ceil((high - low + 1) / 30)
        return np.arange(low - 0.5, high + step, step)
    margin = 0.02 * max(high - low, 1e-3 * abs(high))
    return np.linspace(low - margin, high + margin, 31)


def plot_measures(summary: pd.DataFrame, level: float) -> Figure:
    """A row of panels for each parameter, with two Monte Carlo errors either side of each figure."""
    constant = [name for name in summary.index.names[:-1] if summary.index.unique(name).size == 1]
    constant = constant[: summary.index.nlevels - 2]
    groups = list(summary.droplevel(constant).groupby("parameter", sort=False))[:MOST_PARAMETERS]
    shown = [[x for x in ("bias", "rmse", "coverage") if table[x].notna().any()] or ["mean"] for _, table in groups]
    sizes = [min(len(table), MOST_ROWS) + 5 for _, table in groups]
    figure, axes = panels(len(groups), max(map(len, shown)), 0.2 * np.mean(sizes), sharey="row", height_ratios=sizes)
    for row, (name, table), measures in zip(axes, groups, shown, strict=True):
        table = table[:MOST_ROWS].droplevel("parameter")
        places, colors = -np.arange(len(table)), pd.factorize(table.index.get_level_values(-1))[0] % 10
        for axis, measure in zip(row, measures, strict=False):
            for place, color, value, error in zip(
                places, colors, table[measure], table[f"{measure}_mcse"], strict=True
            ):
                axis.errorbar(value, place, xerr=2 * error, fmt="o", markersize=4, color=f"C{color}")
            if measure in ("bias", "coverage"):
                axis.axvline(0 if measure == "bias" else level, color="black", linewidth=0.6)
            axis.set(xlabel=plain(f"{measure} of\n{name}"), ylim=(places[-1] - 0.6, 0.6))
            axis.locator_params(axis="x", nbins=2)
        row[0].set_yticks(places, [plain(", ".join(filter(None, np.atleast_1d(x)))) for x in table.index], fontsize=8)
        row[0].set_ylabel(", ".join(table.index.names), fontsize=8)
        for axis in row[len(measures) :]:
            axis.set_axis_off()
    return figure


def plot_ranks(check: Any) -> Figure:
    """Each quantity's ECDF less the uniform one, in the band that a right sampler stays wholly inside."""
    names = check.summary().sort_values("p_value").index[:MOST_PANELS]
    figure, axes = panel_grid(len(names))
    for axis, name in zip(axes, [name for name in check.ranks if name in names], strict=True):
        curve = check.ecdf(name)
        excess = curve.sub(curve.index, axis=0)
        axis.fill_between(curve.index, excess["lower"], excess["upper"], color="0.85")
        axis.plot(curve.index, excess["ecdf"], color="C0" if check.summary()["passed"][name] else "C3")
        axis.set(xlabel=plain(f"rank of {name}"), ylabel="ECDF − uniform")
    return figure
