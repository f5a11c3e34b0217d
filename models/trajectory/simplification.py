"""Keeping fewer points of a path (appendix C of the thesis), and measuring what that loses."""

import numpy as np
from numpy.typing import ArrayLike

from statespace import Data, InputError
from statespace.extend import as_array


def simplify(
    t: ArrayLike,
    positions: ArrayLike,
    velocities: ArrayLike | None = None,
    states: ArrayLike | None = None,
    *,
    tolerance: float = 2.0,
    turn: float = 30.0,
    spacing: float = 3.0,
    shortest: int = 3,
) -> np.ndarray:
    """Thin a smoothed path by dead reckoning: keep the points at which it turns, jumps or changes state.

    The rules are those of appendix C of Cao's thesis, *Inference and Characterization of Planar Trajectories*. The ends
    always stay, and of rows with one time only the first can.

    Args:
        t: each row's time, in order.
        positions: a vector, or row × axis, with none missing.
        velocities: in the same shape; by default, from the positions.
        states: each row's operating state. The first row of each stretch in one state is kept (rule 4).
        tolerance: a point is kept if the last one kept, going on at its velocity, misses the next by more than this
            distance (rule 1).
        turn: or if its heading differs from its neighbours' by this many degrees in all (rule 3).
        spacing: or if the step to it is this many times the mean of its stretch (rule 2; 1 in the thesis).
        shortest: a stretch of fewer rows joins the one before.

    Returns:
        The indices of the points to keep.
    """
    times, x = _checked(t, positions, tolerance)
    rows = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
    if len(rows) < 3:
        return rows
    for name, given, shape in (("velocities", velocities, np.shape(positions)), ("states", states, times.shape)):
        if given is not None and np.shape(given) != shape:
            raise InputError(f"The {name} have shape {np.shape(given)}, but need {shape}.")
    v = (
        np.full(x.shape, np.nan)
        if velocities is None
        else as_array(velocities, "The velocities", float).reshape(x.shape)
    )
    times, x = times[rows], x[rows]
    v = np.where(np.isnan(v[rows]), np.gradient(x, times, axis=0), v[rows])
    stretch = _stretches(np.zeros(len(rows)) if states is None else np.asarray(states)[rows], shortest)
    steps = np.r_[0.0, np.linalg.norm(np.diff(x, axis=0), axis=1)]
    usual = (np.bincount(stretch, steps) / np.bincount(stretch))[stretch]
    speed = np.linalg.norm(v, axis=1)
    headings = v / np.where(speed > 0, speed, 1.0)[:, None]
    turns = np.degrees(np.arccos((headings[1:] * headings[:-1]).sum(1).clip(-1, 1)))
    moving = steps > tolerance / 2  # at a stop, headings and steps are noise
    keep = moving & ((steps > spacing * usual) | (np.r_[0, turns] + np.r_[turns, 0] > turn))
    keep |= np.diff(stretch, prepend=-1) > 0
    last, keep[-1] = 0, True
    for i in range(1, len(rows) - 1):
        miss = x[last] + v[last] * (times[i + 1] - times[last]) - x[i + 1]
        keep[i] |= miss @ miss > tolerance**2
        last = i if keep[i] else last
    return rows[keep]


def douglas_peucker(positions: ArrayLike, tolerance: float, t: ArrayLike | None = None) -> np.ndarray:
    """Thin a path by the Douglas–Peucker algorithm, so that no point is far from the line through those kept.

    Args:
        positions: a vector, or row × axis, with none missing.
        tolerance: the greatest distance allowed, in the positions' units.
        t: each row's time, in order. With it, a point's distance is from where the thinned path is at that time.

    Returns:
        The indices of the points to keep.

    Examples:
        >>> from statespace.models.trajectory import douglas_peucker
        >>> douglas_peucker([[0, 0], [1, 0.1], [2, 0], [2, 2]], tolerance=0.5).tolist()
        [0, 2, 3]
    """
    times, x = _checked(t, positions, tolerance)
    keep, spans = np.zeros(len(x), bool), [(0, len(x) - 1)]
    keep[[0, -1]] = True
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        chord, offsets = x[last] - x[first], x[first + 1 : last] - x[first]
        if t is None:
            along = (offsets @ chord / (chord @ chord or 1.0)).clip(0, 1)
        else:
            along = (times[first + 1 : last] - times[first]) / (times[last] - times[first] or 1.0)
        distances = np.linalg.norm(offsets - along[:, None] * chord, axis=1)
        if distances.max() > tolerance:
            worst = first + 1 + int(distances.argmax())
            keep[worst] = True
            spans += [(first, worst), (worst, last)]
    return np.flatnonzero(keep)


def synchronized_distance(t: ArrayLike, positions: ArrayLike, kept: ArrayLike) -> np.ndarray:
    """Measure what thinning a path loses, by the synchronised Euclidean distance.

    Args:
        t: each row's time, in order.
        positions: a vector, or row × axis, with none missing.
        kept: the indices that ``simplify`` or ``douglas_peucker`` gave.

    Returns:
        Each point's distance from where the thinned path is at its time.
    """
    times, x = _checked(t, positions, 0.0)
    rows = np.asarray(kept)
    return np.linalg.norm(x - np.column_stack([np.interp(times, times[rows], axis[rows]) for axis in x.T]), axis=1)


def _checked(t: ArrayLike | None, positions: ArrayLike, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    data = Data(positions, t)
    times, x = np.asarray(data.t), np.asarray(data.y)
    if not x.size or np.isnan(x).any() or (np.diff(times) < 0).any():
        raise InputError("A path to simplify needs rows in time order, with no position missing: smooth it first.")
    if not 0 <= tolerance < np.inf:
        raise InputError(f"The tolerance must be a distance, but is {tolerance!r}.")
    return times, x.reshape(len(x), -1)


def _stretches(states: np.ndarray, shortest: int) -> np.ndarray:
    """The number of each row's stretch."""
    starts = np.flatnonzero(np.r_[True, states[1:] != states[:-1]])
    lasting = starts[(np.diff(starts, append=len(states)) >= shortest) | (starts == 0)]
    changes = lasting[1:][states[lasting[1:]] != states[lasting[:-1]]]
    return np.searchsorted(changes, np.arange(len(states)), "right")
