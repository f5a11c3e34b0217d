"""From points at times to the path of their mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace import Checks, Fit, InputError
from statespace.io.source import counted
from statespace.models.density.frames import Rows, gather
from statespace.models.density.mode_residuals import check_modes
from statespace.models.density.mode_stream import ModeStream, TimeKDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CAPACITY = 16_384


@dataclass(frozen=True, eq=False, repr=False)
class ModeTrack:
    """The path of a moving mode, with a row for each distinct time. ``track_modes`` returns one.

    Attributes:
        rows: the points that were used, in time order, with the frame of each.
        names: those of the coordinates.
        times: the distinct times, as they were given.
        mode: time × coordinate.
        velocity: the cloud's, likewise, for each unit of time. It is zero without ``drift``.
        window: the length of each time's window.
        points: the number of points in it.
        stream: the tracker after the last time, to ask for its density or to feed further.
        notes: what was left out or cut short.
    """

    rows: Rows
    names: list[str]
    times: np.ndarray
    mode: np.ndarray
    velocity: np.ndarray
    window: np.ndarray
    points: np.ndarray
    stream: ModeStream
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """The time, and then the mode's coordinates."""
        table = pd.DataFrame(self.mode, columns=self.names)
        table.insert(0, "time", self.times, allow_duplicates=True)
        return table

    @property
    def fit(self) -> Fit:
        """The window and the bandwidth in force at the last time. They were chosen, and so have no errors."""
        stream = self.stream
        params = {"window": self.window[-1], "bandwidth": stream.bandwidth}
        engine = stream.window if isinstance(stream.window, str) else "given"
        facts = stream.model.settings()
        return Fit.of_values(params, "TimeKDE", engine, rows=len(self.rows.frame), **facts, search=stream.search)

    def check(self) -> Checks:
        """Check the estimate by the normal scores of up to 200 points' PITs, each from the times before its own.

        The linear time kernel gives no distribution, and so no residuals.

        Returns:
            ``ss.Checks``, with a column for each coordinate.
        """
        return check_modes(self.rows, self.names, self.stream, self.window)

    def plot(self) -> "Figure":
        """Draw the path over the points, coloured by time, and each coordinate against time.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.density.plots import plot_modes

        return plot_modes(self)


def track_modes(
    t: ArrayLike,
    points: ArrayLike,
    *,
    window: float | str = "one-step",
    drift: bool = True,
    time_kernel: str | None = None,
    capacity: int | None = None,
    bandwidth: float = 1.0,
    search: str = "mean-shift",
    progress: Callable[[int, int], None] | None = None,
) -> ModeTrack:
    """Follow the mode of a drifting cloud of points, by a kernel density estimate over a moving window of time.

    Each time's mode rests on the points up to that time alone. Unlike a moving mean, it is not pulled by outliers, skew
    or a smaller cluster. This is what ``statespace modes`` runs.

    Args:
        t: each point's time, as a number or a date. Dates count in seconds.
        points: a row each, in any dimension; a data frame gives its columns' names.
        window: how far back to look, in units of ``t``; or how to choose that at each time: ``"one-step"``, by the
            score of each candidate's predictions so far, or ``"cross-validation"``, by least squares.
        bandwidth: a multiple of the normal reference rule's bandwidth.
        search: how the mode is found: by ``"mean-shift"``, or on a ``"grid"``, in up to five dimensions.
        drift: move the window's points to the present along a fitted velocity, so that the estimate does not lag.
            Without it, this is the plain time-dynamic kernel estimate.
        time_kernel: how a point's weight falls with its age u, as a share of the window: ``"biweight"``,
            ``"epanechnikov"``, ``"uniform"`` or ``"linear"`` (4 − 6u). By default the first with ``drift``, and the
            last without.
        capacity: the most points in a window; by default room for eight frames as large as the first, but 1,024 to
            16,384.
        progress: called now and then with the number of times done, and the number of all.

    Returns:
        A ``ModeTrack``, with ``table`` and ``plot()``.
    """
    rows = gather(t, points)
    if rows.values.ndim > 2:
        raise InputError(f"The points must be rows of coordinates, but have shape {rows.values.shape}.")
    rows = rows._replace(values=rows.values.reshape(len(rows.frame), -1))
    frames = rows.by_frame()
    filled = np.unique(rows.frame)
    capacity = capacity_for(len(frames[filled[0]])) if capacity is None else capacity
    stream = ModeStream(TimeKDE(drift, time_kernel, capacity), window, bandwidth, search)
    found = []
    for done, index in enumerate(filled):
        if progress and done % 100 == 0:
            progress(done, len(filled))
        found.append(stream.update(frames[index], rows.t[index]))
    notes = list(rows.notes)
    if crowded := sum(len(frame) > capacity for frame in frames):
        notes.append(
            f"At {counted(crowded, 'time')}, {capacity:,} of the points were picked at random; see --capacity."
        )
    if not isinstance(window, str) and any(mode.points == capacity for mode in found):
        notes.append(f"The window was cut short at the newest {capacity:,} points; see --capacity.")
    size = rows.values.shape[1]
    names = [str(name) for name in getattr(points, "columns", ["x"] if size == 1 else [f"x{i}" for i in range(size)])]
    _, mode, velocity, windows, counts = map(np.array, zip(*found, strict=True))
    return ModeTrack(rows, names, rows.times[filled], mode, velocity, windows, counts, stream, notes)


def capacity_for(first_frame: int) -> int:
    """It rests on the first frame alone, so that later rows never change an earlier mode."""
    return int(np.clip(2 ** np.ceil(np.log2(8 * first_frame)), 1024, MOST_CAPACITY))
