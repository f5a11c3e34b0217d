"""``smooth_track``: from GPS fixes to a path with its uncertainty."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from statespace.core.data import Data, bucketed
from statespace.core.errors import InputError
from statespace.core.fit import Fit
from statespace.inference.filtering import smooth
from statespace.inference.fitting import fit
from statespace.inference.optimize.engines import Laplace
from statespace.io import GpsLog, gps_from_frame
from statespace.io.names import listed
from statespace.io.source import counted
from statespace.models.trajectory.legs import FEW_FIXES, Leg, legs_of
from statespace.models.trajectory.ou import IntegratedOU
from statespace.models.trajectory.projection import Plane
from statespace.models.trajectory.result import COLUMNS, Track, stacked

MOST_RESAMPLED_ROWS = 2_000_000
SCATTER_METRES = 50.0
"""No receiver is this noisy, so fixes that scatter by more are probably of several vehicles."""


def smooth_track(
    fixes: pd.DataFrame | GpsLog,
    *,
    method: str = "ou",
    every: float | None = None,
    group: str | None = None,
    speed_unit: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Track:
    """Fit :class:`IntegratedOU` to GPS fixes, and estimate the path at each distinct time.

    Args:
        fixes: a data frame with the usual column names, or what ``statespace.io.read_gps`` returns.
        every: give the path every so many seconds instead.
        group: the column that tells tracks apart, each of which is fitted on its own. A log has its groups
            from ``read_gps``, so for a log this only names the column of the result.
        speed_unit: ``"m/s"``, ``"km/h"``, ``"knots"`` or ``"mph"``; by default as the log states, or else inferred.
        progress: called before each track, with the number done and the number of all.
    """
    log = _as_log(fixes, group)
    if method != "ou":
        raise InputError(f"--method takes ou, not {method!r}.")
    notes = list(log.notes)
    legs, unit = legs_of(log, speed_unit, notes)
    if every is not None:
        _check_every(every, legs)
    places = log.fixes[["lat", "lon"]].drop_duplicates().to_numpy()
    model, plane = IntegratedOU(2, unit is not None), Plane(*places.T)
    fits, paths = [], []
    for done, leg in enumerate(legs):
        if progress:
            progress(done, len(legs))
        y = np.hstack([leg.positions, leg.velocities]) if unit else leg.positions
        fitted = fit(model, bucketed(Data(y, leg.t)), Laplace(draws=500))
        fits.append(dataclasses.replace(fitted, diagnostics=fitted.diagnostics | {"rows": len(y)}))
        paths.append(_path(model, fits[-1], leg, y, every, plane))
    notes += _doubts(legs, fits)
    group = _group_column(log, group)
    table, used = (_joined(parts, legs, group, log.utc) for parts in (paths, [_fixes(leg, plane) for leg in legs]))
    whole = stacked(fits, [leg.label for leg in legs]) if group else fits[0]
    return Track(table, used, whole, group, (plane.lat, plane.lon), unit, notes)


def _as_log(fixes: pd.DataFrame | GpsLog, group: str | None) -> GpsLog:
    if isinstance(fixes, pd.DataFrame):
        return gps_from_frame(fixes, group=group)
    if not isinstance(fixes, GpsLog):
        raise InputError(f"The fixes must be a data frame or come from read_gps, not {type(fixes).__name__}.")
    if group is not None and "group" not in fixes.fixes:
        raise InputError("This log was read without groups: give group= to read_gps.")
    return fixes


def _group_column(log: GpsLog, name: str | None) -> str | None:
    if "group" not in log.fixes:
        return None
    taken = (*COLUMNS, "parameter", "estimate", "sd", "lower", "upper", "unit")
    return name if name and name not in taken else "group"


def _check_every(every: float, legs: list[Leg]) -> None:
    if not 0.001 <= every < math.inf:
        raise InputError(f"--every takes a number of seconds from 0.001 up, not {every:g}.")
    if (rows := sum(leg.t[-1] / every for leg in legs)) > MOST_RESAMPLED_ROWS:
        raise InputError(f"--every {every:g} would make {rows:,.0f} rows, past the limit of {MOST_RESAMPLED_ROWS:,}.")


def _doubts(legs: list[Leg], fits: list[Fit]) -> list[str]:
    notes = []
    if short := sum(np.isfinite(leg.positions[:, 0]).sum() < FEW_FIXES for leg in legs):
        notes.append(f"With under {FEW_FIXES} fixes in {counted(short, 'track')}, the prior sets much of the result.")
    failed = [leg.label for leg, fitted in zip(legs, fits, strict=True) if not fitted.diagnostics["converged"]]
    if failed and len(legs) > 1:
        notes.append(f"The fit did not converge for {listed(failed)}.")
    if (scatter := max(f.params["position_sd"] for f in fits)) > SCATTER_METRES:
        notes.append(f"The fixes scatter by {scatter:,.0f} m, which looks like several tracks: part them with --group.")
    return notes


def _path(model: IntegratedOU, params: Fit, leg: Leg, y: np.ndarray, every: float | None, plane: Plane) -> pd.DataFrame:
    if every is None:
        wanted, first = np.unique(leg.t, return_index=True)
        t, times = leg.t, leg.times[first]
    else:
        wanted = every * np.arange(int(leg.t[-1] / every + 1e-9) + 1, dtype=float)
        times = leg.times[0] + ((wanted * 1e6).round().astype("m8[us]") if leg.times.dtype.kind == "M" else wanted)
        order = np.argsort(np.r_[leg.t, wanted], kind="stable")
        t, y = np.r_[leg.t, wanted][order], np.pad(y, [(0, len(wanted)), (0, 0)], constant_values=np.nan)[order]
    states, rows = smooth(model, bucketed(Data(y, t)), params), np.searchsorted(t, wanted)
    mean, cov = np.asarray(states.mean)[rows], np.asarray(states.cov)[rows]
    lat, lon = leg.plane.degrees(mean[:, :2])
    east, north = plane.positions(lat, lon).T
    speed, bearing = leg.plane.speeds_and_bearings(mean[:, :2], mean[:, 2:])
    columns = {"time": times, "lat": lat, "lon": lon, "east": east, "north": north, "speed": speed, "bearing": bearing}
    return pd.DataFrame(columns | {"sd_east": np.sqrt(cov[:, 0, 0]), "sd_north": np.sqrt(cov[:, 1, 1])})


def _fixes(leg: Leg, plane: Plane) -> pd.DataFrame:
    east, north = plane.positions(*leg.plane.degrees(leg.positions)).T
    return pd.DataFrame({"time": leg.times, "east": east, "north": north, "speed": np.hypot(*leg.velocities.T)})


def _joined(parts: list[pd.DataFrame], legs: list[Leg], group: str | None, utc: bool) -> pd.DataFrame:
    if group:
        parts = [part.assign(**{group: leg.label}) for part, leg in zip(parts, legs, strict=True)]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(time=table["time"].dt.tz_localize("UTC")) if utc else table
