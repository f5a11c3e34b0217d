"""The plot of a smoothed track."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def plot_track(table: pd.DataFrame, fixes: pd.DataFrame, group: str | None) -> Figure:
    """The path among its fixes, then its speed and its uncertainty over time. Each group has a colour."""
    figure, (path, speed, spread) = plt.subplots(3, figsize=(7, 8.5), height_ratios=[3.2, 1, 1], layout="constrained")
    first = min(table["time"].min(), fixes["time"].min())
    span = _seconds(table["time"] - first).max()
    unit, seconds = ("hours", 3600) if span > 10_800 else ("minutes", 60) if span > 300 else ("seconds", 1)
    dots: dict[str, Any] = {"color": "0.55", "markersize": 2.5, "linestyle": "", "marker": "."}

    path.plot(fixes["east"], fixes["north"], label="fixes", **dots)
    speed.plot(_seconds(fixes["time"] - first) / seconds, fixes["speed"], **dots)
    for index, (_, rows) in enumerate(table.groupby(group, sort=False) if group else [(None, table)]):
        t = _seconds(rows["time"] - first) / seconds
        path.plot(rows["east"], rows["north"], linewidth=1, label=None if index else "smoothed path")
        speed.plot(*_broken_at_gaps(t, rows["speed"].to_numpy()), linewidth=0.8)
        spread.plot(*_broken_at_gaps(t, rows["sd_east"].to_numpy()), linewidth=0.8)

    path.set(xlabel="east (m)", ylabel="north (m)")
    path.set_aspect("equal", adjustable="datalim")
    path.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    speed.set(ylabel="speed (m/s)", ylim=(0, None))
    spread.set(
        xlabel=f"{unit} from the first fix", ylabel="sd of position (m)", ylim=(0, 1.15 * table["sd_east"].max())
    )
    spread.sharex(speed)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure


def _seconds(elapsed: pd.Series) -> np.ndarray:
    return (elapsed.dt.total_seconds() if elapsed.dtype.kind == "m" else elapsed).to_numpy()


def _broken_at_gaps(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line across a long gap would show values that were never estimated."""
    steps = np.diff(t)
    after = np.flatnonzero(steps > 30 * np.median(steps)) + 1 if len(steps) else np.array([], int)
    return np.insert(t, after, np.nan), np.insert(values, after, np.nan)
