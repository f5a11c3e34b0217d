"""The plots of fits, states and predictions."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from statespace.core.errors import InputError, listing

if TYPE_CHECKING:
    from statespace.core.results.fit import Fit

MOST_PANELS = 12


def panels(rows: int, columns: int = 1, height: float = 1.7, **options: Any) -> tuple[Figure, Any]:
    """A figure with a grid of plain axes."""
    figure, axes = plt.subplots(
        rows, columns, figsize=(8, 0.5 + height * rows), squeeze=False, layout="constrained", **options
    )
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel_grid(count: int) -> tuple[Figure, list[Any]]:
    """A figure with this many axes, three to a row."""
    columns = min(count, 3)
    figure, axes = panels(-(-count // columns), columns, height=2.3)
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, list(axes.flat[:count])


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def plot_fit(fit: "Fit", names: list[str] | None) -> Figure:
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


def _draw_interval(axis: Any, row: Any) -> None:
    axis.plot([row["lower"], row["upper"]], [0, 0], color="C0")
    axis.plot(row["estimate"], 0, "o", color="C0")
    axis.set_yticks([0], [plain(row.name)])
    axis.spines["left"].set_visible(False)
    axis.tick_params(axis="y", length=0)


def plot_bands(t: Any, mean: Any, lower: Any, upper: Any, label: str) -> Figure:
    order = np.argsort(t, kind="stable")
    t = np.asarray(t)[order]
    mean, lower, upper = (np.reshape(np.asarray(x), (len(t), -1))[order] for x in (mean, lower, upper))
    count = mean.shape[1]
    figure, axes = panels(min(count, MOST_PANELS), height=2.8 if count == 1 else 1.7, sharex=True)
    for index, axis in enumerate(axes[:, 0]):
        axis.fill_between(t, lower[:, index], upper[:, index], alpha=0.25, linewidth=0)
        axis.plot(t, mean[:, index], linewidth=1)
        axis.set_ylabel(label if count == 1 else f"{label}[{index}]")
    axes[-1, 0].set_xlabel("time")
    return figure
