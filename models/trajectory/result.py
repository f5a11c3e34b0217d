"""What ``smooth_track`` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statespace import Checks, Fit
from statespace.models.trajectory.innovations import MOST_ROWS, MOST_TRACKS, NAMES, Fitted, innovations
from statespace.models.trajectory.simplification import simplify

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("time", "lat", "lon", "east", "north", "speed", "bearing", "sd_east", "sd_north")
UNITS = {
    "friction": "1/s",
    "acceleration_sd": "m/s/√s",
    "wander_sd": "m/√s",
    "position_sd": "m",
    "velocity_sd": "m/s",
    "speed_power": "",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Track:
    """A smoothed GPS track, or one for each group. ``smooth_track`` returns one.

    Attributes:
        table: the path: ``time``; ``lat`` and ``lon`` in degrees; ``east`` and ``north`` in metres; ``speed`` in m/s;
            ``bearing`` in degrees clockwise from north; ``sd_east`` and ``sd_north`` in metres; then any state and
            group.
        fixes: the rows that were used: time, east, north, speed, lat, lon, doubtful and the group.
        fit: the model's parameters. With groups, each has a first axis in the order of ``diagnostics["groups"]``.
        group: the name of the column of groups; ``None`` without them.
        origin: the latitude and longitude from which east and north are measured, in metres. For a log in metres with
            no map they are its own, and this and every latitude and longitude is NaN.
        speed_unit: that of the log's speeds; ``None`` if they were not used.
        notes: what was left out or assumed.
        method: ``"vspline"``, ``"ou"`` or ``"online"``; of a weighted mean, the heavier, to which ``fit`` belongs.
        weights: each method's weight in the path.
        sources: for ``check``, each track's fitted model, or on line its residuals.
    """

    table: pd.DataFrame
    fixes: pd.DataFrame
    fit: Fit
    group: str | None
    origin: tuple[float, float]
    speed_unit: str | None
    notes: list[str]
    method: str
    weights: dict[str, float] = dataclasses.field(default_factory=dict)
    sources: tuple[Fitted | np.ndarray, ...] = ()

    @property
    def doubtful(self) -> pd.DataFrame:
        """The fixes that were set aside: time, lat, lon, and as ``doubtful`` the position, the velocity or both."""
        rows = self.fixes[self.fixes["doubtful"] != ""]
        return rows.drop(columns=["east", "north", "speed"]).reset_index(drop=True)

    def simplified(self, tolerance: float = 2.0) -> pd.DataFrame:
        """Thin the path to the points that give it its shape.

        Args:
            tolerance: that of ``simplify``, in metres.

        Returns:
            The rows of ``table`` that are kept.
        """
        parts = [rows for _, rows in self.table.groupby(self.group, sort=False)] if self.group else [self.table]
        kept = [
            rows.iloc[simplify(rows["time"], rows[["east", "north"]], states=rows.get("state"), tolerance=tolerance)]
            for rows in parts
        ]
        return pd.concat(kept, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Describe each track as a whole.

        Returns:
            A row for each track: its size, duration, length and top speed, and the median sd of a position.
        """
        parts = dict(iter(self.table.groupby(self.group, sort=False))) if self.group else {"all": self.table}
        rows = {label: _overview(part) for label, part in parts.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(self.group)

    def parameters(self) -> pd.DataFrame:
        """Tabulate the fitted parameters.

        Returns:
            A row for each parameter of each track: ``estimate``, ``sd``, ``lower``, ``upper`` and ``unit``.
        """
        fit, labels = self.fit, self.fit.diagnostics.get("groups", [None])
        parts = {"estimate": fit.params, "sd": fit.sd, "lower": fit.lower, "upper": fit.upper}
        columns = {key: np.column_stack(list(values.values())).ravel() for key, values in parts.items()}
        index = pd.MultiIndex.from_product([labels, fit.params], names=[self.group, "parameter"])
        table = pd.DataFrame(columns, index).assign(unit=[UNITS[name.partition("[")[0]] for _, name in index])
        return table if self.group else table.droplevel(0)

    def check(self) -> Checks:
        """Check the model of ``method`` by its standardised errors one step ahead, in position and velocity.

        Readings that were set aside are left out. Up to 20 tracks are pooled, each as far as its 4,096th row.

        Returns:
            ``ss.Checks``, whose ``summary()`` is the table of tests and whose ``plot()`` is the figure.
        """
        found = [innovations(source) for source in self.sources[:MOST_TRACKS]]
        series = [x[~np.isnan(x).all(1)] for x in found if not np.isnan(x).all()]
        if not series:
            return Checks(None, notes=("There are too few fixes to check the model by.",))
        residuals, notes = np.vstack(series), []
        if len(self.sources) > MOST_TRACKS:
            notes.append(f"Only the first {MOST_TRACKS} tracks were checked.")
        if len(self.fixes) > MOST_ROWS and max(map(len, found)) == MOST_ROWS:
            notes.append(f"Only the first {MOST_ROWS:,} rows of a track were checked.")
        has_values = ~np.isnan(residuals).all(0)
        return Checks(
            residuals[:, has_values],
            names=tuple(name for name, is_kept in zip(NAMES, has_values, strict=True) if is_kept),
            lengths=tuple(map(len, series)),
            fitted=len(series) * len(self.fit.params),
            notes=tuple(notes),
        )

    def plot(self) -> "Figure":
        """Draw the path among its fixes, then its speed and its uncertainty over time.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.trajectory.plots import plot_track

        return plot_track(self.table, self.fixes, self.group)

    def __repr__(self) -> str:
        return "\n".join([repr(self.table), *self.notes])


def doubts(flags: np.ndarray) -> dict[str, np.ndarray]:
    """The column ``doubtful``, from whether each row's position and velocity are."""
    return {"doubtful": np.array(["", "position", "velocity", "both"])[flags @ np.array([1, 2])]}


def _overview(path: pd.DataFrame) -> dict[str, float]:
    span = path["time"].max() - path["time"].min()
    return {
        "rows": len(path),
        "minutes": (span.total_seconds() if isinstance(span, pd.Timedelta) else span) / 60,
        "length (km)": np.hypot(path["east"].diff(), path["north"].diff()).sum() / 1000,
        "top speed (m/s)": path["speed"].max(),
        "median sd (m)": path["sd_east"].median(),
    }


def stacked(fits: list[Fit], labels: list[str]) -> Fit:
    """The groups' fits as one, since their parameters are independent."""

    def stack(part: str, axis: int = 0) -> dict[str, np.ndarray]:
        return {name: np.stack([getattr(f, part)[name] for f in fits], axis) for name in getattr(fits[0], part)}

    def total(part: str) -> float | None:
        return None if getattr(fits[0], part) is None else sum(getattr(f, part) for f in fits)

    worst = min(fits, key=lambda f: f.diagnostics["converged"]).diagnostics
    diagnostics = {key: worst[key] for key in ("converged", "message", "status", "filter")}
    for key in ("rows", "free_parameters", "seconds", "compile_seconds"):
        diagnostics[key] = sum(f.diagnostics.get(key, 0) for f in fits)
    return dataclasses.replace(
        fits[0],
        params=stack("params"),
        sd=stack("sd"),
        lower=stack("lower"),
        upper=stack("upper"),
        draws=stack("draws", axis=2),
        log_likelihood=total("log_likelihood"),
        log_evidence=total("log_evidence"),
        diagnostics=diagnostics | {"groups": labels},
    )
