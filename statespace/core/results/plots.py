"""The plots of fits, states and predictions."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from statespace.core.errors import InputError, listing

MOST_PANELS = 12


def panels(rows: int, columns: int = 1, height: float = 1.7, **options: Any) -> tuple[Figure, Any]:
    """Make a figure with a grid of axes in the library's style.

    Args:
        rows: how many rows of axes.
        columns: how many columns.
        height: of a row, in inches.
        **options: for ``matplotlib.pyplot.subplots``, such as ``sharex``.

    Returns:
        The figure, and its axes as a row × column array.
    """
    figure, axes = plt.subplots(
        rows, columns, figsize=(8, 0.5 + height * rows), squeeze=False, layout="constrained", **options
    )
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel_grid(count: int) -> tuple[Figure, list[Any]]:
    """Make a figure with some axes, three to a row.

    Args:
        count: how many axes.

    Returns:
        The figure, and a list of its axes.
    """
    columns = min(count, 3)
    figure, axes = panels(-(-count // columns), columns, height=2.3)
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, list(axes.flat[:count])


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib will not read it as mathematics.

    Args:
        text: a label, such as a column's name.

    Returns:
        The label to pass to Matplotlib.
    """
    return text.replace("$", r"\$")


def plot_fit(fit: Any, names: list[str] | None) -> Figure:
    if unknown := [repr(name) for name in names or [] if name not in fit.params]:
        raise InputError(f"The fit has no parameter {listing(unknown, 'or')}: it has {listing(fit.params)}.")
    table = fit.summary()
    owners = [name for name, value in fit.params.items() for _ in range(np.size(value))]
    wanted = [i for i, name in enumerate(owners) if (name in names if names else table["sd"].iloc[i] != 0)]
    shown = (wanted or list(range(len(owners))))[:MOST_PANELS]
    if fit.draws:
        figure, axes = panels(len(shown), 2, width_ratios=[1, 2])
        draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in fit.draws.values()], -1)
        for (left, right), index in zip(axes, shown, strict=True):
            _draw_chains(left, right, draws[..., index], plain(table.index[index]))
        axes[-1, 1].set_xlabel("draw")
    elif "traces" in fit.diagnostics:
        figure, axes = panel_grid(1 + len(shown))
        _draw_searches(axes, fit, table, shown)
    else:
        figure, axes = panels(len(shown), height=0.6)
        for axis, index in zip(axes[:, 0], shown, strict=True):
            _draw_interval(axis, table.iloc[index])
        axes[-1, 0].set_xlabel(f"estimate and {100 * fit.level:g}% interval")
    more = f" (the first {len(shown)} of {len(wanted)} values)" if len(wanted) > len(shown) else ""
    figure.suptitle(plain(f"{fit.model} by {fit.engine}{more}"))
    return figure


def _draw_chains(left: Any, right: Any, chains: np.ndarray, label: str) -> None:
    edges = np.histogram_bin_edges(chains[np.isfinite(chains)], 40)
    stride = max(1, chains.shape[1] // 1000)
    for chain in chains:
        left.hist(chain, edges, density=True, histtype="step")
        right.plot(np.arange(len(chain))[::stride], chain[::stride], linewidth=0.4, alpha=0.7)
    left.set(xlabel=label, ylabel="density", yticks=[])
    left.locator_params(axis="x", nbins=4)
    right.set_ylabel(label)


def _draw_searches(axes: list[Any], fit: Any, table: Any, shown: list[int]) -> None:
    """Each start's trace, over the interval. The first few iterations may lie off the scale."""
    traces = np.concatenate([x.reshape(*x.shape[:2], -1) for x in fit.diagnostics["traces"].values()], -1)
    curves = [fit.diagnostics["log_likelihood_traces"], *(traces[..., index] for index in shown)]
    rows = [None, *(table.iloc[index] for index in shown)]
    for axis, own, row in zip(axes, curves, rows, strict=True):
        axis.plot(np.arange(1, own.shape[1] + 1), own.T, linewidth=0.8)
        marks = [fit.log_likelihood] if row is None else row[["estimate", "lower", "upper"]].tolist()
        axis.axhline(marks[0], color="black", linewidth=0.8)
        later = np.append(own[:, own.shape[1] // 6 :], marks)
        if len(later := later[np.isfinite(later)]) and (margin := np.ptp(later) / 10):
            axis.set_ylim(later.min() - margin, later.max() + margin)
        if row is not None:
            axis.axhspan(*np.clip(marks[1:], *axis.get_ylim()), color="0.9", zorder=0)
        axis.set(xlabel="iteration", ylabel="log likelihood" if row is None else plain(row.name))


def _draw_interval(axis: Any, row: Any) -> None:
    axis.plot([row["lower"], row["upper"]], [0, 0], color="C0")
    axis.plot(row["estimate"], 0, "o", color="C0")
    axis.set_yticks([0], [plain(row.name)])
    axis.spines["left"].set_visible(False)
    axis.tick_params(axis="y", length=0)


def plot_bands(index: Any, mean: Any, lower: Any, upper: Any, names: list[Any]) -> Figure:
    """Draw some series over time, each with a band, in a panel of its own.

    Args:
        index: a pandas index of the times. Dates are shown as their own clocks show them.
        mean: the lines, time × series.
        lower: the bands' lower edges.
        upper: their upper edges.
        names: one for each series. At most ``MOST_PANELS`` are drawn.

    Returns:
        A Matplotlib figure.
    """
    order, times = index.argsort(kind="stable"), on_an_axis(index)
    mean, lower, upper = (np.reshape(np.asarray(x), (len(times), -1))[order] for x in (mean, lower, upper))
    figure, axes = panels(min(len(names), MOST_PANELS), height=2.8 if len(names) == 1 else 1.7, sharex=True)
    for column, axis in enumerate(axes[:, 0]):
        axis.fill_between(times[order], lower[:, column], upper[:, column], alpha=0.25, linewidth=0)
        axis.plot(times[order], mean[:, column], linewidth=1)
        axis.set_ylabel(plain(str(names[column])))
    label_times(axes[-1, 0], index)
    return figure


def plot_backtest(rows: Any, summary: Any, horizon: int, level: float, name: str) -> Figure:
    """One horizon's forecasts; and below them, if there are other horizons, the scores of all."""
    import pandas as pd

    scores = {"log_score": "log score", "crps": "CRPS", "coverage": "coverage"} if len(summary) > 1 else {}
    figure, axes = panels(1 + bool(scores), 3, height=2.4)
    for axis in axes[0]:
        axis.remove()
    top, index = figure.add_subplot(axes[0, 0].get_gridspec()[0, :]), pd.Index(rows["time"])
    top.spines[["top", "right"]].set_visible(False)
    top.fill_between(on_an_axis(index), rows["lower"], rows["upper"], alpha=0.25, linewidth=0)
    top.plot(on_an_axis(index), rows["mean"], linewidth=1)
    top.plot(on_an_axis(index), rows["y"], ".", color="black", markersize=3)
    top.set_title(f"Forecasts {horizon} ahead, with {100 * level:g}% intervals", loc="left", fontsize="medium")
    top.set_ylabel(plain(name))
    label_times(top, index)
    for axis, (column, label) in zip(axes[-1], scores.items(), strict=False):
        axis.plot(summary.index, summary[column], ".-")
        axis.set(xlabel="horizon", ylabel=label)
        axis.xaxis.get_major_locator().set_params(integer=True, nbins=5)
    if scores:
        axes[-1, 2].axhline(level, color="black", linewidth=0.8)
        axes[-1, 2].set_ylim(min(summary["coverage"].min(), level) - 0.1, 1.01)
    return figure


def on_an_axis(index: Any) -> np.ndarray:
    """Turn times into values that Matplotlib can plot.

    Args:
        index: a pandas index of numbers, dates, periods or durations.

    Returns:
        An array of numbers, with durations in seconds, or of dates with no time zone.
    """
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    kind = index.dtype.kind
    return (index.tz_localize(None) if kind == "M" else index.total_seconds() if kind == "m" else index).to_numpy()


def label_times(axis: Any, index: Any) -> None:
    """Name an axis of times, and give it ticks that suit them.

    Args:
        axis: Matplotlib axes, with the times along x.
        index: the pandas index that was given to ``on_an_axis``.
    """
    axis.set_xlabel(plain("time" if index.name in (None, "t") else str(index.name)))
    if on_an_axis(index[:1]).dtype.kind == "M":
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    elif len(index) > 1 and (on_an_axis(index) % 1 == 0).all():
        axis.xaxis.get_major_locator().set_params(integer=True)
