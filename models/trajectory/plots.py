"""The plot of a smoothed track."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

DETAIL = 25
"""The most rows in the close view, which is of a stretch at the usual speed."""

MOST_REGIONS = 20_000


def plot_track(table: pd.DataFrame, fixes: pd.DataFrame, group: str | None) -> Figure:
    """The path with its uncertainty, whole and close up, then its speed and its sd over time."""
    figure, axes = plt.subplot_mosaic("pd;vv;uu", figsize=(8, 7), height_ratios=[2.8, 1, 1], layout="constrained")
    path, detail, speed, spread = (axes[key] for key in "pdvu")
    first = min(table["time"].min(), fixes["time"].min())
    span = _seconds(table["time"] - first).max()
    unit, seconds = ("hours", 3600) if span > 10_800 else ("minutes", 60) if span > 300 else ("seconds", 1)
    dots: dict[str, Any] = {"color": "0.55", "markersize": 2.5, "linestyle": "", "marker": "."}

    speed.plot(_seconds(fixes["time"] - first) / seconds, fixes["speed"], **dots)
    for index, (_, rows) in enumerate(table.groupby(group, sort=False) if group else [(None, table)]):
        t = _seconds(rows["time"] - first) / seconds
        for axis in (path, detail):
            _draw_path(axis, rows, f"C{index}", axis is path and not index)
        speed.plot(*_broken_at_gaps(t, rows["speed"].to_numpy()), linewidth=0.8)
        spread.plot(*_broken_at_gaps(t, rows["sd_east"].to_numpy()), linewidth=0.8)

    doubtful = fixes["doubtful"] != ""
    for axis in (path, detail):
        axis.plot("east", "north", data=fixes[~doubtful], label="fixes" if axis is path else "_", zorder=1.5, **dots)
        if doubtful.any():
            axis.plot("east", "north", "x", data=fixes[doubtful], color="C3", label="doubtful" if axis is path else "_")
        axis.set(xlabel="east (m)", ylabel="north (m)")
        axis.ticklabel_format(useOffset=False, style="plain")
        axis.locator_params("x", nbins=3)
    _frame(path, table)
    busiest = int(table["speed"].rolling(DETAIL, min_periods=1).median().sub(table["speed"].median()).abs().argmin())
    near = table[max(busiest - DETAIL, 0) :][:DETAIL]
    apart = np.hypot(*(near[axis] - near[axis].iloc[len(near) // 2] for axis in ("east", "north")))
    _frame(detail, near[apart <= 30 * near["sd_east"].median()])
    detail.set_title("detail", fontsize="medium")
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    speed.set(ylabel="speed (m/s)", ylim=(0, None))
    spread.set(
        xlabel=f"{unit} from the first fix", ylabel="sd of position (m)", ylim=(0, 1.15 * table["sd_east"].max())
    )
    spread.sharex(speed)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_path(axis: Any, rows: pd.DataFrame, color: str, labeled: bool) -> None:
    some = rows[:: 1 + len(rows) // MOST_REGIONS]
    width, height = 2 * 2.4477 * some[["sd_east", "sd_north"]].to_numpy().T
    pale = 1 - 0.22 * (1 - np.array(to_rgb(color)))
    regions = EllipseCollection(
        width,
        height,
        0,
        units="xy",
        offsets=some[["east", "north"]],
        offset_transform=axis.transData,
        facecolors=[pale],
        zorder=0,
    )
    axis.add_collection(regions, autolim=False)
    axis.plot(rows["east"], rows["north"], color=color, linewidth=1, label="path" if labeled else None)


def _frame(axis: Any, rows: pd.DataFrame) -> None:
    """A square view of these rows."""
    low, high = rows[["east", "north"]].quantile([0, 1]).to_numpy()
    reach = 0.55 * (high - low).max() + 8 * rows["sd_east"].median()
    axis.set(
        xlim=(low[0] + high[0]) / 2 + np.array([-reach, reach]), ylim=(low[1] + high[1]) / 2 + np.array([-reach, reach])
    )
    axis.set_aspect("equal")
    axis.locator_params(nbins=4)


def _seconds(elapsed: pd.Series) -> np.ndarray:
    return (elapsed.dt.total_seconds() if elapsed.dtype.kind == "m" else elapsed).to_numpy()


def _broken_at_gaps(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line across a long gap would show values that were never estimated."""
    steps = np.diff(t)
    after = np.flatnonzero(steps > 30 * np.median(steps)) + 1 if len(steps) else np.array([], int)
    return np.insert(t, after, np.nan), np.insert(values, after, np.nan)
