"""A fitted V-spline, which can be read at any time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from statespace import Data, Fit, InputError
from statespace.extend import Params, as_times
from statespace.models.trajectory.axes import Knots
from statespace.models.trajectory.vspline import VSpline

COASTING = 3
"""Over a break, a velocity fades in this many of the usual times between rows."""

_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float)


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A fitted V-spline, which can be read at any time. ``fit_vspline`` returns one.

    It is cubic between rows, and straight beyond the ends and over a break. Each method takes times, by default those
    of the rows, and returns time × axis, or a vector for scalar positions.

    Attributes:
        model: the ``VSpline``, to hand to any engine with ``data``.
        data: its rows, in time order.
        fit: the parameters' estimates; they have no standard errors unless chosen by likelihood.
        knots: the smoothed position and velocity at each row, with their covariances.
        left_out: the leave-one-out residuals: each row's position less its estimate without that row.
        doubtful: row × 2: whether the position, and the velocity, was nearly set aside as an outlier.
        scalar: whether the positions were given as a vector of scalars.
    """

    model: VSpline
    data: Data
    fit: Fit
    knots: Knots
    left_out: np.ndarray
    doubtful: np.ndarray
    scalar: bool

    @property
    def params(self) -> Params:
        return self.fit.params

    @property
    def smoothing(self) -> np.ndarray:
        """The roughness penalty λ, or its factor η for an adaptive penalty."""
        return (self.params["position_sd"] / self.params["acceleration_sd"]) ** 2 / len(self.data)

    @property
    def velocity_weight(self) -> float:
        """γ, the weight of the velocities' squared errors beside the positions'."""
        return float(self.params["position_sd"] / self.params.get("velocity_sd", np.inf)) ** 2

    @property
    def score(self) -> float:
        """The mean squared leave-one-out residual, summed over the axes: (2.37) of Cao's thesis."""
        return float(np.nanmean(self.left_out**2, axis=0).sum())

    def position(self, t: ArrayLike | None = None) -> np.ndarray:
        """The posterior mean of the position at the times ``t``."""
        return self._mean(t, 0)

    def velocity(self, t: ArrayLike | None = None) -> np.ndarray:
        """The posterior mean of the velocity at the times ``t``."""
        return self._mean(t, 1)

    def acceleration(self, t: ArrayLike | None = None) -> np.ndarray:
        """The acceleration at the times ``t``. It can jump at a row, where it is that of the interval that follows."""
        return self._mean(t, 2)

    def sd(self, t: ArrayLike | None = None, of: str = "position") -> np.ndarray:
        """Give the posterior standard deviation, at the fitted parameters.

        Args:
            t: the times; by default those of the rows.
            of: ``"position"`` or ``"velocity"``.

        Returns:
            Time × axis, or a vector for scalar positions.
        """
        if of not in ("position", "velocity"):
            raise InputError(f"The position and the velocity have a standard deviation, but {of!r} has none.")
        left, right, weights, between = self._weights(t, int(of == "velocity"))
        cov, (a, b) = self.knots.cov, np.split(weights, 2, axis=1)
        pairs = (a, cov[left], a), (2 * a, self.knots.cross[left], b), (b, cov[right], b)
        variance = sum(np.einsum("ti,taij,tj->ta", *pair) for pair in pairs) + between[:, None]
        return self._shaped(np.sqrt(variance.clip(0)), t)

    def band(self, t: ArrayLike | None = None, level: float = 0.95, of: str = "position") -> np.ndarray:
        """Give the pointwise credible interval, at the fitted parameters.

        Args:
            t: the times; by default those of the rows.
            level: its probability.
            of: ``"position"`` or ``"velocity"``.

        Returns:
            The lower ends and the upper ends, along a first axis.
        """
        from scipy.special import ndtri

        reach = ndtri((1 + level) / 2) * self.sd(t, of)
        return self._mean(t, int(of == "velocity")) + np.array([-reach, reach])

    def _mean(self, t: ArrayLike | None, order: int) -> np.ndarray:
        if t is None and order < 2:
            return self._shaped(self.knots.mean[..., order], t)
        left, right, weights, _ = self._weights(t, order)
        ends = np.concatenate([self.knots.mean[left], self.knots.mean[right]], axis=2)
        return self._shaped(np.einsum("ti,tai->ta", weights, ends), t)

    def _shaped(self, values: np.ndarray, t: ArrayLike | None) -> np.ndarray:
        shape = (len(values),) if t is None else np.shape(t)
        return values.reshape(shape if self.scalar else (*shape, -1))

    def _weights(self, at: ArrayLike | None, order: int) -> tuple[np.ndarray, ...]:
        """The rows on either side, the weights of their positions and velocities, and the variance given those."""
        knots = np.asarray(self.data.t)
        t = knots if at is None else np.ravel(as_times(at))
        inputs = {name: np.asarray(x) for name, x in self.data.inputs.items()}
        starts = np.flatnonzero(np.diff(knots) > 0)
        left = starts[(np.searchsorted(knots[starts], t, "right") - 1).clip(0)]
        right, inside = left + 1, t.clip(knots[0], knots[-1])
        length, beyond = knots[right] - knots[left], t - inside
        s = (inside - knots[left]) / length
        power, jump = self.model.power(self.params, {k: x[right] for k, x in inputs.items()}), inputs["jump"][right]
        straight = jump > 0

        def basis(order: int) -> np.ndarray:
            derived = np.polynomial.polynomial.polyder(np.eye(4), order)
            powers = (s[:, None] ** np.arange(len(derived))) @ derived / length[:, None] ** order
            bent = powers @ _HERMITE.T * np.where([0, 1, 0, 1], length[:, None], 1.0)
            return np.where(straight[:, None], _over_break(s * length, length, self.model.time_scale, order), bent)

        weights = basis(order) + (beyond[:, None] * basis(1) if order == 0 else 0.0)
        weights *= ((beyond == 0) | (order < 2))[:, None]
        w = s * (1 - s)
        if order == 0:
            between = np.where(straight, jump**2 * w, power * ((length * w) ** 3 + np.abs(beyond) ** 3) / 3)
        else:
            between = np.where(straight, (jump / length) ** 2, power * (length * w * (1 - 3 * w) + np.abs(beyond)))
        return left, right, weights, between


def _over_break(elapsed: np.ndarray, length: np.ndarray, usual: float, order: int) -> np.ndarray:
    """The weights of a spline under tension: a straight line, into which the velocity at each end soon fades."""
    fade = np.minimum(COASTING * usual, length)
    left_over = np.exp(-length / fade)
    mean = fade * (1 - left_over) / length

    def coast(since: np.ndarray, sign: int) -> np.ndarray:
        """A displacement that is zero at both ends, with a slope that fades from one of them."""
        decay = np.exp(-since / fade)
        return sign ** (order + 1) * [fade * (1 - decay) - mean * since, decay - mean, -decay / fade][order]

    first, second, own, other = coast(elapsed, 1), coast(length - elapsed, -1), 1 - mean, left_over - mean
    leaving, arriving = ((own * a - other * b) / (own**2 - other**2) for a, b in ((first, second), (second, first)))
    line = [elapsed / length, 1 / length, 0 * length][order] - (leaving + arriving) / length
    return np.column_stack([(order == 0) - line, leaving, line, arriving])
