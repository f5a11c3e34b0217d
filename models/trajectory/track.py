"""``smooth_track``: from GPS fixes to a path with its uncertainty."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statespace.core.data import Data
from statespace.core.errors import InputError
from statespace.core.fit import Fit
from statespace.inference.filtering import smooth
from statespace.inference.fitting import fit
from statespace.inference.optimize.engines import Laplace
from statespace.io import GpsLog, gps_from_frame
from statespace.models.trajectory.legs import Leg, legs_of
from statespace.models.trajectory.ou import IntegratedOU
from statespace.models.trajectory.projection import Plane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RESAMPLED_ROWS = 2_000_000
SCATTER_METRES = 50.0
"""No receiver is this noisy, so fixes that scatter by more are probably of several vehicles."""

_BUCKETS = (256, 1024, 4096, 16_384)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Track:
    """A smoothed track.

    Attributes:
        table: time, lat, lon, east, north, speed (m/s), bearing, sd_east and sd_north; then group, if there are any.
        fixes: the fixes that were used: time, east, north, speed and group.
        fit: the model's parameters. With groups, each has a first axis in the order of ``diagnostics["groups"]``.
        origin: the latitude and longitude from which east and north are measured, in metres.
        speed_unit: that of the log's speeds; ``None`` if they were not used.
        notes: what was left out or assumed.
    """

    table: pd.DataFrame
    fixes: pd.DataFrame
    fit: Fit
    origin: tuple[float, float]
    speed_unit: str | None
    notes: list[str]

    def plot(self) -> "Figure":
        """The path among its fixes, then its speed and its uncertainty over time."""
        from statespace.models.trajectory.plots import plot_track

        return plot_track(self.table, self.fixes)

    def __repr__(self) -> str:
        return "\n".join([repr(self.table), *self.notes])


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
        group: the data frame's column that tells tracks apart. Each is fitted on its own.
        speed_unit: ``"m/s"``, ``"km/h"``, ``"knots"`` or ``"mph"``; by default as the log states, or else inferred.
        progress: called with the number of tracks done, and of all.
    """
    log = _as_log(fixes, group)
    if method != "ou":
        raise InputError(f"--method takes ou, not {method!r}.")
    notes = list(log.notes)
    legs, unit = legs_of(log, speed_unit, notes)
    if every is not None:
        _check_every(every, legs)
    model, plane = IntegratedOU(2, unit is not None), Plane(log.fixes["lat"].to_numpy(), log.fixes["lon"].to_numpy())
    fits, paths = [], []
    for done, leg in enumerate(legs, start=1):
        y = np.hstack([leg.positions, leg.velocities]) if unit else leg.positions
        fitted = fit(model, _padded(y, leg.t), Laplace(draws=500))
        fits.append(dataclasses.replace(fitted, diagnostics=fitted.diagnostics | {"rows": len(y)}))
        paths.append(_path(model, fits[-1], leg, y, every, plane))
        if progress:
            progress(done, len(legs))
    if (scatter := max(f.params["position_sd"] for f in fits)) > SCATTER_METRES:
        notes.append(f"The fixes scatter by {scatter:,.0f} m: if they are of several tracks, part them with --group.")
    table, used = (_joined(parts, legs, log) for parts in (paths, [_fixes(leg, plane) for leg in legs]))
    whole = _stacked(fits, legs) if "group" in log.fixes else fits[0]
    return Track(table, used, whole, (plane.lat, plane.lon), unit, notes)


def _as_log(fixes: pd.DataFrame | GpsLog, group: str | None) -> GpsLog:
    if isinstance(fixes, pd.DataFrame):
        return gps_from_frame(fixes, group=group)
    if not isinstance(fixes, GpsLog):
        raise InputError(f"The fixes must be a data frame or come from read_gps, not {type(fixes).__name__}.")
    if group is not None and "group" not in fixes.fixes:
        raise InputError("This log was read without groups: give group= to read_gps.")
    return fixes


def _check_every(every: float, legs: list[Leg]) -> None:
    if not 0 < every < math.inf:
        raise InputError(f"--every takes a positive number of seconds, not {every:g}.")
    if (rows := sum(leg.t[-1] / every for leg in legs)) > MOST_RESAMPLED_ROWS:
        raise InputError(f"--every {every:g} would make {rows:,.0f} rows, past the limit of {MOST_RESAMPLED_ROWS:,}.")


def _padded(y: np.ndarray, t: np.ndarray) -> Data:
    """Data of one of a few sizes, so that tracks share compiled code. Empty rows at the last time change nothing."""
    extra = next((size for size in _BUCKETS if size >= len(t)), len(t)) - len(t)
    return Data(np.pad(y, [(0, extra), (0, 0)], constant_values=np.nan), np.pad(t, (0, extra), "edge"))


def _path(model: IntegratedOU, params: Fit, leg: Leg, y: np.ndarray, every: float | None, plane: Plane) -> pd.DataFrame:
    if every is None:
        wanted, first = np.unique(leg.t, return_index=True)
        t, times = leg.t, leg.times[first]
    else:
        wanted = every * np.arange(int(leg.t[-1] / every + 1e-9) + 1, dtype=float)
        times = leg.times[0] + ((wanted * 1e6).round().astype("m8[us]") if leg.times.dtype.kind == "M" else wanted)
        order = np.argsort(np.r_[leg.t, wanted], kind="stable")
        t, y = np.r_[leg.t, wanted][order], np.pad(y, [(0, len(wanted)), (0, 0)], constant_values=np.nan)[order]
    states, rows = smooth(model, _padded(y, t), params), np.searchsorted(t, wanted)
    mean, cov = np.asarray(states.mean)[rows], np.asarray(states.cov)[rows]
    lat, lon = leg.plane.degrees(mean[:, :2])
    east, north = plane.positions(lat, lon).T
    speed, bearing = leg.plane.speeds_and_bearings(mean[:, :2], mean[:, 2:])
    columns = {"time": times, "lat": lat, "lon": lon, "east": east, "north": north, "speed": speed, "bearing": bearing}
    return pd.DataFrame(columns | {"sd_east": np.sqrt(cov[:, 0, 0]), "sd_north": np.sqrt(cov[:, 1, 1])})


def _fixes(leg: Leg, plane: Plane) -> pd.DataFrame:
    east, north = plane.positions(*leg.plane.degrees(leg.positions)).T
    return pd.DataFrame({"time": leg.times, "east": east, "north": north, "speed": np.hypot(*leg.velocities.T)})


def _joined(parts: list[pd.DataFrame], legs: list[Leg], log: GpsLog) -> pd.DataFrame:
    if "group" in log.fixes:
        parts = [part.assign(group=leg.label) for part, leg in zip(parts, legs, strict=True)]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(time=table["time"].dt.tz_localize("UTC")) if log.utc else table


def _stacked(fits: list[Fit], legs: list[Leg]) -> Fit:
    """The groups' fits as one, since their parameters are independent."""

    def stack(part: str, axis: int = 0) -> dict[str, np.ndarray]:
        return {name: np.stack([getattr(f, part)[name] for f in fits], axis) for name in fits[0].params}

    worst = min(fits, key=lambda f: f.diagnostics["converged"]).diagnostics
    diagnostics = {key: worst[key] for key in ("converged", "message", "filter")}
    for key in ("rows", "free_parameters", "seconds", "compile_seconds"):
        diagnostics[key] = sum(f.diagnostics[key] for f in fits)
    return dataclasses.replace(
        fits[0],
        params=stack("params"),
        sd=stack("sd"),
        lower=stack("lower"),
        upper=stack("upper"),
        draws=stack("draws", axis=2),
        log_likelihood=sum(f.log_likelihood or 0.0 for f in fits),
        log_evidence=sum(f.log_evidence or 0.0 for f in fits),
        diagnostics=diagnostics | {"groups": [str(leg.label) for leg in legs]},
    )
