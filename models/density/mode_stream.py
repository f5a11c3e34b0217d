"""Following the mode of a drifting cloud of points, a frame at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from statespace import InputError
from statespace.extend import Params, PathLike, as_array, bind_compiled, listing, next_time, run_compiled
from statespace.io.source import counted
from statespace.models.density import kernel, peaks, windows
from statespace.models.density.kde import GIVEN, KernelEstimator
from statespace.models.density.kernel import Past

SEARCHES = {"mean-shift": peaks.by_mean_shift, "grid": peaks.by_grid}
CHOICES = ("one-step", "cross-validation")

SCORED = 16
"""The most points of one frame that score the candidate windows."""

MEMORY = 300
"""The number of scored points over which a candidate's past scores fade."""

BETWEEN_VALIDATIONS = 16
"""Cross-validation chooses again after this many points."""


class Mode(NamedTuple):
    """The mode at one time, the velocity of the cloud, and the window that was used, with its number of points."""

    t: float
    mode: np.ndarray
    velocity: np.ndarray
    window: float
    points: int


class TimeKDE(KernelEstimator):
    """A kernel density estimate over a moving window of time, as a model of points in any dimension.

    Each point is drawn from the estimate made of the points before its time, so the likelihood is the one-step-ahead
    score. The parameters are the ``window`` (λ), in the units of ``t``, and a ``bandwidth`` that multiplies the normal
    reference rule's. ``ss.fit`` estimates a fixed pair of them, and ``track_modes`` follows the mode.

    Attributes:
        drift: move the window's points to the present along a fitted velocity, so that the estimate does not lag.
            Without it, this is the plain time-dynamic kernel estimate.
        time_kernel: how a point's weight falls with its age u, as a share of the window: ``"biweight"``,
            ``"epanechnikov"``, ``"uniform"`` or ``"linear"`` (4 − 6u). By default the first with ``drift``, and the
            last without.
        capacity: the most points in a window.
        dimensions: of simulated points, if the design has no ``y``.
    """

    def online(self, params: Params | None) -> "ModeStream":
        return ModeStream(self, **params or {})


class ModeStream:
    """The on-line form of ``track_modes``: give it points as they come, and it answers in constant memory.

    ``ss.online(TimeKDE())`` makes one.

    Args:
        model: the estimate's settings; by default ``TimeKDE()``.
        window: how far back to look, in units of ``t``; or how to choose that at each time: ``"one-step"``, by the
            score of each candidate's predictions so far, or ``"cross-validation"``, by least squares.
        bandwidth: a multiple of the normal reference rule's bandwidth.
        search: how the mode is found: by ``"mean-shift"``, or on a ``"grid"``, in up to five dimensions.
    """

    def __init__(
        self,
        model: TimeKDE | None = None,
        window: float | str = "one-step",
        bandwidth: float = 1.0,
        search: str = "mean-shift",
    ) -> None:
        self.model, self.search = model or TimeKDE(), search
        self.window = window if isinstance(window, str) else float(window)
        self.bandwidth = float(bandwidth)
        if self.window not in CHOICES and (isinstance(self.window, str) or not 0 < self.window < math.inf):
            raise InputError(f"The window is a positive length of time, {listing(CHOICES, 'or')}, not {window!r}.")
        if not 0 < self.bandwidth < math.inf:
            raise InputError(f"The bandwidth must be a positive number, but is {bandwidth!r}.")
        if search not in SEARCHES:
            raise InputError(f"The search is {listing(SEARCHES, 'or')}, not {search!r}.")
        self.count, self.t = 0, -1.0
        self._state: dict[str, np.ndarray] = {}
        choice = self.window if isinstance(self.window, str) else None
        self._step = bind_compiled(_step, self.model, choice, search)

    def update(self, y: ArrayLike, t: Any = None) -> Mode:
        """Take in the points of one time. More may follow at the same time. A frame that is refused changes nothing.

        Args:
            y: one point, or several as rows.
            t: their time; by default one after the last.

        Returns:
            The time ``t``, the ``mode``, the cloud's ``velocity``, and the ``window`` that was used, with its number of
                ``points``.
        """
        time, new = next_time(t, self.t, self.count == 0), self._as_points(y)
        state = self._state or self._empty(len(new))
        capacity, arrived = self.model.capacity, new.shape[1]
        if arrived > capacity:
            new = new[:, np.random.default_rng(self.count).choice(arrived, capacity, replace=False)]
        points, times = np.hstack([state["points"], new]), np.append(state["times"], np.full(new.shape[1], time))
        origin = np.median(new, axis=1)
        scored = np.linspace(0, new.shape[1] - 1, min(SCORED, new.shape[1])).round().astype(int)
        frame = _Frame(
            Past(state["points"] - origin[:, None], self.t - state["times"]),
            Past(points[:, -capacity:] - origin[:, None], time - times[-capacity:]),
            np.resize(new.T[scored] - origin, (SCORED, len(new))),
            np.array([time - self.t, len(scored) * (self.count >= GIVEN and time > self.t), self.count, arrived]),
        )
        given = np.array([self.bandwidth, 0.0 if isinstance(self.window, str) else self.window])
        packed = np.asarray(self._step(frame, state["scores"], state["mode"] - origin, given))
        mode, velocity, (window, used), scores = np.split(packed, np.cumsum([len(new), len(new), 2]))
        self._state = {"points": points[:, -capacity:], "times": times[-capacity:], "scores": scores}
        self._state |= {"mode": mode + origin, "window": window}
        self.count, self.t = self.count + arrived, time
        return Mode(time, mode + origin, velocity, window if window > 1e-300 else 0.0, int(used))

    def density(self, x: ArrayLike) -> np.ndarray:
        """Evaluate the present estimate.

        Args:
            x: points, a row each.

        Returns:
            The density at each. Under the linear time kernel it can be negative.
        """
        if not self._state:
            raise InputError("The stream has no points yet: call update first.")
        origin = self._state["mode"][:, None]
        past = Past(self._state["points"] - origin, self.t - self._state["times"])
        settings = np.array([self._state["window"], self.bandwidth])
        return np.asarray(run_compiled(_density, self.model, past, settings, (self._as_points(x) - origin).T))

    def save(self, path: PathLike) -> None:
        """Write the stream's state, from which ``ss.resume`` carries on.

        Args:
            path: of the netCDF file.
        """
        from statespace.extend import files

        params = {"window": self.window, "bandwidth": self.bandwidth, "search": self.search}
        record = {"model": self.model.model_name, "params": params, "count": self.count, "t": self.t}
        files.write(path, "stream", record | {"settings": self.model.settings()}, {"state": self._state})

    def restore(self, record: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> None:
        if record["settings"] != self.model.settings():
            raise InputError(f"The stream was saved from a TimeKDE with {record['settings']}: pass the same.")
        self.count, self.t, self._state = record["count"], record["t"], groups.get("state", {})

    def _as_points(self, y: ArrayLike) -> np.ndarray:
        points = as_array(y, "The points", float)
        size = len(self._state["mode"]) if self._state else np.atleast_1d(points).shape[-1]
        if points.ndim > 2 or points.size == 0 or (points.shape[-1:] != (size,) and (size > 1 or points.ndim == 2)):
            raise InputError(f"Give points as rows of {counted(size, 'coordinate')}, not in the shape {points.shape}.")
        if not np.isfinite(points).all():
            raise InputError("A point has a missing or infinite coordinate: leave it out.")
        return points.reshape(-1, size).T

    def _empty(self, size: int) -> dict[str, np.ndarray]:
        if self.search == "grid" and size > peaks.MOST_GRID_DIMENSIONS:
            raise InputError(f"A grid in {size} dimensions is too large: search by mean-shift.")
        capacity = self.model.capacity
        state = {"points": np.zeros((size, capacity)), "times": np.full(capacity, -np.inf), "mode": np.zeros(size)}
        return state | {"scores": np.zeros(len(windows.sizes(capacity)))}


class _Frame(NamedTuple):
    """The points before and after a frame came, and some of its own.

    ``numbers`` holds the time since the frame before, how many points to score, and how many came before and now.
    """

    before: Past
    after: Past
    scored: Any
    numbers: Any


def _step(
    model: TimeKDE, choice: str | None, search: str, frame: _Frame, scores: Array, last: Array, given: Array
) -> Array:
    (ahead, scored, earlier, arrived), (bandwidth, window) = frame.numbers, given
    sizes = windows.sizes(model.capacity)

    def one_step(estimate: kernel.Snapshot) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + estimate.log_predictive(frame.scored[i], ahead)

        return lax.fori_loop(0, scored.astype(int), add, 0.0)

    if choice == "one-step":
        new = _each_window(model, frame.before, bandwidth, one_step)
        scores = jnp.where(scored > 0, scores * jnp.exp(-scored / MEMORY) + new - new.max(), scores)
    elif choice == "cross-validation":
        due = (earlier + arrived) // BETWEEN_VALIDATIONS > earlier // BETWEEN_VALIDATIONS
        validated = functools.partial(_each_window, model, frame.after, bandwidth, windows.cross_validation)
        scores = lax.cond(due, validated, lambda: scores)
    if choice is not None:
        window = windows.holding(frame.after, jnp.asarray(sizes[::-1])[jnp.argmax(scores[::-1])])
    estimate = model.estimate(frame.after, frame.after.roughness(), window, bandwidth)
    mode = estimate.locate(SEARCHES[search](estimate, estimate.whiten(last + estimate.velocity * ahead)))
    return jnp.concatenate([mode, estimate.velocity, jnp.array([window, (estimate.weights != 0).sum()]), scores])


def _each_window(model: TimeKDE, past: Past, bandwidth: Array, score: Callable[[kernel.Snapshot], Array]) -> Array:
    roughness = past.roughness()
    newest = jax.tree.map(lambda x: x[..., -(model.capacity // 5) :], past)

    def one(size: Array) -> Array:
        window = windows.holding(past, size)
        branches = (
            lambda part=part: score(model.estimate(part, roughness, window, bandwidth)) for part in (newest, past)
        )
        return lax.cond(newest.ages[0] > window, *branches)  # most windows are short, and need not pay for the rest

    return lax.map(one, windows.sizes(model.capacity))


def _density(model: TimeKDE, past: Past, settings: Array, x: Array) -> Array:
    return lax.map(model.estimate(past, past.roughness(), *settings).density, x)
