"""The logN–logS plot."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from statespace.extend import Params, run_compiled
from statespace.extend.plots import panels
from statespace.models.flux.pareto import BrokenPareto


def plot_counts(selection: Any, draws: Params | None) -> Figure:
    """Under a completeness curve, the law is drawn as the catalogue would show it."""
    figure, ((axis,),) = panels(1, height=4.2)
    fluxes, model = np.sort(selection.sources()["median"].to_numpy()), selection.model
    u = np.linspace(np.log(selection.thresholds[0] / 1.3), np.log(fluxes[-1] * 1.3), 400)

    def brighter(p: Params) -> np.ndarray:
        survival, found = map(np.asarray, run_compiled(_curves, model, p["slopes"], p["thresholds"], u))
        masses = -np.diff(survival, axis=0, append=0.0) * found[:, None]
        tails = masses[::-1].cumsum(0)[::-1]
        return len(fluxes) * tails / (tails[np.searchsorted(u, np.log(fluxes[0]))] if model.limit else tails[0])

    if draws is not None:
        band = np.quantile(brighter(draws), [0.025, 0.975], axis=1)
        axis.fill_between(np.exp(u), *band, color="C1", alpha=0.25, linewidth=0, label="95% band")
    axis.step(fluxes, np.arange(len(fluxes), 0, -1), where="pre", color="black", linewidth=1, label="sources")
    axis.plot(np.exp(u), brighter(selection.fit.params), color="C1", label="fitted law")
    for threshold in selection.thresholds:
        axis.axvline(threshold, color="0.6", linestyle=":", linewidth=1)
    axis.set(
        xscale="log",
        yscale="log",
        xlabel="flux S",
        ylabel="N, the sources brighter than S",
        ylim=(0.5, 2 * len(fluxes)),
    )
    axis.legend(frameon=False)
    return figure


def _curves(model: Any, slopes: Array, thresholds: Array, u: Array) -> tuple[Array, Array]:
    """At each log flux: the share of sources that are brighter, and the share that are found."""
    law = BrokenPareto(slopes, thresholds, validate_args=False)
    return jnp.exp(-law.hazard(u[:, None])), jnp.exp(model.log_found(u))
