"""Values at times, gathered into frames and counted in bins."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from statespace import Data, InputError
from statespace.extend import as_array, as_times, require_count
from statespace.io.source import counted


class Rows(NamedTuple):
    """Rows in time order, with the frame that each belongs to.

    Attributes:
        times: each frame's time as it was given, which may be a date.
        t: the same as a number; dates count in seconds.
    """

    times: np.ndarray
    t: np.ndarray
    frame: np.ndarray
    values: np.ndarray
    notes: list[str]

    def by_frame(self) -> list[np.ndarray]:
        return np.split(self.values, np.searchsorted(self.frame, np.arange(1, len(self.t))))


def gather(times: ArrayLike, values: ArrayLike) -> Rows:
    """Group rows by time. A row with no time is left out; one with no value marks a frame, which may be empty."""
    given, t, x = np.asarray(times), np.asarray(as_times(times)), as_array(values, "The values", float)
    if t.ndim != 1 or x.shape[:1] != t.shape:
        raise InputError(f"There must be one time for each value, but their shapes are {t.shape} and {x.shape}.")
    timed = np.isfinite(t)
    usable = timed & np.isfinite(x).all(tuple(range(1, x.ndim)))
    if not usable.any():
        raise InputError("No row has both a time and a value, so there is nothing to track.")
    notes = [
        f"Left out {counted(int(rows.sum()), 'row')} with no {what}."
        for rows, what in ((~timed, "time"), (timed & ~usable, "finite value"))
        if rows.any()
    ]
    moments, first = np.unique(t[timed], return_index=True)
    order = np.flatnonzero(usable)[np.argsort(t[usable], kind="stable")]
    return Rows(given[timed][first], moments, np.searchsorted(moments, t[order]), x[order], notes)


@dataclass(frozen=True)
class Sizes:
    """How a value becomes the size that is tracked.

    Attributes:
        areas: the values are areas, and the size is the radius of a circle of that area.
        normalize: each size is divided by the mean of its frame.
    """

    areas: bool = False
    normalize: bool = False

    def of(self, values: np.ndarray, frame: np.ndarray | None = None) -> np.ndarray:
        if values.ndim != 1:
            raise InputError(f"A density is tracked in one column of values, but they have shape {values.shape}.")
        if (self.areas or self.normalize) and (values < 0).any():
            what = "An area" if self.areas else "A size that is divided by its frame's mean"
            raise InputError(f"{what} cannot be negative, but one is {values.min():g}.")
        sizes = np.sqrt(values / np.pi) if self.areas else values
        if not self.normalize:
            return sizes
        frame = np.zeros(len(sizes), int) if frame is None else frame
        means = np.bincount(frame, sizes)[frame] / np.bincount(frame)[frame]
        return np.divide(sizes, means, out=np.ones_like(sizes), where=means > 0)


@dataclass(frozen=True)
class Bins:
    """Even bins from ``low`` to ``high``, both included."""

    low: float
    high: float
    count: int = 21

    def __post_init__(self) -> None:
        require_count(self.count, "The number of bins", 2)
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"The range must go from a lower to a higher number, not {self.low:g} to {self.high:g}.")

    @classmethod
    def covering(cls, sizes: np.ndarray, count: int, margin: float = 0.05) -> "Bins":
        """Bins over the sizes, with a margin. Far outliers are left outside, and sizes that are positive stay so."""
        near, far = np.quantile(sizes, [0.025, 0.975], method="nearest")
        reach = 2 * (far - near) or np.inf
        kept = sizes[(near - reach <= sizes) & (sizes <= far + reach)]
        low, high = kept.min(), kept.max()
        if high - low <= 1e-12 * abs(high):
            raise InputError(f"All the sizes are {low:g}, so they set no range: give one, as with --range A B.")
        pad = margin * (high - low)
        return cls(float(max(low - pad, 0.0) if low >= 0 else low - pad), float(high + pad), count)

    def position(self, sizes: np.ndarray) -> np.ndarray:
        """From 0 to 1 along the range."""
        return (sizes - self.low) / (self.high - self.low)

    def histograms(self, sizes: np.ndarray, frame: np.ndarray, frames: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts (frame × bin), and each frame's count of sizes outside the range."""
        inside = (self.low <= sizes) & (sizes <= self.high)
        index = np.minimum((self.position(sizes[inside]) * self.count).astype(int), self.count - 1)
        counts = np.bincount(frame[inside] * self.count + index, minlength=frames * self.count)
        return counts.reshape(frames, self.count), np.bincount(frame[~inside], minlength=frames)


class Frames(NamedTuple):
    """A histogram for each time. ``bin_frames`` returns one, and its ``data`` is what a ``PoissonSpline`` is fitted to.

    Attributes:
        times: each frame's time as it was given.
        t: the same as a number; dates count in seconds.
        counts: frame × bin.
        outside: each frame's count of sizes outside the range.
        bins: the range, from ``low`` to ``high``, and the ``count`` of bins.
        notes: what was left out.
    """

    times: np.ndarray
    t: np.ndarray
    counts: np.ndarray
    outside: np.ndarray
    bins: Bins
    notes: list[str]

    @property
    def data(self) -> Data:
        return as_data(self.counts, self.t)


def as_data(counts: np.ndarray, t: np.ndarray) -> Data:
    return Data(counts.astype(float), t, total=counts.sum(1).astype(float))


def usual_interval(t: np.ndarray) -> float:
    return float(np.median(np.diff(t))) if len(t) > 1 else 1.0


def as_range(range: Any) -> tuple[float, float]:
    ends = as_array(range, "The range", float)
    if ends.shape != (2,):
        raise InputError(f"The range must be two numbers, but is {range!r}.")
    return float(ends[0]), float(ends[1])


def bin_frames(
    t: ArrayLike,
    values: ArrayLike,
    *,
    bins: int = 21,
    range: tuple[float, float] | None = None,
    normalize: bool = False,
    areas: bool = False,
) -> Frames:
    """Count values in a histogram for each distinct time, to fit a ``PoissonSpline`` by an engine of your choice.

    Args:
        t: each value's time, as a number or a date. Values with the same time are one frame.
        values: the sizes, or any other scalar. NaN is left out.
        range: the least and the greatest size to cover; by default all but far outliers.
        normalize: divide each size by the mean of its frame, to follow the shape apart from the growth.
        areas: the values are areas, and the sizes are the radii of circles of those areas.
        bins: the number of even bins in a frame's histogram.

    Returns:
        ``Frames``, whose ``data`` goes to ``ss.fit``.

    Examples:
        >>> from statespace.models.density import bin_frames
        >>> bin_frames([0, 0, 0, 1], [0.2, 0.4, 1.5, 1.8], bins=2, range=(0, 2)).counts.tolist()
        [[2, 1], [0, 1]]
    """
    rows = gather(t, values)
    sizes = Sizes(areas, normalize).of(rows.values, rows.frame)
    edges = Bins.covering(sizes, bins) if range is None else Bins(*as_range(range), bins)
    counts, outside = edges.histograms(sizes, rows.frame, len(rows.t))
    if not counts.any():
        raise InputError(
            f"No size lies in the range {edges.low:g} to {edges.high:g}: they run from {sizes.min():g} to "
            f"{sizes.max():g}."
        )
    return Frames(rows.times, rows.t, counts, outside, edges, rows.notes + outside_note(outside.sum(), edges))


def outside_note(count: int, bins: Bins) -> list[str]:
    return [f"Left out {counted(int(count), 'value')} outside the range {bins.low:g} to {bins.high:g}."] * bool(count)
