"""From values at times to densities, bands and flagged changes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace import Engine, Fit, InputError
from statespace import smooth as smooth_states
from statespace.extend import Params, Seed, bucketed, checked, require_count, require_level
from statespace.models.density.curves import Densities
from statespace.models.density.filtering import filter_frames, learn
from statespace.models.density.frames import Frames, Sizes, bin_frames, gather, usual_interval
from statespace.models.density.monitor import Monitor, fit_chart, require_false_alarm
from statespace.models.density.spline import PoissonSpline
from statespace.models.density.tables import change_table, density_table, onsets, shape_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class DensityTrack:
    """A density for each frame, and a control chart of changes in its shape. ``track_density`` returns one.

    Attributes:
        frames: the histograms that were fitted.
        sizes: how values became sizes: whether they were ``areas``, and whether to ``normalize``.
        densities: the curves, with their bands, quantiles and modes.
        changes: the control chart, with a row for each frame: time, count, outside, statistic, limit and flagged.
        params: the variances of the random walk.
        fit: their fit to the start-up frames; ``None`` if they were given.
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
        """Describe each frame's shape.

        Returns:
            A row for each frame: its time, the highest mode, the number of modes, and quantiles.
        """
        return shape_table(self.frames.times, self.densities)

    def log_score(self, t: ArrayLike, values: ArrayLike) -> np.ndarray:
        """Score held-out values by their log density, each in the frame of its time.

        Args:
            t: each value's time, which must be that of a frame.
            values: the values. Sizes that are normalised must be divided by their frames' means beforehand.

        Returns:
            The log densities, in time order.
        """
        rows = gather(t, values)
        frame = np.searchsorted(self.frames.t, rows.t).clip(max=len(self.frames.t) - 1)
        if (strange := self.frames.t[frame] != rows.t).any():
            raise InputError(f"There is no frame at the time {rows.times[strange][0]}.")
        sizes = Sizes(self.sizes.areas and not self.sizes.normalize).of(rows.values)
        return self.densities.log_density(frame[rows.frame], sizes)

    def plot(self, label: str = "size") -> "Figure":
        """Draw the densities as a heat map, above the control chart.

        Args:
            label: of the axis of sizes.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.density.plots import plot_track

        return plot_track(self.frames.times, self.densities, self.changes, self.startup, label)


def track_density(
    t: ArrayLike,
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
    """Estimate a density that changes over time, and flag the times at which its shape changes.

    Use it when each time has too few values for an estimate of its own, as with particles' sizes in the frames of a
    film. The ``PoissonSpline`` model pools neighbouring frames. How fast the shape usually moves is learned from the
    first frames, the start-up. This is what ``statespace density`` runs.

    Args:
        t: each value's time, as a number or a date. Values with the same time are one frame.
        values: the sizes, or any other scalar. NaN is left out.
        range: the least and the greatest size to cover; by default all but far outliers.
        normalize: divide each size by the mean of its frame, to follow the shape apart from the growth.
        areas: the values are areas, and the sizes are the radii of circles of those areas.
        bins: the number of even bins in a frame's histogram.
        splines: the number of cubic B-splines in the log density. Raise this and ``bins`` for a narrow peak.
        walk: ``"smooth"``, under which the density changes by smooth curves; or ``"plain"``, under which each spline's
            coefficient moves on its own.
        startup: how many frames the variances and the control limit are learned from. By default a quarter of those
            that hold a value, but at least 20 and at most 300.
        params: variances to use in place of learned ones, for each median time between start-up frames.
        smooth: give each density from all the frames, not from those up to its own.
        engine: what learns the variances; by default ``ss.MAP``.
        false_alarm: the chance that a frame is flagged while the shape behaves as it did in the start-up.
        level: the probability of the pointwise bands.
        seed: of the engine's random numbers.

    Returns:
        A ``DensityTrack``, with ``densities``, ``change_times``, ``summary()`` and ``plot()``.
    """
    frames = bin_frames(t, values, bins=bins, range=range, normalize=normalize, areas=areas)
    startup, level = _startup_length(frames.counts, startup), require_level(level)
    require_false_alarm(false_alarm)
    model = PoissonSpline(bins, splines, walk, usual_interval(frames.t[:startup]))
    fit = None if params is not None else learn(model, frames.counts[:startup], frames.t[:startup], engine, seed)
    p = checked(model, frames.data, fit or params)
    (mean, cov), monitor = filter_frames(model, p, frames.counts, frames.t), Monitor(model, p)
    readings = [monitor.update(*frame) for frame in zip(frames.t, frames.counts, mean, cov, strict=True)]
    chart = fit_chart(readings[:startup], false_alarm)
    if smooth:
        states = smooth_states(model, bucketed(frames.data, (256, 1280)), p)
        mean, cov = (np.asarray(x)[: len(frames.t)] for x in (states.mean, states.cov))
    changes = change_table(frames.times, frames.counts, frames.outside, readings, chart)
    densities = Densities(model, frames.bins, mean, cov, level)
    return DensityTrack(frames, Sizes(areas, normalize), densities, changes, p, fit, startup)


def _startup_length(counts: np.ndarray, wanted: int | None) -> int:
    """Empty frames teach nothing, and so are not counted."""
    filled = np.flatnonzero(counts.any(1))
    wanted = int(np.clip(len(filled) // 4, 20, 300)) if wanted is None else wanted
    require_count(wanted, "The number of start-up frames")
    return int(filled[:wanted][-1]) + 1
