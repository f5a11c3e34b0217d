"""The density tracker, fed a frame at a time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from statespace import Data, Engine, Fit, InputError, Stream, online
from statespace.extend import Params, PathLike, Seed, as_array, next_time, require_count, require_level
from statespace.models.density.curves import Densities
from statespace.models.density.filtering import learn, lost
from statespace.models.density.frames import Bins, Sizes, as_data, as_range, usual_interval
from statespace.models.density.monitor import Chart, Monitor, Reading, fit_chart
from statespace.models.density.spline import PoissonSpline


@dataclass(frozen=True)
class Answer:
    """What is known when a frame ends. ``densities`` holds that one frame."""

    densities: Densities
    count: int
    outside: int
    statistic: float
    limit: float

    @property
    def flagged(self) -> bool:
        return self.statistic > self.limit


class DensityStream:
    """The on-line form of ``track_density``: give it a frame at a time, and it answers each in constant memory.

    The start-up frames are answered with usual variances and the model's own control limit. When the last of them ends,
    both are learned; from then on the answers are those of ``track_density`` with the same range and start-up.

    Args:
        range: the least and the greatest size to cover; by default, twice the span of the first frame.
        normalize: divide each size by the mean of its frame, to follow the shape apart from the growth.
        areas: the values are areas, and the sizes are the radii of circles of those areas.
        bins: the number of even bins in a frame's histogram.
        splines: the number of cubic B-splines in the log density. Raise this and ``bins`` for a narrow peak.
        walk: ``"smooth"``, under which the density changes by smooth curves; or ``"plain"``, under which each spline's
            coefficient moves on its own.
        startup: how many frames the variances and the control limit are learned from.
        engine: what learns the variances; by default ``ss.MAP``.
        false_alarm: the chance that a frame is flagged while the shape behaves as it did in the start-up.
        level: the probability of the pointwise bands.
        seed: of the engine's random numbers.
    """

    def __init__(
        self,
        range: tuple[float, float] | None = None,
        *,
        normalize: bool = False,
        areas: bool = False,
        bins: int = 21,
        splines: int = 20,
        walk: str = "smooth",
        startup: int = 100,
        engine: Engine | None = None,
        false_alarm: float = 0.001,
        level: float = 0.95,
        seed: Seed = 0,
    ) -> None:
        require_count(startup, "The number of start-up frames")
        self.model, self.sizes = PoissonSpline(bins, splines, walk), Sizes(areas, normalize)
        self.bins = None if range is None else Bins(*as_range(range), bins)
        self.params, self.chart = self.model.usual_params(), fit_chart([], false_alarm)
        self.fit: Fit | None = None
        self.learned_from: Data | None = None  # the start-up's counts, which are not saved
        self.count, self.t = 0, -1.0
        self._startup, self._false_alarm, self._level = startup, false_alarm, require_level(level)
        self.engine, self._seed = engine, seed
        self._early: list[tuple[float, np.ndarray]] = []
        self._filter: Stream
        self._monitor: Monitor

    def update(self, values: ArrayLike, t: Any = None) -> Answer:
        """Take in one frame. A frame that is refused changes nothing.

        Args:
            values: its values. NaN is left out.
            t: its time; by default one after the last.

        Returns:
            The frame's ``densities``; its ``count`` of values in the range and the number ``outside``; and the control
                chart's ``statistic``, its ``limit``, and whether the frame is ``flagged``.
        """
        time, x = next_time(t, self.t, self.count == 0), np.atleast_1d(as_array(values, "The values", float))
        sizes = self.sizes.of(x[np.isfinite(x)] if x.ndim == 1 else x)
        if self.bins is None:
            if not len(sizes):
                raise InputError("The first frame is empty, so it sets no range: give one, as with --range A B.")
            self.bins = Bins.covering(sizes, self.model.bins, margin=0.5)
        (counts,), (outside,) = self.bins.histograms(sizes, np.zeros(len(sizes), int), 1)
        starting = self.fit is None and (counts.any() or not self._early or self.count < 10 * self._startup)
        if starting:
            self._early.append((time, counts))
        if self.fit is None and sum(frame.any() for _, frame in self._early) == self._startup:
            mean, cov, reading = self.learn()
        elif starting and self.count < 2:
            mean, cov, reading = self._refilter(self.params)[-1]
        else:
            mean, cov, reading = self._advance(time, counts)
        self.count, self.t = self.count + 1, time
        curves = Densities(self.model, self.bins, mean[None], cov[None], self._level)
        return Answer(curves, int(counts.sum()), int(outside), float(self.chart.statistic(reading)), self.chart.limit)

    def learn(self) -> tuple[np.ndarray, np.ndarray, Reading]:
        """End the start-up now: fit the variances to the frames so far, and filter those again."""
        if self.fit is not None or not any(counts.any() for _, counts in self._early):
            raise InputError("There are no start-up frames with a value in the range to learn from.")
        t, counts = map(np.array, zip(*self._early, strict=True))
        self.fit = learn(self._timed_model(), counts, t, self.engine, self._seed)
        self.learned_from = as_data(counts, t)
        results = self._refilter(self.fit.params)
        self.chart, self._early = fit_chart([reading for _, _, reading in results], self._false_alarm), []
        return results[-1]

    def restart(self) -> None:
        """Begin another series, with the range, the variances and the limit that have been learned."""
        self.count, self._early = 0, []
        self._filter, self._monitor = online(self.model, self.params), Monitor(self.model, self.params)

    def save(self, path: PathLike) -> None:
        """Write the stream's state, from which ``ss.resume(path, DensityStream)`` carries on.

        It holds no code, so an ``engine`` that is still to end the start-up must be given again, as ``stream.engine``.

        Args:
            path: of the netCDF file.
        """
        from statespace.extend import files

        if not self.count or self.bins is None:
            raise InputError("The stream has no state yet: call update first.")
        record, groups = self._filter.snapshot()
        settings = {"range": [float(self.bins.low), float(self.bins.high)], "startup": self._startup}
        settings |= {name: getattr(self.model, name) for name in ("bins", "splines", "walk")} | vars(self.sizes)
        record |= {"family": "DensityStream", "frames": self.count, "interval": float(self.model.interval)}
        record |= {"settings": settings | {"false_alarm": self._false_alarm, "level": self._level}}
        groups |= {"monitor": self._monitor.snapshot(), "chart": self.chart._asdict(), "own_params": dict(self.params)}
        groups["early"] = dict(zip(("t", "counts"), map(np.array, zip(*self._early, strict=True)), strict=False))
        groups["seed"] = {"words": files.seed_words(self._seed)}
        fit_record, fit_groups = files.nested(self.fit)
        files.write(path, "stream", record | fit_record, groups | fit_groups)

    @classmethod
    def restored(cls, record: dict[str, Any], groups: dict[str, dict[str, Any]], path: PathLike) -> "DensityStream":
        from statespace.extend import files

        stream = cls(**record["settings"], seed=files.seed_of(groups["seed"]["words"]))
        stream.model = dataclasses.replace(stream.model, interval=record["interval"])
        stream.params = {name: x[()] for name, x in groups["own_params"].items()}
        stream.fit = files.unnested(record, groups)
        stream.restart()
        stream._filter.restore(record, groups, path)
        stream._monitor.restore(groups["monitor"])
        stream.chart = Chart(**groups["chart"])._replace(limit=float(groups["chart"]["limit"]))
        early = groups.get("early")
        stream._early = list(zip(early["t"].tolist(), early["counts"], strict=True)) if early else []
        stream.count, stream.t = record["frames"], record["t"]
        return stream

    def _timed_model(self) -> PoissonSpline:
        interval = usual_interval(np.unique([t for t, _ in self._early]))
        return PoissonSpline(self.model.bins, self.model.splines, self.model.walk, interval)

    def _refilter(self, params: Params) -> list[tuple[np.ndarray, np.ndarray, Reading]]:
        self.model, self.params = self._timed_model(), params
        self._filter, self._monitor = online(self.model, params), Monitor(self.model, params)
        return [self._advance(*frame) for frame in self._early]

    def _advance(self, t: float, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, Reading]:
        states = self._filter.update(counts, t, total=float(counts.sum()))
        if not np.isfinite(states.pointwise_log_likelihood):
            raise lost(t)
        mean, cov = np.asarray(states.mean), np.asarray(states.cov)
        return mean, cov, self._monitor.update(t, counts, mean, cov)
