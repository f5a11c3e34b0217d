"""The results of filtering, smoothing and prediction."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.labels import Labels, numbered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("mean", "sd", "lower", "upper")


class States(eqx.Module):
    """Filtered or smoothed estimates of the hidden states, from ``ss.filter`` and ``ss.smooth``.

    A stream's ``update`` returns the same for one row, with no time axis.

    Attributes:
        t: the times.
        mean: the states' means (time × state).
        cov: their covariances (time × state × state).
        log_likelihood: that of all the data so far.
        pointwise_log_likelihood: each row's log density, given the rows before.
        innovations: each observation less its prediction from the rows before; NaN where it is missing.
        innovation_cov: the covariance of that prediction.
        standardized_innovations: the innovations made independent with unit variance, if the model is right.
        draws: joint draws of the path (draw × time × state), if asked for.
        engine: the name of the filter.
        names: the model's ``state_names``, if it has any.
        labels: the data's dates.
        probabilities: for a model of regimes, that of each (time × regime).
        most_probable_path: for a state of finitely many values, from ``ss.smooth``: Viterbi's path.
        lost_particles: from a particle filter, how many it has lost up to each row, since the model gave them NaN.
    """

    t: Array
    mean: Array
    cov: Array
    log_likelihood: Array
    pointwise_log_likelihood: Array
    innovations: Array
    innovation_cov: Array
    standardized_innovations: Array
    draws: Array | None
    engine: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True, default=())
    labels: Labels = eqx.field(static=True, default=Labels())
    probabilities: Array | None = None
    most_probable_path: Array | None = None
    lost_particles: Array | None = None

    @property
    def sd(self) -> Array:
        """The states' standard deviations (time × state)."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    def to_frame(self) -> Any:
        """Convert the states to a pandas table, indexed by the times.

        Returns:
            Each state's mean under its name, and then its standard deviation as ``name_sd``. For a model of regimes,
                ``probability_0`` and so on follow, and then any ``most_probable`` one.
        """
        import pandas as pd

        names = self._names
        values = np.hstack(
            [np.atleast_2d(self.mean), np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1)).reshape(-1, len(names))]
        )
        table = pd.DataFrame(values, self.labels.indexed(self.t), [*names, *(f"{name}_sd" for name in names)])
        for stem, x in (("probability", self.probabilities), ("most_probable", self.most_probable_path)):
            if x is not None:
                columns = np.asarray(x).reshape(len(table), -1).T
                table = table.assign(**dict(zip(numbered(stem, len(columns)), columns, strict=True)))
        return table

    @property
    def _names(self) -> list[str]:
        return list(self.names) or numbered("state", self.mean.shape[-1])

    def plot(self) -> "Figure":
        """Plot each coordinate of the state over time, with a band of 1.96 sd; and for a regime, its probabilities.

        Returns:
            The Matplotlib figure.
        """
        from statespace.core.results.plots import plot_bands

        mean, reach, names = np.atleast_2d(self.mean), 1.96 * np.atleast_2d(self.sd), self._names
        parts = [mean, mean - reach, mean + reach]
        if self.probabilities is not None:
            shares, rest = np.atleast_2d(self.probabilities), 1 if self.most_probable_path is None else len(names)
            parts = [np.hstack([a, b[:, rest:]]) for a, b in zip((shares, 0 * shares, shares), parts, strict=True)]
            names = [*(f"P(regime {number})" for number in range(shares.shape[1])), *names[rest:]]
        return plot_bands(self.labels.indexed(self.t), parts[0], parts[1], parts[2], names)


class Prediction(eqx.Module):
    """The predictive distribution of ``y``, observation noise included, from ``ss.predict`` and ``ss.forecast``.

    Attributes:
        t: the times of the design's rows.
        mean: the predictive mean, in the shape of ``y``.
        sd: the predictive standard deviation.
        lower: the lower end of each value's prediction interval.
        upper: the upper end.
        draws: joint draws of ``y`` (draw × ...).
        state_mean: for a state-space model, the hidden states' means at those times.
        state_cov: their covariances.
        level: the probability that each interval holds.
        labels: the data's dates and names.
    """

    t: Array
    mean: Array
    sd: Array
    lower: Array
    upper: Array
    draws: Array
    state_mean: Any
    state_cov: Any
    level: float = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=Labels())

    def to_frame(self) -> Any:
        """Convert the prediction to a pandas table, indexed by the times.

        Returns:
            The columns ``mean``, ``sd``, ``lower`` and ``upper``. For a vector, each has a column for each coordinate.
        """
        import pandas as pd

        index, parts = self.labels.indexed(self.t), {name: np.asarray(getattr(self, name)) for name in _COLUMNS}
        if self.mean.ndim == 1:
            return pd.DataFrame(parts, index)
        names = self.labels.names(self.mean[0].size)
        return pd.concat({k: pd.DataFrame(x.reshape(len(index), -1), index, names) for k, x in parts.items()}, axis=1)

    def plot(self) -> "Figure":
        """Plot each coordinate of ``y`` over time, with its interval.

        Returns:
            The Matplotlib figure.
        """
        from statespace.core.results.plots import plot_bands

        return plot_bands(
            self.labels.indexed(self.t), self.mean, self.lower, self.upper, self.labels.names(np.size(self.mean[0]))
        )
