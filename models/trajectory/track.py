"""``smooth_track``: from GPS fixes to a path with its uncertainty."""

import dataclasses
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from statespace import ConvergenceWarning, InputError
from statespace.extend import Seed, listing, on_all_cores
from statespace.io import GpsLog, gps_from_frame
from statespace.io.names import listed
from statespace.io.source import counted
from statespace.models.trajectory.blend import blended, ou_share
from statespace.models.trajectory.legs import FEW_FIXES, Leg, legs_of
from statespace.models.trajectory.methods import METHODS, Options, Path
from statespace.models.trajectory.outliers import WHAT
from statespace.models.trajectory.projection import Flat, Plane
from statespace.models.trajectory.result import COLUMNS, Track, doubts, stacked

MOST_RESAMPLED_ROWS = 2_000_000
SCATTER_METERS = 50.0
"""No receiver is this noisy, so fixes that scatter by more are probably of several vehicles."""

SMOOTHED_METERS = 0.5
"""No ordinary receiver is this good, so one whose fixes scatter by less has smoothed them."""


def smooth_track(
    fixes: pd.DataFrame | GpsLog,
    *,
    method: str | None = None,
    every: float | None = None,
    group: str | None = None,
    state: str | None = None,
    speed_unit: str | None = None,
    robust: bool | None = None,
    seed: Seed = 0,
    progress: Callable[[int, int], None] | None = None,
    accuracy: float | None = None,
) -> Track:
    """Smooth a GPS log: estimate the position, speed and bearing at each of its times, with standard deviations.

    It fills gaps, sets wild fixes aside, and learns how much to smooth from the log itself. This is what ``statespace
    track`` runs.

    Args:
        fixes: a data frame with columns such as ``time``, ``lat`` and ``lon``, and perhaps ``speed`` and ``bearing``;
            or what ``statespace.io.read_gps`` returns.
        method: ``"vspline"``, a smoothing spline; ``"ou"``, the ``IntegratedOU`` model; or ``"online"``, which is that
            model given only the past. By default, a mean of the first two, weighted by how well they predict left-out
            fixes.
        every: give the path every so many seconds instead.
        group: the column that tells tracks apart, each of which is fitted on its own. A log has its groups from
            ``read_gps``, so for a log this only names the column of the result.
        state: the column of operating states, such as a boom up or down. Each gets its own smoothing in a V-spline.
        speed_unit: ``"m/s"``, ``"km/h"``, ``"knots"`` or ``"mph"``; by default as the log states, or else inferred.
        robust: take the noise to be heavy-tailed, and flag the doubtful fixes. By default, if a position looks wild.
        seed: of the random numbers.
        progress: called before each track, with the number done and the number of all.
        accuracy: the receiver's error along each axis, in metres, slow drift included; by default the log's own, if it
            has one. What the fixes' scatter does not explain of it is added to the path's standard deviations.

    Returns:
        A ``Track``, whose ``table`` is the path and whose ``notes`` say what was left out or assumed.
    """
    log = _as_log(fixes, group, state)
    if method not in (None, *METHODS):
        raise InputError(f"--method takes {listing(METHODS, 'or')}, not {method!r}.")
    if accuracy is not None:
        if not 0 < accuracy < math.inf:
            raise InputError(f"--accuracy takes a positive number of metres, or a column, not {accuracy:g}.")
        log = dataclasses.replace(log, fixes=log.fixes.assign(accuracy=float(accuracy)))
    notes = list(log.notes)
    legs, unit = legs_of(log, speed_unit, notes)
    if every is not None:
        _check_every(every, legs)
    places = log.fixes[["lat", "lon"]].drop_duplicates().to_numpy()
    plane = Flat(np.zeros(1), np.zeros(1)) if "east" in log.fixes else Plane(*places.T)
    grids = [_grid(leg, every) for leg in legs]
    states = sorted({str(x) for leg in legs if leg.states is not None for x in np.unique(leg.states)})
    options = Options(unit is not None, robust, states, seed)

    def by(method: str) -> list[Path]:
        paths = []
        for done, (leg, (wanted, _)) in enumerate(zip(legs, grids, strict=True)):
            if progress:
                progress(done, len(legs))
            paths.append(METHODS[method](leg, wanted, options))
        return paths

    shares, paths = _estimated(by, method, legs, bool(states), notes)
    paths = [_with_slow_error(leg, path, wanted) for leg, path, (wanted, _) in zip(legs, paths, grids, strict=True)]
    fits, group = [path.fit for path in paths], _group_column(log, group)
    notes += _doubts(legs, paths) + _of_accuracy(legs, paths)
    tables = [_table(leg, path, *grid, plane) for leg, path, grid in zip(legs, paths, grids, strict=True)]
    used = [_fixes(leg, path, plane) for leg, path in zip(legs, paths, strict=True)]
    table, fixes = (_joined(parts, legs, group, log.utc) for parts in (tables, used))
    whole = stacked(fits, [leg.label for leg in legs]) if group else fits[0]
    origin = plane.lat, plane.lon
    if isinstance(plane, Flat):
        table, fixes, origin = *(x.assign(lat=np.nan, lon=np.nan) for x in (table, fixes)), (np.nan, np.nan)
    sources = tuple(path.source for path in paths if path.source is not None)
    return Track(table, fixes, whole, group, origin, unit, notes, max(shares, key=shares.__getitem__), shares, sources)


def _estimated(
    by: Callable[[str], list[Path]], method: str | None, legs: list[Leg], has_states: bool, notes: list[str]
) -> tuple[dict[str, float], list[Path]]:
    """Each method's weight, and the paths."""
    if has_states and method not in (None, "vspline"):
        notes.append(f"The method {method} smooths every operating state alike.")
    if method is None and (has_states or max(map(_fix_count, legs)) < FEW_FIXES):
        method = "vspline" if has_states else "ou"
    if method is not None:
        return {method: 1.0}, by(method)
    own = threading.local()

    def with_warnings(name: str) -> tuple[list[Path], list[Any]]:
        own.raised = []
        return by(name), own.raised

    with warnings.catch_warnings():  # only those of the heavier method matter
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = lambda message, *_, **__: getattr(own, "raised", []).append(message)
        found = dict(zip(("ou", "vspline"), on_all_cores(with_warnings, ("ou", "vspline")), strict=True))
    (ou, _), (spline, _) = found.values()
    share = ou_share(ou, spline)
    for warning in found["ou" if share > 0.5 else "vspline"][1]:
        warnings.warn(warning, stacklevel=3)
    return {"vspline": 1 - share, "ou": share}, [blended(*pair, share) for pair in zip(ou, spline, strict=True)]


def _with_slow_error(leg: Leg, path: Path, wanted: np.ndarray) -> Path:
    """Smoothing averages the scatter away, but not the rest of the receiver's error."""
    if np.isnan(leg.accuracy).all():
        return path
    scatter = float(path.fit.params["position_sd"])
    slow = np.maximum(np.minimum(leg.accuracy, 3 * np.median(leg.accuracy)) ** 2 - scatter**2 / leg.weights, 0.0)
    return path._replace(sd=np.sqrt(path.sd**2 + np.interp(wanted, leg.t, slow)[:, None]))


def _of_accuracy(legs: list[Leg], paths: list[Path]) -> list[str]:
    if (stated := np.concatenate([leg.accuracy[~np.isnan(leg.accuracy)] for leg in legs])).size:
        return [
            f"The standard deviations allow for the receiver's accuracy, which is typically {np.median(stated):.3g} m."
        ]
    scatter = min(float(path.fit.params["position_sd"]) for path in paths)
    if scatter > SMOOTHED_METERS:
        return []
    return [
        f"The fixes scatter by only {scatter:.2g} m, so the receiver has probably smoothed them. The standard "
        "deviations leave out its slow errors, which as a rule are several metres: state them with --accuracy."
    ]


def _fix_count(leg: Leg) -> int:
    return int(np.isfinite(leg.positions[:, 0]).sum())


def _as_log(fixes: pd.DataFrame | GpsLog, group: str | None, state: str | None) -> GpsLog:
    if isinstance(fixes, pd.DataFrame):
        return gps_from_frame(fixes, group=group, state=state)
    if not isinstance(fixes, GpsLog):
        raise InputError(f"The fixes must be a data frame or come from read_gps, not {type(fixes).__name__}.")
    for role, name in (("group", group), ("state", state)):
        if name is not None and role not in fixes.fixes:
            raise InputError(f"This log was read without {role}s: give {role}= to read_gps.")
    return fixes


def _group_column(log: GpsLog, name: str | None) -> str | None:
    if "group" not in log.fixes:
        return None
    taken = (*COLUMNS, "parameter", "estimate", "sd", "lower", "upper", "unit", "state", "doubtful")
    return name if name and name not in taken else "group"


def _check_every(every: float, legs: list[Leg]) -> None:
    if not 0.001 <= every < math.inf:
        raise InputError(f"--every takes a number of seconds from 0.001 up, not {every:g}.")
    if (rows := sum(leg.t[-1] / every for leg in legs)) > MOST_RESAMPLED_ROWS:
        raise InputError(f"--every {every:g} would make {rows:,.0f} rows, past the limit of {MOST_RESAMPLED_ROWS:,}.")


def _doubts(legs: list[Leg], paths: list[Path]) -> list[str]:
    notes, fits = [], [path.fit for path in paths]
    for what, count in zip(WHAT, np.vstack([path.doubtful for path in paths]).sum(0), strict=True):
        if count:
            notes.append(f"Set aside the {what} in {counted(int(count), 'row')} as doubtful.")
    if short := sum(_fix_count(leg) < FEW_FIXES for leg in legs):
        notes.append(f"With under {FEW_FIXES} fixes in {counted(short, 'track')}, the prior sets much of the result.")
    failed = [leg.label for leg, fitted in zip(legs, fits, strict=True) if not fitted.diagnostics["converged"]]
    if failed and len(legs) > 1:
        notes.append(f"The fit did not converge for {listed(failed)}.")
    misses = np.concatenate([np.hypot(*path.left_out[path.doubtful[:, 0]].T) for path in paths])
    many = len(misses) > sum(map(_fix_count, legs)) / 5 and np.isfinite(misses).all()
    if (scatter := np.median(misses) if many else max(f.params["position_sd"] for f in fits)) > SCATTER_METERS:
        notes.append(f"The fixes scatter by {scatter:,.0f} m, which looks like several tracks: part them with --group.")
    return notes


def _grid(leg: Leg, every: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The times that are wanted: in seconds from the first, and as the log has them."""
    if every is None:
        wanted, first = np.unique(leg.t, return_index=True)
        return wanted, leg.times[first]
    wanted = every * np.arange(int(leg.t[-1] / every + 1e-9) + 1, dtype=float)
    return wanted, leg.times[0] + ((wanted * 1e6).round().astype("m8[us]") if leg.times.dtype.kind == "M" else wanted)


def _table(leg: Leg, path: Path, wanted: np.ndarray, times: np.ndarray, plane: Plane) -> pd.DataFrame:
    columns = {"time": times} | leg.plane.describe(path.mean, path.sd)
    columns["east"], columns["north"] = plane.positions(columns["lat"], columns["lon"]).T
    states = {} if leg.states is None else {"state": leg.states[np.searchsorted(leg.t, wanted, "right") - 1]}
    return pd.DataFrame(columns | states)


def _fixes(leg: Leg, path: Path, plane: Plane) -> pd.DataFrame:
    lat, lon = leg.plane.degrees(leg.positions)
    east, north = plane.positions(lat, lon).T
    columns = {"time": leg.times, "east": east, "north": north, "speed": np.hypot(*leg.velocities.T)}
    return pd.DataFrame(columns | {"lat": lat, "lon": lon} | doubts(path.doubtful))


def _joined(parts: list[pd.DataFrame], legs: list[Leg], group: str | None, utc: bool) -> pd.DataFrame:
    if group:
        parts = [part.assign(**{group: leg.label}) for part, leg in zip(parts, legs, strict=True)]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(time=table["time"].dt.tz_localize("UTC")) if utc else table
