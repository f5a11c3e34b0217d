"""Densities, and what is read from them, given the spline's state."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from statespace import InputError
from statespace.models.density.frames import Bins
from statespace.models.density.spline import PoissonSpline

POINTS_A_KNOT = 6


@dataclass(frozen=True, eq=False, repr=False)
class Densities:
    """An estimated density for each frame, with pointwise bands, quantiles and modes.

    ``density``, ``lower`` and ``upper`` are frame × grid point. The grid is ``x``, over which each density integrates
    to one by the trapezoid rule.

    Attributes:
        model: the ``PoissonSpline`` whose states these are.
        bins: the range of the sizes, and the number of bins.
        mean: the mean of the spline's state, frame × state.
        cov: its covariance, frame × state × state.
        level: the probability of the pointwise bands.
    """

    model: PoissonSpline
    bins: Bins
    mean: np.ndarray
    cov: np.ndarray
    level: float = 0.95

    @functools.cached_property
    def x(self) -> np.ndarray:
        """The grid of sizes."""
        return np.linspace(self.bins.low, self.bins.high, len(self._basis))

    @functools.cached_property
    def density(self) -> np.ndarray:
        """The estimate, frame × grid point."""
        return np.exp(self._log_density)

    @property
    def lower(self) -> np.ndarray:
        """The lower end of the band."""
        return np.exp(self._log_density - self._half_width)

    @property
    def upper(self) -> np.ndarray:
        """The upper end. Where no value has been seen, it is cut at the density of all the mass in one bin."""
        full = np.log(self.bins.count / (self.bins.high - self.bins.low))
        most = np.maximum(full, self._log_density + np.minimum(self._half_width, 1.0))
        return np.exp(np.minimum(self._log_density + self._half_width, most))

    def quantiles(self, probabilities: ArrayLike) -> np.ndarray:
        """Give each frame's quantiles.

        Args:
            probabilities: from 0 to 1.

        Returns:
            Frame × probability.
        """
        wanted = np.atleast_1d(np.asarray(probabilities, float))
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError(f"Quantiles are at probabilities from 0 to 1, not {probabilities!r}.")
        mass = np.cumsum(np.pad(self.density[:, 1:] + self.density[:, :-1], [(0, 0), (1, 0)]), axis=1)
        return np.array([np.interp(wanted * row[-1], row, self.x) for row in mass])

    @property
    def mode(self) -> np.ndarray:
        """Each frame's highest mode."""
        return self._peaks[np.arange(len(self.mean)), self._log_density.argmax(1)]

    def modes(self, prominence: float = 0.1) -> list[np.ndarray]:
        """Find each frame's modes.

        Args:
            prominence: a mode must rise above the valleys beside it by this share of the highest.

        Returns:
            For each frame, an array of its modes' sizes.
        """
        from scipy.signal import find_peaks

        found = (find_peaks(np.pad(row, 1), prominence=prominence * row.max())[0] - 1 for row in self.density)
        return [peaks[index] for peaks, index in zip(self._peaks, found, strict=True)]

    def log_density(self, frame: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of each size, in its frame. It is minus infinity outside the range."""
        position = self.bins.position(sizes)
        log_rate = (self.model.basis(position.clip(0, 1)) * self.mean[frame]).sum(1)
        return np.where((position >= 0) & (position <= 1), log_rate - self._log_total[frame], -np.inf)

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        return _grid_basis(self.model.splines, self.model.walk)

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return (self.x[1] - self.x[0]) * np.r_[0.5, np.ones(len(self.x) - 2), 0.5]

    @functools.cached_property
    def _log_total(self) -> np.ndarray:
        log_rate = self.mean @ self._basis.T
        top = log_rate.max(1)
        return top + np.log(np.exp(log_rate - top[:, None]) @ self._weights)

    @functools.cached_property
    def _log_density(self) -> np.ndarray:
        return self.mean @ self._basis.T - self._log_total[:, None]

    @functools.cached_property
    def _half_width(self) -> np.ndarray:
        """Of the band on the log density, by the delta method, in which the normaliser varies too."""
        centers = (self.density * self._weights) @ self._basis
        slopes = (self._basis - center for center in centers)
        variances = np.array([(slope @ cov * slope).sum(1) for slope, cov in zip(slopes, self.cov, strict=True)])
        return special.ndtri((1 + self.level) / 2) * np.sqrt(variances.clip(0))

    @functools.cached_property
    def _peaks(self) -> np.ndarray:
        """For each grid point that is a local maximum, the top of the parabola through it and its neighbours."""
        padded = np.pad(self._log_density, [(0, 0), (1, 1)], "reflect")
        bend = np.minimum(np.diff(padded, 2), -1e-300)
        shift = (padded[:, :-2] - padded[:, 2:]).clip(bend, -bend) / (2 * bend)
        return self.x + shift * (self.x[1] - self.x[0])


@functools.cache
def _grid_basis(splines: int, walk: str) -> np.ndarray:
    return PoissonSpline(splines=splines, walk=walk).basis(
        np.linspace(0, 1, max(100, POINTS_A_KNOT * (splines - 3)) + 1)
    )
