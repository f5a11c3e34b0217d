"""Pictures of emulators, searches and calibrations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from statespace.extend.plots import MOST_PANELS, panel_grid, panels, plain
from statespace.models.emulator.effects import input_names, main_effects


def plot_surface(surface: Any, names: Any = None) -> Figure:
    """The strongest main effects, on one scale, and the leave-one-out check."""
    names, (grid, effects) = input_names(names, surface.x.shape[1]), main_effects(surface)
    shown = np.sort(np.argsort(-effects.var(1))[: MOST_PANELS - 1])
    figure, axes = panel_grid(len(shown) + 1)
    margin = 0.05 * np.ptp(effects) or 1.0
    for axis, index in zip(axes, shown, strict=False):
        axis.plot(grid[index], effects[index])
        axis.set(
            xlabel=plain(names[index]), ylabel="mean output", ylim=(effects.min() - margin, effects.max() + margin)
        )
    check = surface.leave_one_out()
    axes[-1].errorbar(check["y"], check["mean"], 2 * check["sd"], fmt=".", markersize=3, elinewidth=0.4, color="C1")
    axes[-1].axline((check["y"].mean(),) * 2, slope=1, color="black", linewidth=0.6)
    axes[-1].set(xlabel="output of a run", ylabel="left out, ± 2 sd")
    return figure


def plot_search(found: Any, batch: np.ndarray | None = None, names: Any = None, sign: float = 1.0) -> Figure:
    """The runs, draws of the minimiser and the next batch, in the two strongest inputs or along the only one."""
    names, strength = input_names(names, len(found.x)), main_effects(found.surface)[1].var(1)
    shown = sorted(sorted(found.active, key=lambda index: -strength[index])[:2])
    figure, ((axis,),) = panels(1, height=5 if len(shown) == 2 else 3.2)
    failed = np.isnan(found.values)

    def place(points: np.ndarray, height: Any) -> tuple[Any, Any]:
        return points[:, shown[0]], points[:, shown[1]] if len(shown) == 2 else np.broadcast_to(height, len(points))

    dots = axis.scatter(*place(found.runs, sign * found.values), c=sign * found.values, s=18, label="runs")
    figure.colorbar(dots, label="output")
    axis.plot(
        *place(found.minimizers, sign * found.value),
        ".",
        color="C1",
        alpha=0.3,
        markersize=3,
        label="where the best may be",
    )
    if failed.any():
        axis.plot(*place(found.runs[failed], np.nanmax(sign * found.values)), "x", color="black", label="failed")
    if batch is not None:
        axis.plot(*place(batch, sign * found.value), "^", color="C3", fillstyle="none", label="next batch")
    axis.set(xlabel=plain(names[shown[0]]), ylabel=plain(names[shown[1]]) if len(shown) == 2 else "output")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def plot_parameters(found: Any) -> Figure:
    table = found.summary()[:MOST_PANELS]
    figure, axes = panel_grid(len(table))
    for axis, (name, row) in zip(axes, table.iterrows(), strict=True):
        axis.hist(found.draws[name], 25, alpha=0.6)
        axis.axvline(row["estimate"], color="black")
        axis.set(xlabel=plain(str(name)), ylabel="replicates")
    return figure


def plot_discrepancy(found: Any) -> Figure:
    """Against each setting: the measurements less the calibrated simulator, and the discrepancy with its interval."""
    figure, axes = panel_grid(min(len(found.settings), MOST_PANELS))
    left, smooth = found.field[found.output].to_numpy() - found.simulator()["estimate"], found.discrepancy()
    for axis, name in zip(axes, found.settings, strict=False):
        axis.plot(found.field[name], left, ".", color="0.6", markersize=4)
        axis.vlines(found.field[name], smooth["lower"], smooth["upper"], alpha=0.4)
        axis.plot(found.field[name], smooth["estimate"], "o", markersize=3)
        axis.axhline(0, color="black", linewidth=0.6)
        axis.set(xlabel=plain(name), ylabel="field − simulator")
    return figure
