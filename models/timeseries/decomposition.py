"""A series as its smoothed parts."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace import Data, Fit, InputError, Step, System, smooth
from statespace.extend import Params, checked, require_level, run_compiled
from statespace.models.timeseries.structural import Structural

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """A series split into its smoothed components, such as trend and season. ``decompose`` returns one.

    For counts, everything is on the scale of the signal: logarithms or logits.

    Attributes:
        index: the rows' times, as a pandas index.
        mean: by the part's name, its mean at each row given all the data. ``"signal"`` is the sum of the parts.
        sd: the standard deviations, likewise.
        observed: ``y``, put roughly on the scale of the signal.
        level: the probability of the bands.
    """

    index: Any
    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    observed: np.ndarray
    level: float

    def band(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Give the pointwise interval of one part.

        Args:
            name: a key of ``mean``.

        Returns:
            The lower ends and the upper ends.
        """
        reach = NormalDist().inv_cdf((1 + self.level) / 2) * self.sd[name]
        return self.mean[name] - reach, self.mean[name] + reach

    def columns(self) -> dict[str, np.ndarray]:
        """For each part, ``name``, ``name_lower`` and ``name_upper``; and the ``remainder``."""
        columns = {
            name + end: x
            for name, mean in self.mean.items()
            for end, x in zip(("", "_lower", "_upper"), (mean, *self.band(name)), strict=True)
        }
        return columns | {"remainder": self.observed - self.mean["signal"]}

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the parts.

        Returns:
            For each part the columns ``name``, ``name_lower`` and ``name_upper``, and then the ``remainder``, indexed
                by the times.
        """
        import pandas as pd

        return pd.DataFrame(self.columns(), self.index)

    def plot(self) -> "Figure":
        """Draw the data with the signal, and under them each part with its band.

        Returns:
            A Matplotlib figure.
        """
        from statespace.extend.plots import on_an_axis, plot_bands

        names = ["signal", *(name for name in self.mean if name not in ("signal", "intercept"))]
        bands = np.array([(self.mean[name], *self.band(name)) for name in names]).transpose(1, 2, 0)
        figure = plot_bands(self.index, bands[0], bands[1], bands[2], names)
        figure.axes[0].plot(on_an_axis(self.index), self.observed, ".", color="black", markersize=2)
        return figure

    def __repr__(self) -> str:
        return f"A decomposition into {', '.join(list(self.mean)[:-1])}\n{self.to_frame()[list(self.mean)]}"


def decompose(model: Structural, data: Data, params: Params | Fit, *, level: float = 0.95) -> Decomposition:
    """Split a series into the smoothed components of a structural model, such as its trend and season.

    Rows whose ``y`` is NaN are filled in. The bands leave out the uncertainty of the parameters, and so that of a fixed
    regression.

    Args:
        model: a ``Structural`` model or a ``SARIMA``.
        data: one series.
        params: a ``Fit``, whose estimate is used, or a dict of values.
        level: the probability of the bands.

    Returns:
        A ``Decomposition``, with ``to_frame()`` and ``plot()``.
    """
    if not isinstance(model, Structural) or not isinstance(data, Data):
        raise InputError("decompose takes a Structural model or a SARIMA, and one series: for a panel, panel[name].")
    level, states, rows = require_level(level), smooth(model, data, params), data.bare()
    found = run_compiled(parts_of, model, rows, checked(model, rows, params), states.mean, states.cov)
    mean, sd, observed = map(np.asarray, found)
    names = [*model.part_names, "signal"]
    means, sds = (dict(zip(names, x.T, strict=True)) for x in (mean, sd))
    return Decomposition(data.index, means, sds, observed, level)


def parts_of(model: Structural, data: Data, p: Params, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    """The parts' means and sds (row × part), with their sum last; and ``y`` on their scale."""
    p = System(model, data, p).params

    def one(mean: Array, cov: Array, step: Step) -> tuple[Array, Array]:
        def parts(x: Array) -> Array:
            each = jnp.array(list(model.signals(p, x, step).values()))
            return jnp.append(each, each.sum())

        slopes = jax.jacrev(parts)(mean)
        unknown = ((slopes != 0) & jnp.isinf(jnp.diagonal(cov))).any(1)
        variances = (slopes @ jnp.where(jnp.isinf(cov), 0.0, cov) * slopes).sum(1)
        return parts(mean), jnp.where(unknown, jnp.inf, jnp.sqrt(variances.clip(0)))

    return *jax.vmap(one)(mean, cov, data.steps()), model.linked(data)
