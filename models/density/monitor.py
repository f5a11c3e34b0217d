"""A control chart on the filter's innovations, which flags changes of shape.

The paper's statistic (5.1) is far from χ² at a few counts a bin, and spreads its power over all the bins. Here a
frame's innovation is taken given its total, along a few smooth contrasts, and averaged over recent frames.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from statespace import InputError
from statespace.extend import Params
from statespace.models.density.spline import PoissonSpline

CONTRASTS = 4
"""Cosines of the predicted distribution function: roughly location, spread, skew, and two peaks against one."""

WEIGHT = 0.3
"""Of the newest frame in the moving average."""

SETTLING = 3
"""The first frames only give the filter a shape to compare with."""

TRUST = 15
"""How many independent readings the multinomial's own variances are worth, beside those of the start-up."""


class Reading(NamedTuple):
    """Each contrast's moving average, and its variance if the shape is fixed, and if it walks as the model says."""

    average: np.ndarray
    if_fixed: np.ndarray
    if_walking: np.ndarray


class Monitor:
    """Takes each frame's counts and filtered state, and gives a reading; NaN where it has nothing to compare."""

    def __init__(self, model: PoissonSpline, params: Params) -> None:
        self._model, self._basis = model, model.bin_basis()
        self._walk = np.diag(np.asarray(model.walk_variances(params)))
        self._last: tuple[float, np.ndarray, np.ndarray] | None = None
        self._seen = 0
        self._reading = Reading(*np.zeros((3, CONTRASTS)))
        self._error, self._cross = np.zeros((2, CONTRASTS))

    def update(self, t: float, counts: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> Reading:
        last, self._last = self._last, (t, mean, cov)
        self._seen += bool(counts.any())
        if last is not None and counts.any():
            predicted_cov = last[2] + self._walk * self._model.elapsed(t - last[0])
            self._take(*self._innovation(counts, last[1], predicted_cov))
            if self._seen > SETTLING:
                return self._reading
        return Reading(*np.full((3, CONTRASTS), np.nan))

    def snapshot(self) -> dict[str, np.ndarray]:
        last = dict(zip(("t", "mean", "cov"), map(np.asarray, self._last or ()), strict=False))
        return last | {"seen": np.array(self._seen), "sums": np.array([*self._reading, self._error, self._cross])}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._last = (float(saved["t"]), saved["mean"], saved["cov"]) if "t" in saved else None
        self._seen, self._reading, (self._error, self._cross) = (
            int(saved["seen"]),
            Reading(*saved["sums"][:3]),
            saved["sums"][3:],
        )

    def _innovation(self, counts: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, ...]:
        """The standardised innovation, its variance, and the part of that which is sampling noise."""
        total, log_rate = counts.sum(), self._basis @ mean
        shares = np.exp(log_rate - log_rate.max())
        shares /= shares.sum()
        contrasts = np.cos(np.pi * np.arange(1, CONTRASTS + 1)[:, None] * (shares.cumsum() - shares / 2))
        contrasts -= (contrasts @ shares)[:, None]
        weighted = contrasts * shares
        # The ridge keeps one stray value from counting for much when nearly all fall in one bin.
        noise = (weighted @ contrasts.T + 0.25 / total * np.eye(CONTRASTS)) / total
        slope = weighted @ self._basis
        root, noise_root = np.linalg.cholesky([noise + slope @ cov @ slope.T, noise])
        return np.linalg.solve(root, contrasts @ counts / total), root.diagonal() ** 2, noise_root.diagonal() ** 2

    def _take(self, innovation: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> None:
        """Along each contrast the filter is nearly a scalar one, whose error is known if the shape is fixed."""
        keep, gain, weight = 1 - WEIGHT, 1 - noise / variance, WEIGHT / np.sqrt(variance)
        average, if_fixed, if_walking = self._reading
        self._reading = Reading(
            keep * average + WEIGHT * innovation,
            keep**2 * if_fixed + weight**2 * (noise + self._error) - 2 * keep * weight * self._cross,
            keep**2 * if_walking + WEIGHT**2,
        )
        self._cross = (1 - gain) * (keep * self._cross - weight * self._error) + weight * gain * noise
        self._error = (1 - gain) ** 2 * self._error + gain**2 * noise


class Chart(NamedTuple):
    """Turns readings into a statistic, which a frame like those of the start-up passes ``limit`` with a known chance.

    Attributes:
        noise, drift: each contrast's variance is ``noise`` times that of a fixed shape, plus ``drift`` times what the
            model's walk adds. The noise is under one if the same particles recur from frame to frame.
        precision: the inverse of the contrasts' correlations, which normalising the sizes brings about.
    """

    noise: np.ndarray
    drift: np.ndarray
    precision: np.ndarray
    limit: float

    def standardized(self, readings: Reading) -> np.ndarray:
        return readings.average / np.sqrt(self.noise * readings.if_fixed + self.drift * _added_by_walk(readings))

    def statistic(self, readings: Reading) -> np.ndarray:
        z = self.standardized(readings)
        return (z @ self.precision * z).sum(-1)


def require_false_alarm(rate: float) -> None:
    if not 0 < rate < 0.5:
        raise InputError(f"The false-alarm rate must lie between 0 and 0.5, but is {rate!r}.")


def fit_chart(start_up: list[Reading], false_alarm: float) -> Chart:
    """Hotelling's chart, with a limit that allows for the start-up's length. Without frames, trust the model."""
    require_false_alarm(false_alarm)
    ones = np.ones(CONTRASTS)
    chart = Chart(ones, ones, np.eye(CONTRASTS), stats.chi2.isf(false_alarm, CONTRASTS))
    stacked = np.array([reading for reading in start_up if np.isfinite(reading.average).all()])
    if len(stacked) < 8:
        return chart
    readings = Reading(*stacked.swapaxes(0, 1))
    # A change within the start-up must not widen the limits, so the fit begins with the quieter readings.
    statistic = chart.statistic(readings)
    usual = statistic <= np.quantile(statistic, 0.75)
    for _ in range(5):
        chart = _fit(Reading(*(x[usual] for x in readings)), false_alarm, chart)
        usual = chart.statistic(readings) < _limit(1e-4, usual.sum() / 3)
    return chart


def _added_by_walk(readings: Reading) -> np.ndarray:
    return np.maximum(readings.if_walking - readings.if_fixed, 1e-3 * readings.if_fixed)


def _fit(readings: Reading, false_alarm: float, chart: Chart) -> Chart:
    squares, added = readings.average**2, _added_by_walk(readings)
    drift = ((squares - readings.if_fixed).mean(0) / added.mean(0)).clip(0, 1)
    scale = np.maximum((squares / (readings.if_fixed + drift * added)).mean(0), 0.02)
    z = chart._replace(noise=scale, drift=scale * drift).standardized(readings)
    persistence = (z[1:] * z[:-1]).sum() / max((z**2).sum(), 1e-300)
    independent = len(z) * (1 - persistence**2) / (1 + persistence**2)
    share = independent / (independent + TRUST)
    correlations = share * z.T @ z / len(z)
    np.fill_diagonal(correlations, 1.0)
    noise = share * scale + (1 - share) * max(1.0, scale.mean())
    return Chart(noise, noise * drift, np.linalg.inv(correlations), _limit(false_alarm, independent))


def _limit(false_alarm: float, independent: float) -> float:
    count = independent + 2 * TRUST
    spare = count - CONTRASTS + 1
    return CONTRASTS * count / spare * stats.f.isf(false_alarm, CONTRASTS, spare)
