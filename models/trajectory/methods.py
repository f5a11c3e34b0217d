"""The ways of estimating one track's path from its fixes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace import Data, Fit, Laplace
from statespace.extend import Params, Seed, bucketed
from statespace.models.trajectory import outliers
from statespace.models.trajectory.innovations import Fitted
from statespace.models.trajectory.legs import Leg
from statespace.models.trajectory.live import Tracker
from statespace.models.trajectory.ou import IntegratedOU
from statespace.models.trajectory.spline_fit import fit_vspline


class Options(NamedTuple):
    with_velocity: bool
    robust: bool | None
    states: list[str]
    seed: Seed


class Path(NamedTuple):
    """One track's estimate.

    Attributes:
        mean, sd: at the wanted times: the position and the velocity, and the position's standard deviations.
        left_out: for each row, its position less the estimate without it; NaN if there is none.
        doubtful: for each row, whether its position, and its velocity, was set aside.
        source: what its residuals are worked out from, or on line the residuals themselves.
    """

    fit: Fit
    mean: np.ndarray
    sd: np.ndarray
    left_out: np.ndarray
    doubtful: np.ndarray
    source: Fitted | np.ndarray | None = None


def by_ou(leg: Leg, wanted: np.ndarray, options: Options) -> Path:
    model, rows = IntegratedOU(2, options.with_velocity), len(leg.t)
    y = np.hstack([leg.positions, leg.velocities]) if options.with_velocity else leg.positions
    data = bucketed(Data(y, leg.t, **outliers.first_weights(leg.weights)))
    data, fitted = outliers.fit_weighted(
        model, data, Laplace(draws=500, differences=True), options.seed, options.robust
    )
    extra = np.setdiff1d(wanted, leg.t)
    t = np.r_[leg.t, extra]
    order = np.argsort(t, kind="stable")
    weights = {name: np.r_[np.asarray(x)[:rows], np.ones(len(extra))][order] for name, x in data.inputs.items()}
    merged = Data(np.pad(y, [(0, len(extra)), (0, 0)], constant_values=np.nan)[order], t[order], **weights)
    knots, left_out = outliers.smoothed(model, bucketed(merged), fitted.params)
    at, misses = np.searchsorted(t[order], wanted), left_out[np.argsort(order)[:rows]]
    mean, sd = knots.mean[at].swapaxes(1, 2).reshape(-1, 4), np.sqrt(knots.cov[at, :, 0, 0])
    source = Fitted(model, data, fitted.params)
    return Path(_with_rows(fitted, rows), mean, sd, misses, outliers.doubtful(data)[:rows], source)


def by_vspline(leg: Leg, wanted: np.ndarray, options: Options) -> Path:
    velocities = leg.velocities if options.with_velocity else np.nan * leg.velocities
    rows = np.flatnonzero(~np.isnan(leg.positions[:, 0]) | ~np.isnan(velocities[:, 0]))
    t, placed = leg.t[rows], rows[~np.isnan(leg.positions[rows, 0])]
    if alone := leg.t[placed[0]] == leg.t[placed[-1]]:  # one moment makes no spline, so it is held for a second
        rows, t = np.r_[rows, placed[-1]], np.r_[t, t[-1] + 1]
    states = None if leg.states is None else np.searchsorted(options.states, leg.states[rows])
    curve = fit_vspline(
        t,
        leg.positions[rows],
        velocities[rows],
        states=states,
        robust=options.robust,
        seed=options.seed,
        weights=leg.weights[rows],
    )
    misses, doubtful = np.full((len(leg.t), 2), np.nan), np.zeros((len(leg.t), 2), bool)
    if not alone:
        misses[rows], doubtful[rows] = curve.left_out, curve.doubtful
    # Before the first fix and after the last, a vehicle is better guessed to be near them than to run on for ever.
    reach = 3 * curve.model.time_scale
    near = wanted.clip(t[0] - reach, t[-1] + reach)
    mean = np.hstack([curve.position(near), curve.velocity(near) * (near == wanted)[:, None]])
    fitted = _for_every_track(curve.fit, options, None if states is None else np.unique(states))
    source = Fitted(curve.model, curve.data, curve.params)
    return Path(_with_rows(fitted, len(leg.t)), mean, curve.sd(wanted), misses, doubtful, source)


def by_online(leg: Leg, wanted: np.ndarray, options: Options) -> Path:
    """Each time's estimate rests on the fixes up to it alone."""
    tracker, mean, sd = Tracker(options.robust, options.seed), np.zeros((len(wanted), 4)), np.zeros((len(wanted), 2))
    y = np.hstack([leg.positions, leg.velocities if options.with_velocity else np.nan * leg.velocities])
    ends, doubtful, residuals = np.searchsorted(wanted, [*leg.t, np.inf]), [], []
    for row, t in enumerate(leg.t):
        doubtful.append(tracker.update(t, y[row]))
        residuals.append(tracker.residuals)
        for index in range(ends[row], ends[row + 1]):
            mean[index], sd[index] = tracker.estimate(wanted[index])
    return Path(tracker.fit, mean, sd, np.nan * leg.positions, np.array(doubtful), np.array(residuals))


METHODS: dict[str, Callable[[Leg, np.ndarray, Options], Path]] = {
    "ou": by_ou,
    "vspline": by_vspline,
    "online": by_online,
}


def _with_rows(fit: Fit, rows: int) -> Fit:
    return dataclasses.replace(fit, diagnostics=fit.diagnostics | {"rows": rows})


def _for_every_track(fit: Fit, options: Options, met: np.ndarray | None) -> Fit:
    """The same scalar parameters for each track of a log, with NaN for those that this one cannot show."""

    def spread(values: Params) -> Params:
        pushes, values = np.full(len(options.states), np.nan), dict(values)
        if met is not None:
            pushes[met] = values.pop("acceleration_sd")
        by_state = {f"acceleration_sd[{state}]": push for state, push in zip(options.states, pushes, strict=True)}
        return by_state | values | ({"velocity_sd": values.get("velocity_sd", np.nan)} if options.with_velocity else {})

    params, sd, lower, upper = map(spread, (fit.params, fit.sd, fit.lower, fit.upper))
    return dataclasses.replace(fit, params=params, sd=sd, lower=lower, upper=upper, draws={})
