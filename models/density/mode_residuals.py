"""Checking a moving kernel estimate by the PIT of points that it has not yet seen."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy import special

from statespace import Checks
from statespace.extend import run_compiled
from statespace.models.density.frames import Rows
from statespace.models.density.kde import GIVEN, KernelEstimator
from statespace.models.density.kernel import BACKGROUND, Past
from statespace.models.density.mode_stream import ModeStream

SAMPLE = 200
"""A kernel estimate is a little too wide by design, which many more points than this would always show."""


def check_modes(rows: Rows, names: list[str], stream: ModeStream, windows: np.ndarray) -> Checks:
    """Of points spread evenly over the rows, each under the estimate that was in force before its time."""
    model = stream.model
    if model.kernel == "linear":
        return Checks(None, notes=("The linear time kernel has negative weights, so its estimate has no residuals.",))
    # A frame may come sorted by a coordinate, and then any part of it would be no fair sample.
    points = rows.values[np.lexsort((np.random.default_rng(0).random(len(rows.frame)), rows.frame))]
    t, earlier = rows.t[rows.frame], np.searchsorted(rows.frame, rows.frame)
    usable = np.flatnonzero(earlier >= GIVEN)
    if not len(usable):
        return Checks(None, notes=("There are too few times to check the estimate by.",))
    chosen = usable[np.linspace(0, len(usable) - 1, min(len(usable), SAMPLE)).astype(int)]
    in_force = windows[np.searchsorted(np.unique(rows.frame), rows.frame[chosen]) - 1].clip(1e-300)

    def pit(row: int, window: float) -> Array:
        last = earlier[row] - 1
        kept = np.arange(last + 1 - model.capacity, last + 1)
        ages = np.where(kept >= 0, t[last] - t[kept.clip(0)], np.inf)
        past = Past((points[kept.clip(0)] - points[last]).T, ages)
        settings = np.array([window, stream.bandwidth, t[row] - t[last]])
        return run_compiled(_pit, model, past, points[row] - points[last], settings)

    shares = np.array([pit(row, window) for row, window in zip(chosen, in_force, strict=True)])
    return Checks(special.ndtri(shares.clip(1e-15, 1 - 1e-15)), names=tuple(names))


def _pit(model: KernelEstimator, past: Past, x: Array, settings: Array) -> Array:
    """Each coordinate's marginal distribution function, under ``Snapshot.log_predictive``."""
    window, bandwidth, ahead = settings
    estimate = model.estimate(past, past.roughness(), window, bandwidth)
    z = estimate.whiten(x - estimate.velocity * ahead)
    to_marginal = estimate.root / jnp.linalg.norm(estimate.root, axis=1, keepdims=True)
    near = ndtr(to_marginal @ (z[:, None] - estimate.points)) @ estimate.weights
    far = 0.5 + jnp.arctan(to_marginal @ z / 2) / jnp.pi
    return (1 - BACKGROUND) * near + BACKGROUND * far
