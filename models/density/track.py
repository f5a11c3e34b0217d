"""From values at times to densities, bands and flagged changes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from statespace.core import compiled
from statespace.core.data import Data, Step, bucketed
from statespace.core.engine import Engine
from statespace.core.errors import InputError
from statespace.core.fit import Fit
from statespace.core.method import require_count
from statespace.core.model import Params
from statespace.core.params import checked
from statespace.core.seeds import Seed
from statespace.core.system import System
from statespace.inference.choose import require_level
from statespace.inference.filtering import smooth as smooth_states
from statespace.inference.fitting import fit as fit_model
from statespace.inference.mcmc.gibbs import Gibbs
from statespace.models.density.curves import Densities
from statespace.models.density.frames import Frames, Sizes, as_data, bin_frames, gather, usual_interval
from statespace.models.density.monitor import Chart, Monitor, Reading, calibrate
from statespace.models.density.spline import PoissonSpline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHUNK = 128
"""Frames filtered by one compiled call, so that no length of series compiles again."""

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class DensityTrack:
    """What :func:`track_density` found.

    Attributes:
        densities: the curves, with their bands, quantiles and modes.
        changes: a row for each frame: time, count, outside, statistic, limit and flagged.
        fit: of the variances to the start-up frames; ``None`` if they were given.
        startup: how many frames that was.
    """

    frames: Frames
    sizes: Sizes
    densities: Densities
    changes: pd.DataFrame
    params: Params
    fit: Fit | None
    startup: int

    @property
    def table(self) -> pd.DataFrame:
        """A row for each frame and grid point: time, x, density, lower and upper."""
        return density_table(self.frames.times, self.densities)

    @property
    def change_times(self) -> np.ndarray:
        """The time at which each run of flagged frames begins."""
        return onsets(self.changes)

    def summary(self) -> pd.DataFrame:
        """A row for each frame: time, the highest mode, the number of modes, and quantiles."""
        return shape_table(self.frames.times, self.densities)

    def log_score(self, times: ArrayLike, values: ArrayLike) -> np.ndarray:
        """The log density of held-out values, each in the frame of its time, in time order.

        Sizes that are normalised must be divided by their frames' means beforehand.
        """
        rows = gather(times, values)
        frame = np.searchsorted(self.frames.t, rows.t).clip(max=len(self.frames.t) - 1)
        if (strange := self.frames.t[frame] != rows.t).any():
            raise InputError(f"There is no frame at the time {rows.times[strange][0]}.")
        sizes = Sizes(self.sizes.areas and not self.sizes.normalize).of(rows.values)
        return self.densities.log_density(frame[rows.frame], sizes)

    def plot(self, label: str = "size") -> "Figure":
        """The heat map above the control chart."""
        from statespace.models.density.plots import plot_track

        return plot_track(self.frames.times, self.densities, self.changes, self.startup, label)


def track_density(
    times: ArrayLike,
    values: ArrayLike,
    *,
    range: tuple[float, float] | None = None,
    normalize: bool = False,
    areas: bool = False,
    bins: int = 21,
    splines: int = 20,
    walk: str = "smooth",
    startup: int | None = None,
    engine: Engine | None = None,
    params: Params | Fit | None = None,
    smooth: bool = False,
    false_alarm: float = 0.001,
    level: float = 0.95,
    seed: Seed = 0,
) -> DensityTrack:
    """Track the density of values over time. Rows with the same time are one frame.

    Args:
        normalize: divide each size by the mean of its frame.
        areas: the values are areas, and their circles' radii are tracked.
        startup: how many frames the variances and the control limit are learned from. By default a quarter of those
            that hold a value, but at least 20 and at most 300.
        engine: what learns the variances; by default ``ss.MAP``.
        params: variances to use instead, for each median time between start-up frames.
        smooth: give each density from all the frames, not from those up to its own.
        false_alarm: the chance that a frame is flagged while the shape behaves as it did in the start-up.
    """
    frames = bin_frames(times, values, bins=bins, range=range, normalize=normalize, areas=areas)
    startup, level = _startup_length(frames.counts, startup), require_level(level)
    calibrate([], false_alarm)
    model = PoissonSpline(bins, splines, walk, usual_interval(frames.t[:startup]))
    fit = None if params is not None else learn(model, frames.counts[:startup], frames.t[:startup], engine, seed)
    p = checked(model, frames.data, fit or params)
    filtered = replay(model, p, frames.counts, frames.t)
    chart = calibrate(filtered.readings[:startup], false_alarm)
    mean, cov = filtered.mean, filtered.cov
    if smooth:
        states = smooth_states(model, bucketed(frames.data, (256, 1280)), p)
        mean, cov = (np.asarray(x)[: len(frames.t)] for x in (states.mean, states.cov))
    changes = change_table(frames.times, frames.counts, frames.outside, filtered.readings, chart)
    densities = Densities(model, frames.bins, mean, cov, level)
    return DensityTrack(frames, Sizes(areas, normalize), densities, changes, p, fit, startup)


def learn(model: PoissonSpline, counts: np.ndarray, t: np.ndarray, engine: Engine | None, seed: Seed) -> Fit:
    """A plain ``Gibbs()`` stands for the paper's Algorithm 2."""
    data = as_data(counts, t)
    if isinstance(engine, Gibbs) and engine.settings() == Gibbs().settings():
        engine = model.gibbs()
    return fit_model(model, bucketed(data, (64, 320)) if engine is None else data, engine, seed)


class Replay(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    readings: list[Reading]
    monitor: Monitor


def replay(model: PoissonSpline, p: Params, counts: np.ndarray, t: np.ndarray) -> Replay:
    """Run the filter and the monitor over some frames."""
    mean, cov = filter_frames(model, p, counts, t)
    monitor = Monitor(model, p)
    return Replay(mean, cov, [monitor.update(*frame) for frame in zip(t, counts, mean, cov, strict=True)], monitor)


def filter_frames(model: PoissonSpline, p: Params, counts: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's filtered mean and covariance, without the innovations that ``ss.filter`` adds."""
    advance, gaps = compiled.bind(_advance, model, as_data(counts[:1], t[:1]), p), np.diff(t, prepend=t[0])
    belief, chunks = compiled.run(_init, model, as_data(counts[:1], t[:1]), p), []
    for first in np.arange(0, len(t), CHUNK):
        rows = np.zeros((CHUNK, 1 + model.bins))  # the rest are empty frames, in which no time passes
        rows[: len(t) - first] = np.c_[gaps[first : first + CHUNK], counts[first : first + CHUNK]]
        belief, kept = advance(belief, rows)
        chunks.append(kept)
    mean, cov, terms = (np.concatenate(parts)[: len(t)] for parts in zip(*chunks, strict=True))
    if not np.isfinite(terms).all():
        raise lost(t[np.argmin(np.isfinite(terms))])
    return mean, cov


def lost(t: float) -> InputError:
    return InputError(
        f"The filter broke down at t = {t:g}: check that the variances are positive, or use fewer splines."
    )


def _init(model: PoissonSpline, first: Data, p: Params) -> Any:
    return model.default_filter().init(System(model, first, p), jax.random.key(0))


def _advance(model: PoissonSpline, first: Data, p: Params, belief: Any, rows: Array) -> Any:
    def keep(belief: Any, innovation: Any) -> tuple[Array, ...]:
        return *belief, innovation.log_likelihood

    dt, counts = rows[:, 0], rows[:, 1:]
    steps = Step(dt.cumsum(), dt, jnp.arange(len(dt)), {"total": counts.sum(1)})
    return model.default_filter().advance(System(model, first, p), belief, (counts, steps), keep)[::2]


def _startup_length(counts: np.ndarray, wanted: int | None) -> int:
    """Empty frames teach nothing, and so are not counted."""
    filled = np.flatnonzero(counts.any(1))
    wanted = int(np.clip(len(filled) // 4, 20, 300)) if wanted is None else wanted
    require_count(wanted, "The number of start-up frames")
    return int(filled[:wanted][-1]) + 1


def density_table(times: np.ndarray, curves: Densities) -> pd.DataFrame:
    columns = {name: getattr(curves, name).ravel() for name in ("density", "lower", "upper")}
    return pd.DataFrame({"time": np.repeat(times, len(curves.x)), "x": np.tile(curves.x, len(times))} | columns)


def shape_table(times: np.ndarray, curves: Densities) -> pd.DataFrame:
    quantiles = dict(zip(QUANTILES, curves.quantiles(list(QUANTILES.values())).T, strict=True))
    return pd.DataFrame({"time": times, "mode": curves.mode, "modes": list(map(len, curves.modes()))} | quantiles)


def change_table(
    times: np.ndarray, counts: np.ndarray, outside: np.ndarray, readings: list[Reading], chart: Chart
) -> pd.DataFrame:
    statistic = chart.statistic(Reading(*np.swapaxes(readings, 0, 1)))
    columns = {"time": times, "count": counts.sum(1), "outside": outside, "statistic": statistic}
    return pd.DataFrame(columns | {"limit": chart.limit, "flagged": statistic > chart.limit})


def onsets(changes: pd.DataFrame) -> np.ndarray:
    judged = changes.dropna(subset="statistic")
    return judged["time"][judged["flagged"] & ~judged["flagged"].shift(fill_value=False)].to_numpy()
