"""Simulated data with known answers."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from statespace import InputError
from statespace.extend import listing, require_count

PATHS: dict[str, Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "line": lambda t: (10 * t, 10 * t),
    "parabola": lambda t: (10 * t, (10 * t - 2.5) ** 2),
    "sine": lambda t: (10 * t, np.sin(10 * t)),
    "ellipse": lambda t: (3 * np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)),
}


def simulate_growth(
    frames: int = 1149, change: int | None = 600, particles: tuple[int, int] = (15, 40), seed: int = 0
) -> pd.DataFrame:
    """Simulate the radii of growing particles, filmed at 15 frames a second, whose distribution changes shape.

    Before the change, small particles coexist with merged ones, and there are two modes. From it on there is one, which
    slowly narrows. The mean radius grows throughout, so normalise the sizes to see the shape alone.

    Args:
        frames: how many frames there are.
        change: the first frame with one mode; ``None`` for no change.
        particles: the least and the most in a frame.
        seed: of the random numbers.

    Returns:
        A data frame with a row for each particle in each frame: ``frame``, ``time`` in seconds, and ``radius``.
    """
    require_count(frames, "The number of frames")
    rng = np.random.default_rng(seed)
    frame = np.repeat(np.arange(frames), rng.integers(particles[0], particles[1] + 1, frames))
    since = frame - (frames if change is None else change)
    merged = rng.random(len(frame)) < 0.4
    center = np.where(since >= 0, 1.0, np.where(merged, 1.36, 0.76))
    spread = np.where(since >= 0, 0.15 + 0.1 * np.exp(-since.clip(0) / 300), np.where(merged, 0.17, 0.14))
    shape = (center / spread) ** 2
    radius = np.cbrt(1 + frame / 150) * rng.gamma(shape, center / shape)
    return pd.DataFrame({"frame": frame, "time": frame / 15, "radius": radius})


def simulate_path(path: str = "ellipse", points: int = 1500, start: float = 0.0, seed: int = 0) -> pd.DataFrame:
    """Simulate points in the plane that are normal round a moving mode, one at each time, for ``track_modes``.

    Args:
        path: the mode's: ``"line"``, ``"parabola"``, ``"sine"`` or ``"ellipse"``.
        points: the number of even times.
        start: the first time, above −0.29. The last is 1. The benchmark of the ellipse starts at −0.25.
        seed: of the random numbers.

    Returns:
        A data frame of ``time``, ``x`` and ``y``, and the truth: ``mode_x`` and ``mode_y``.
    """
    if path not in PATHS:
        raise InputError(f"The path is {listing(PATHS, 'or')}, not {path!r}.")
    require_count(points, "The number of points")
    if not -0.29 < start < 1:
        raise InputError(f"The start must lie between −0.29 and 1, where the covariance is valid, but is {start!r}.")
    t = np.linspace(start, 1, points)
    half = np.full(points, 0.5)
    cov = np.array([[1 + t, half], [half, (1 + t) / (2 if path == "ellipse" else 1)]]).transpose(2, 0, 1) / 10
    noise = (np.linalg.cholesky(cov) @ np.random.default_rng(seed).normal(size=(points, 2, 1)))[..., 0]
    x, y = PATHS[path](t)
    return pd.DataFrame({"time": t, "x": x + noise[:, 0], "y": y + noise[:, 1], "mode_x": x, "mode_y": y})
