"""From a GPS log to tracks in metres and seconds, with an account of what was left out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from statespace.io import GpsLog
from statespace.io.source import counted
from statespace.models.trajectory.projection import Flat, Plane
from statespace.models.trajectory.speed_unit import METERS_A_SECOND, infer_speed_unit, require_speed_unit

FEW_FIXES = 10
MOST_WEIGHT = 4.0
"""A receiver's own figure is too rough for a fix to count as more than this many usual ones."""


@dataclass
class Leg:
    """One group's fixes in time order, on a plane of its own.

    Attributes:
        times: as the log has them.
        t: seconds from the first.
        accuracy: each fix's standard deviation by the receiver's account; NaN throughout if there is none.
    """

    label: Any
    plane: Plane
    times: np.ndarray
    t: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    states: np.ndarray | None = None
    accuracy: np.ndarray = field(default_factory=lambda: np.full(1, np.nan))

    @property
    def weights(self) -> np.ndarray:
        """Each position's precision, as a multiple of the usual."""
        relative = np.nan_to_num((np.median(self.accuracy) / self.accuracy) ** 2, nan=1.0)
        return np.broadcast_to(relative.clip(1e-6, MOST_WEIGHT), self.t.shape).copy()


def legs_of(log: GpsLog, speed_unit: str | None, notes: list[str]) -> tuple[list[Leg], str | None]:
    """The log's tracks, with velocities in m/s, and the unit of its speeds if they are used."""
    require_speed_unit(speed_unit)
    fixes = log.fixes.drop_duplicates()
    fixes = fixes.assign(lat=fixes["north"], lon=fixes["east"]) if "east" in fixes else fixes
    if repeats := len(log.fixes) - len(fixes):
        notes.append(f"Left out {counted(repeats, 'row')} repeated exactly.")
    groups = list(fixes.groupby("group", sort=False)) if "group" in fixes else [(None, fixes)]
    if lost := [rows for _, rows in groups if rows["lat"].isna().all()]:
        notes.append(f"Left out {counted(sum(map(len, lost)), 'row')} of {counted(len(lost), 'group')} with no fix.")
    groups = [(label, rows) for label, rows in groups if rows["lat"].notna().any()]
    if backward := sum(int((rows["time"] < rows["time"].shift()).sum()) for _, rows in groups):
        notes.append(f"Time went backward at {counted(backward, 'row')}, so the rows were sorted.")
    legs = [_leg(label, rows.sort_values("time", kind="stable")) for label, rows in groups]
    if merged := sum(int((np.diff(leg.t) == 0).sum()) for leg in legs):
        notes.append(f"Took {counted(merged, 'row')} with a repeated time as further readings of the same moment.")
    if empty := sum(int(np.isnan(leg.positions[:, 0]).sum()) for leg in legs):
        notes.append(f"Estimated the position in {counted(empty, 'row')} without one.")
    unit = _unit(fixes, legs, speed_unit or log.speed_unit, notes)
    for leg in legs:
        leg.velocities *= METERS_A_SECOND[unit] if unit else np.nan
    return legs, unit


def _leg(label: Any, rows: pd.DataFrame) -> Leg:
    lat, lon, times = (rows[name].to_numpy() for name in ("lat", "lon", "time"))
    plane, elapsed = (Flat if "east" in rows else Plane)(lat, lon), times - times[0]
    t = elapsed / np.timedelta64(1, "s") if times.dtype.kind == "M" else elapsed
    nearby = rows[["lat", "lon"]].ffill().bfill().to_numpy().T  # good enough to tell where north is
    velocities = plane.velocities(nearby[0], nearby[1], rows["speed"].to_numpy(), rows["bearing"].to_numpy())
    # A row that gives no state is in that of the row before.
    states = rows["state"].replace("", None).ffill().bfill().fillna("").to_numpy(str) if "state" in rows else None
    accuracy = rows["accuracy"].ffill().bfill().to_numpy() if "accuracy" in rows else np.nan * t
    return Leg(label, plane, times, t, plane.positions(lat, lon), velocities, states, accuracy)


def _unit(fixes: pd.DataFrame, legs: list[Leg], stated: str | None, notes: list[str]) -> str | None:
    """The unit of the speeds; ``None`` if they give no velocities."""
    moving = fixes[(fixes["speed"] > 0) & fixes["bearing"].notna()]
    if reason := _why_no_velocity(fixes, moving, legs, stated):
        if fixes[["speed", "bearing"]].notna().any(axis=None):
            notes.append(f"Only the positions were used: {reason}.")
        return None
    unit = stated or infer_speed_unit([(leg.t, leg.positions, leg.velocities) for leg in legs])
    if unit is None:
        notes.append("Only the positions were used: the track moves too little to show the unit of its speeds.")
        return None
    if not stated:
        notes.append(
            f"The speeds were taken to be in {unit}, which matches the distances; --speed-unit overrides that."
        )
    if halves := int((fixes["speed"].ne(0) & (fixes["speed"].isna() != fixes["bearing"].isna())).sum()):
        notes.append(f"Took no velocity from {counted(halves, 'row')} with only one of speed and bearing.")
    return unit


def _why_no_velocity(fixes: pd.DataFrame, moving: pd.DataFrame, legs: list[Leg], stated: str | None) -> str | None:
    """A column of zeros is a logger's placeholder, unless the positions bear it out."""
    if fixes["speed"].max() == 0:
        return "every speed is zero"
    if moving.empty:
        return "a velocity needs both a speed and a bearing"
    if len(moving) > 2 and not moving["bearing"].any() and not _heads_north(legs):
        return "every bearing is zero, though the track does not head north"
    if not stated and len(moving) < FEW_FIXES:
        return "there are too few speeds to show their unit, which --speed-unit can give"
    return None


def _heads_north(legs: list[Leg]) -> bool:
    steps = np.vstack([np.diff(leg.positions[np.isfinite(leg.positions[:, 0])], axis=0) for leg in legs])
    return bool(steps[:, 1].sum() > 0.7 * np.hypot(*steps.T).sum())
