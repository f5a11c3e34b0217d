"""The heat map, the control chart, and the path of a mode."""

from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from statespace.extend.plots import panels, plain
from statespace.models.density.curves import Densities

MOST_DOTS = 5000
MOST_COORDINATES = 6


def plot_track(times: np.ndarray, curves: Densities, changes: pd.DataFrame, startup: float, label: str) -> Figure:
    figure, ((top,), (bottom,)) = panels(2, height=2.7, sharex=True, height_ratios=[3, 2])
    t, charted = _numbers(times, top.xaxis), _numbers(changes["time"].to_numpy())
    middles = (t[1:] + t[:-1]) / 2
    edges = np.r_[2 * t[0] - middles[0], middles, 2 * t[-1] - middles[-1]] if len(t) > 1 else t[0] + np.array([-1, 1])
    heights = (curves.density[:, 1:] + curves.density[:, :-1]).T / 2
    mesh = top.pcolormesh(edges, curves.x, heights, cmap="magma_r", vmin=0, vmax=np.quantile(heights.max(0), 0.98))
    figure.colorbar(mesh, ax=top, label="density")
    top.set_ylabel(plain(label))

    bottom.axvspan(edges[0], charted[int(startup) - 1] if startup else edges[0], color="0.92", label="start-up")
    bottom.plot(charted, changes["statistic"], ".-", linewidth=0.6, markersize=2, label="statistic")
    bottom.plot(charted, changes["limit"], color="black", linewidth=0.8, drawstyle="steps-post", label="limit")
    flagged = changes["flagged"].to_numpy(bool)
    bottom.plot(charted[flagged], changes["statistic"][flagged], "o", color="C3", markersize=3, label="flagged")
    bottom.set(xlabel="time", ylabel="change statistic", ylim=(0, None), xlim=edges[[0, -1]])
    figure.legend(frameon=False, loc="outside lower center", ncols=4)
    return figure


def plot_densities(times: np.ndarray, curves: Densities, label: str) -> Figure:
    """Up to six frames' densities, with their bands."""
    shown = np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int))
    few = Densities(curves.model, curves.bins, curves.mean[shown], curves.cov[shown], curves.level)
    figure, axes = panels(-(-len(shown) // 3), min(len(shown), 3), height=2.0, sharex=True, sharey=True)
    for axis, time, *rows in zip(axes.flat, times[shown], few.density, few.lower, few.upper, strict=False):
        axis.fill_between(few.x, *rows[1:], alpha=0.25, linewidth=0)
        axis.plot(few.x, rows[0])
        when = f"{time:g}" if isinstance(time, float) else str(pd.Series([time])[0]).removesuffix(" 00:00:00")
        axis.set_title(f"time {when}", fontsize="medium")
    for axis in axes.flat[len(shown) :]:
        axis.set_visible(False)
    axes[0, 0].set_ylim(0, 1.5 * few.density.max())
    figure.supxlabel(plain(label), fontsize="medium")
    figure.supylabel("density", fontsize="medium")
    return figure


def plot_modes(track: Any) -> Figure:
    names, rows = [plain(name) for name in track.names[:MOST_COORDINATES]], track.rows
    heights = [4.2] * (len(names) > 1) + [1.5 if len(names) > 1 else 3.5] * len(names)
    figure, axes = panels(len(heights), height=sum(heights) / len(heights), height_ratios=heights)
    dots = slice(None, None, -(-len(rows.frame) // MOST_DOTS))
    t, dot_times, points = _numbers(track.times), _numbers(rows.times)[rows.frame[dots]], rows.values[dots]
    colors = plt.cm.ScalarMappable(plt.Normalize(t[0], t[-1]), "viridis")
    for index, (axis, name) in enumerate(zip(axes[-len(names) :, 0], names, strict=True)):
        _draw_path(axis, np.c_[dot_times, points[:, index]], np.c_[t, track.mode[:, index]], t, colors)
        _numbers(track.times, axis.xaxis)
        axis.set_ylabel(name)
    axes[-1, 0].set_xlabel("time")
    if len(names) > 1:
        _draw_path(axes[0, 0], points[:, :2], track.mode[:, :2], t, colors)
        axes[0, 0].set(xlabel=names[0], ylabel=names[1])
    _numbers(track.times, figure.colorbar(colors, ax=axes[0, 0], label="time").ax.yaxis)
    return figure


def _draw_path(axis: Any, dots: np.ndarray, path: np.ndarray, t: np.ndarray, colors: Any) -> None:
    low, high = np.quantile(dots, [0.02, 0.98], axis=0)
    near = ((2 * low - high <= dots) & (dots <= 2 * high - low)).all(1)  # a far outlier would flatten the picture
    axis.plot(*dots[near].T, ".", color="0.8", markersize=2.5, zorder=1)
    axis.add_collection(LineCollection(list(np.stack([path[:-1], path[1:]], 1)), colors=colors.to_rgba(t[1:]), lw=1.5))
    axis.scatter(*path.T, c=colors.to_rgba(t), s=14 if len(t) < 200 else 1, zorder=3)


def _numbers(times: np.ndarray, axis: Any = None) -> np.ndarray:
    """Times as Matplotlib counts them. An axis is labelled with dates, if they are dates."""
    if times.dtype.kind in "iuf":
        return times.astype(float)
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    if axis is not None:
        axis.set_major_locator(locator := mdates.AutoDateLocator())
        axis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    return mdates.date2num(times)
