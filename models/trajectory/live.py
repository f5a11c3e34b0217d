"""Tracking as the fixes come, with the motion's parameters learned on a sliding window."""

from typing import Any

import numpy as np

from statespace import Fit, InputError, SlidingWindow, Status, online
from statespace.extend import Learned, PathLike, Seed, as_times
from statespace.models.trajectory import outliers
from statespace.models.trajectory.ou import IntegratedOU
from statespace.models.trajectory.projection import Plane
from statespace.models.trajectory.speed_unit import METERS_A_SECOND, require_speed_unit

ENGINE = SlidingWindow(iterations=2000, components=40, gap=300.0)
MOST_SET_ASIDE = 3
"""After this many doubtful readings in a row, it is the track that is wrong."""


LEARNING = 10
"""The first rows have no residuals, since their predictions are mostly the prior's."""


class Tracker:
    """On a plane, in metres and seconds. A row is the position and then the velocity.

    Attributes:
        residuals: the last row's standardised errors from its prediction; NaN for a reading that was set aside.
    """

    def __init__(self, robust: bool | None = None, seed: Seed = 0, engine: SlidingWindow = ENGINE) -> None:
        self.stream, self._robust = online(IntegratedOU(), engine=engine, seed=seed), robust is not False
        self._last: Any = None
        self._runs, self.residuals = np.zeros(2, int), np.full(4, np.nan)

    def update(self, t: float, y: np.ndarray) -> np.ndarray:
        """Whether the position, and the velocity, was set aside."""
        weights, errors = np.ones(2), np.full(4, np.nan)
        if self._last is not None:
            ahead = self.stream.forecast(t)
            misses, variances = ((x.reshape(2, 1, 2)) for x in (y - ahead.mean, ahead.cov.diagonal()))
            noises = [self._last.params[f"{what}_sd"] ** 2 for what in outliers.WHAT]
            if self._robust:
                parts = zip(misses, variances, noises, strict=True)
                weights = np.concatenate([outliers.weigh(*part) for part in parts])
            if self.stream.count >= LEARNING:
                errors = misses.ravel() / np.sqrt(variances.ravel() + np.repeat(noises, 2))
        doubtful = (weights < outliers.DOUBTFUL) & (self._runs < MOST_SET_ASIDE)
        self._runs = np.where(weights < outliers.DOUBTFUL, self._runs + 1, 0)
        self._last = self.stream.update(np.where(np.repeat(doubtful, 2), np.nan, y), t)
        self.residuals = np.where(np.repeat(doubtful, 2), np.nan, errors)
        return doubtful

    def estimate(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The state's mean, and the position's standard deviations, at the last row's time or later."""
        state = self._last if t == self._last.t else self.stream.forecast(t)
        return state.mean, np.sqrt(state.cov.diagonal()[:2])

    def snapshot(self) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
        (record, groups), last = self.stream.snapshot(), self._last
        own = {
            "robust": self._robust,
            "runs": self._runs.tolist(),
            "order": list(last.params),
            "last": last.diagnostics,
        }
        arrays = {"last_state": {"mean": last.mean, "cov": last.cov}, "last_params": last.params, "last_sd": last.sd}
        return record | own, groups | arrays

    def restore(self, record: dict[str, Any], groups: dict[str, dict[str, Any]], path: PathLike) -> None:
        self.stream.restore(record, groups, path)
        params, sd = ({name: groups[part][name][()] for name in record["order"]} for part in ("last_params", "last_sd"))
        state, self._runs = groups["last_state"], np.array(record["runs"])
        self._last = Learned(record["t"], state["mean"], state["cov"], params, sd, record["last"])

    @property
    def fit(self) -> Fit:
        """The posterior given the last window."""
        drawn, engine = self.stream.draws, self.stream.engine
        draws = {name: drawn[name] for name in self._last.params}
        lower, upper = ({name: np.quantile(x, q) for name, x in draws.items()} for q in (0.025, 0.975))
        facts = self._status(draws).verdict() | {"filter": "Kalman", "rows": self.stream.count}
        parts = self._last.params, self._last.sd, lower, upper, {name: x[None] for name, x in draws.items()}
        return Fit(*parts, None, None, facts, 0.95, "IntegratedOU", engine.name, engine.settings())

    def _status(self, draws: dict[str, np.ndarray]) -> Status:
        """Of the last row's chain, whose kept draws should lie far enough apart to differ."""
        values = np.column_stack([x.reshape(len(x), -1) for x in draws.values()])
        if not np.isfinite(values).all() or not np.isfinite(self._last.mean).all():
            return Status.NOT_FINITE
        if len(np.unique(values, axis=0)) < len(values) / 2:
            return Status.COLLAPSED
        return Status.MET_NAN if self._last.diagnostics["nan_rate"] > 0 else Status.OK


class TrackStream:
    """An on-line GPS filter: give it each fix as it comes, and get the position and velocity at that time.

    It filters by the ``IntegratedOU`` model, whose parameters it learns from the latest fixes. East and north are
    measured from the first fix. This is what ``statespace track --follow`` runs.

    Args:
        speed_unit: that of the speeds that it will be given: ``"m/s"``, ``"km/h"``, ``"knots"`` or ``"mph"``.
        robust: whether to set wild readings aside.
        seed: of the random numbers.
        engine: the ``ss.SlidingWindow`` that learns the parameters.
    """

    def __init__(
        self, speed_unit: str = "m/s", robust: bool = True, seed: Seed = 0, engine: SlidingWindow = ENGINE
    ) -> None:
        require_speed_unit(speed_unit)
        self.tracker, self._factor = Tracker(robust, seed, engine), METERS_A_SECOND[speed_unit or "m/s"]
        self.plane: Plane | None = None
        self._speed_unit, self._origin = speed_unit, [np.nan, np.nan]

    @property
    def model(self) -> Any:
        return self.tracker.stream.model

    def save(self, path: PathLike) -> None:
        """Write the stream's state, from which ``ss.resume(path, TrackStream)`` carries on.

        Args:
            path: of the netCDF file.
        """
        from statespace.extend import files

        record, groups = self.tracker.snapshot()
        own = {"family": "TrackStream", "speed_unit": self._speed_unit, "origin": self._origin}
        files.write(path, "stream", record | own, groups)

    @classmethod
    def restored(cls, record: dict[str, Any], groups: dict[str, dict[str, Any]], path: PathLike) -> "TrackStream":
        settings = {name: x for name, x in record["engine"].items() if name not in ("name", "filter")}
        stream = cls(record["speed_unit"], record["robust"], engine=SlidingWindow(**settings))
        stream.tracker.restore(record, groups, path)
        stream.plane, stream._origin = Plane(*np.array(record["origin"])[:, None]), record["origin"]
        return stream

    def update(
        self, time: Any, lat: float, lon: float, speed: float = np.nan, bearing: float = np.nan
    ) -> dict[str, Any]:
        """Take in one fix. NaN is missing, but the first fix needs a position.

        Args:
            time: a date, or a number of seconds.
            lat: the latitude, in degrees.
            lon: the longitude, in degrees.
            speed: in the stream's ``speed_unit``.
            bearing: in degrees clockwise from north.

        Returns:
            That time's row of a ``Track``'s table, as a dict, with ``doubtful_position`` and ``doubtful_velocity``.
        """
        if abs(lat) > 90 or abs(lon) > 360 or speed < 0:
            raise InputError(f"The latitude {lat}, the longitude {lon} or the speed {speed} is impossible.")
        place, t = np.array([[lat], [lon]], float), float(as_times(time))
        if self.plane is None:
            if np.isnan(place).any():
                raise InputError("A track must begin with a fix that has a position.")
            self.plane, self._origin = Plane(*place), place.ravel().tolist()
        near = self.plane.degrees(self.tracker.estimate(t)[0][None, :2]) if np.isnan(place).any() else place
        velocity = self.plane.velocities(near[0], near[1], np.array([speed * self._factor]), np.array([bearing]))
        doubtful = self.tracker.update(t, np.r_[self.plane.positions(*place)[0], velocity[0]])
        mean, sd = self.tracker.estimate(t)
        row = {name: values[0] for name, values in self.plane.describe(mean[None], sd[None]).items()}
        return (
            {"time": time}
            | row
            | {f"doubtful_{what}": bool(flag) for what, flag in zip(outliers.WHAT, doubtful, strict=True)}
        )
