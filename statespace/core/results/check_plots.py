"""The figure of a model's checks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import YEARLY, AutoDateLocator
from matplotlib.figure import Figure
from scipy import special

from statespace.core.results.plots import label_times, on_an_axis, panels, plain
from statespace.numerics.residual_tests import autocorrelations

SHOWN_SERIES, SHOWN_DISTRIBUTIONS, MOST_POINTS = 6, 39, 5000
_BAND = {"color": "0.9", "linewidth": 0, "zorder": 0}
_DOTS = {"marker": ".", "linestyle": "", "markersize": 3, "color": "C0"}


def plot_checks(checks: Any, place: int) -> Figure:
    """A panel for each part that the checks have, two to a row."""
    wanted: list[Any] = []
    if checks.replicates is not None:
        wanted += [_series] * checks.sequential + [_distributions]
    if checks.residuals is not None:
        wanted += [_in_order, _correlations] * checks.ordered + [_quantiles]
        wanted += [_by_prediction] * (checks.predicted is not None and (checks.ordered or len(wanted) % 2 == 1))
    figure, axes = panels(max(-(-len(wanted) // 2), 1), 2, height=2.3)
    for axis, draw in zip(axes.flat, wanted, strict=False):
        draw(axis, checks, place)
    for axis in axes.flat[len(wanted) :]:
        axis.set_axis_off()  # it keeps its room, so that a page does not enlarge a lone panel
    return figure


def _name(checks: Any, place: int) -> str:
    return plain(str(checks.columns[place])[:30])


def _title(axis: Any, text: str) -> None:
    axis.set_title(text, loc="left", fontsize="medium")


def _label_times(axis: Any, index: Any) -> None:
    """With few enough dates for half of a figure's width."""
    if on_an_axis(index[:1]).dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=6)
        locator.maxticks[YEARLY] = 5
        axis.xaxis.set_major_locator(locator)
    label_times(axis, index)


def _limits(y: np.ndarray, drawn: np.ndarray) -> tuple[float, float]:
    """All of the data, and as much of the replicates as leaves the data visible."""
    low, high, drawn = np.nanmin(y), np.nanmax(y), drawn[np.isfinite(drawn)]
    ends, span = np.quantile(drawn, [0.005, 0.995]) if len(drawn) else (low, high), (high - low) or 1.0
    low, high = np.clip(ends[0], low - 8 * span, low), np.clip(ends[1], high, high + 8 * span)
    return low - 0.04 * (high - low or 1.0), high + 0.04 * (high - low or 1.0)


def _series(axis: Any, checks: Any, place: int) -> None:
    rows = slice(0, min(checks.lengths[0], MOST_POINTS))
    index, y, drawn = checks.index[rows], checks.column("y", place)[rows], checks.drawn(place)[:SHOWN_SERIES, rows]
    if np.isnan(y).all():
        return
    seen = ~np.isnan(y)
    axis.plot(on_an_axis(index)[seen], drawn.T[seen], color="C0", alpha=0.35, linewidth=0.6)
    axis.plot(on_an_axis(index)[seen], y[seen], color="black", linewidth=0.8)
    axis.set(ylabel=_name(checks, place) + "\n(first series)" * (len(checks.lengths) > 1), ylim=_limits(y, drawn))
    _label_times(axis, index)
    _title(axis, f"Replicates from the {checks.source}")


def _distributions(axis: Any, checks: Any, place: int) -> None:
    y, drawn = checks.column("y", place), checks.drawn(place)[:SHOWN_DISTRIBUTIONS]
    if np.isnan(y).all():
        return
    for values, color in [*((x, ("C0", 0.25)) for x in drawn), (y, ("black", 1.0))]:
        values = np.sort(values[~np.isnan(values)])
        kept = np.unique(np.linspace(0, len(values) - 1, min(len(values), 1000)).astype(int))
        axis.step(values[kept], (kept + 1) / max(len(values), 1), where="post", linewidth=0.9, color=color)
    if np.nanmin(y) > 0 and np.nanmax(y) > 30 * np.nanmedian(y):
        axis.set(xscale="log", xlim=(np.nanmin(y) / 2, 2 * np.nanmax(y)))
    else:
        axis.set_xlim(_limits(y, drawn))
    axis.set(xlabel=_name(checks, place), ylabel="share at or below")
    _title(axis, "Their distributions" if checks.sequential else f"Replicates from the {checks.source}")


def _thinned(values: np.ndarray) -> np.ndarray:
    """Which to draw: an even share, and every outlier."""
    stride = -(-len(values) // MOST_POINTS)
    return ~np.isnan(values) & ((np.arange(len(values)) % stride == 0) | (np.abs(values) > 4))


def _in_order(axis: Any, checks: Any, place: int) -> None:
    values = checks.column("residuals", place)
    is_timed = checks.sequential and checks.index is not None and len(checks.lengths) < 2
    index, shown = checks.index if is_timed else pd.RangeIndex(len(values), name="row"), _thinned(values)
    axis.plot(on_an_axis(index)[shown], values[shown], **_DOTS)
    axis.axhspan(-1.96, 1.96, **_BAND)
    axis.set_ylabel("residual")
    _label_times(axis, index)
    _title(axis, "Residuals" + f" of {_name(checks, place)}" * (len(checks.columns) > 1))


def _by_prediction(axis: Any, checks: Any, place: int) -> None:
    values = checks.column("residuals", place)
    axis.plot(checks.column("predicted", place)[_thinned(values)], values[_thinned(values)], **_DOTS)
    axis.axhspan(-1.96, 1.96, **_BAND)
    axis.set(xlabel=f"predicted {_name(checks, place)}", ylabel="residual")
    axis.locator_params(axis="x", nbins=5)
    _title(axis, "Against the prediction")


def _correlations(axis: Any, checks: Any, place: int) -> None:
    values = checks.column("residuals", place)
    if (count := np.count_nonzero(~np.isnan(values))) > 2:
        correlations, pairs = autocorrelations(checks.by_series(values), checks.longest_lag(place))
        lags, reach = 1 + np.arange(len(pairs)), 1.96 * np.sqrt(pairs) / count
        axis.vlines(lags, 0, correlations, color="C0")
        axis.bar(lags, 2 * reach, 1.0, -reach, **_BAND)
    axis.axhline(0, color="0.4", linewidth=0.6)
    axis.set(xlabel="lag, in rows", ylabel="correlation")
    axis.use_sticky_edges = False
    axis.xaxis.get_major_locator().set_params(integer=True)
    _title(axis, "Autocorrelation")


def _quantiles(axis: Any, checks: Any, place: int) -> None:
    values = checks.column("residuals", place)
    values = np.sort(values[~np.isnan(values)])
    count, steps = len(values), np.geomspace(1, len(values) / 2 + 1, 400).astype(int).clip(max=len(values))
    ranks = np.unique(np.r_[steps, count + 1 - steps]) if count > 800 else 1 + np.arange(count)
    expected = special.ndtri((ranks - 3 / 8) / (count + 1 / 4))
    band = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, chance)) for chance in (0.025, 0.975))
    axis.fill_between(expected, *band, **_BAND)
    axis.plot(expected, values[ranks - 1], **_DOTS)
    axis.set(xlabel="standard normal quantile", ylabel="residual")
    _title(axis, "Normal quantile plot")
