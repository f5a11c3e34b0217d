"""Heavy-tailed noise, as a weight for each reading.

Student's t is a normal whose precision has a random weight. Each reading gets the posterior geometric mean of its
weight, judged against what all the other readings predict.
"""

from typing import Any

import jax
import numpy as np

from statespace import Data, Engine, Fit, fit
from statespace.extend import Params, Seed, quiet_fit, run_compiled
from statespace.models.trajectory.axes import Knots, leverage, smooth_axes
from statespace.models.trajectory.base import MotionModel

DEGREES_OF_FREEDOM = 4.0
DOUBTFUL = 0.05
"""A reading with less weight than this is flagged. Under normal noise that takes a miss of about ten times its sd."""


# A grid over a reading's weight, and over a factor on its prediction's variance, since real paths swerve more than
# a normal model allows.
_WEIGHTS, _SWERVES = (x.ravel() for x in np.meshgrid(np.exp(np.arange(-36.0, 2.5, 1.0)), [1.0, 4.0, 16.0, 64.0]))
_LOG_PRIOR = DEGREES_OF_FREEDOM / 2 * (np.log(_WEIGHTS) - _WEIGHTS) - 2 * np.log(_SWERVES)

WHAT = ("position", "velocity")


def weigh(miss: np.ndarray, variance: np.ndarray, noise: float, swerves: bool = True) -> np.ndarray:
    """The weight of each row's reading, from how far it is (row × axis) from a prediction of this variance."""
    seen = ~np.isnan(miss)
    squares, axes = np.nansum(miss**2, axis=1)[:, None], seen.sum(1)[:, None]
    variance = (np.where(seen, variance, 0.0).sum(1)[:, None] / np.maximum(axes, 1)).clip(1e-9 * noise, 1e30)
    spread = variance * _SWERVES
    total = spread + noise / _WEIGHTS
    log_chance = np.where(swerves | (_SWERVES == 1), _LOG_PRIOR, -np.inf) - (axes * np.log(total) + squares / total) / 2
    chance = np.exp(log_chance - log_chance.max(1, keepdims=True))
    return np.where(seen.any(1), np.exp(chance @ np.log(_WEIGHTS) / chance.sum(1)), 1.0)


def reweighted(model: MotionModel, data: Data, knots: Knots, p: Params, swerves: bool) -> Data:
    """The data with new weights, from a smooth under its present ones."""
    y, inputs = np.asarray(data.y).reshape(len(data), -1, model.dimensions), dict(data.inputs)
    for index, what in enumerate(WHAT[: y.shape[1]]):
        stated = np.asarray(inputs.get(f"stated_{what}_weight", np.ones(len(y))))
        noise, cov = p[f"{what}_sd"] ** 2, knots.cov[..., index, index]
        rest = (1 - cov * np.asarray(inputs[f"{what}_weight"])[:, None] / noise).clip(1e-12)
        scaled = np.stack([(y[:, index] - knots.mean[..., index]) * stated[:, None] ** 0.5, cov * stated[:, None]])
        parts = np.array_split(scaled / rest, 1 + len(y) // 50_000, 1)
        inputs[f"{what}_weight"] = stated * np.concatenate([weigh(part[0], part[1], noise, swerves) for part in parts])
    return data.replace(inputs=inputs)


def smoothed(model: MotionModel, data: Data, p: Params) -> tuple[Knots, np.ndarray]:
    """The smoothed states, and each position less its estimate without its row."""
    return jax.device_get(run_compiled(_smoothed, model, data, p))


def _smoothed(model: MotionModel, data: Data, p: Params) -> tuple[Knots, Any]:
    knots = smooth_axes(model, data, p)
    return knots, leverage(knots, data, p).left_out() + 0 * data.y[:, : model.dimensions]


def first_weights(stated: np.ndarray) -> dict[str, np.ndarray]:
    """The inputs before any reading is doubted, from the positions' relative precisions."""
    return {"position_weight": stated, "stated_position_weight": stated, "velocity_weight": np.ones(len(stated))}


def fit_weighted(
    model: MotionModel, data: Data, engine: Engine | None, seed: Seed, robust: bool | None
) -> tuple[Data, Fit]:
    """Fit the parameters, and if ``robust`` the weights too, each in turn. ``None`` is so if a position is doubtful."""
    even = data
    if robust is not False:
        quick = engine if engine is not None and engine.optimizes else None
        # Outliers inflate the first fit, and would then pass for swerves; so the first rounds allow for none.
        for swerves in [False] * 5 + [True]:
            p = quiet_fit(model, data, quick, seed).params
            for _ in range(3):
                data = reweighted(model, data, smoothed(model, data, p)[0], p, swerves)
    if robust is None and not doubtful(data)[:, 0].any():
        data = even
    return data, fit(model, data, engine, seed)


def doubtful(data: Data) -> np.ndarray:
    def weights(name: str) -> np.ndarray:
        return np.asarray(data.inputs.get(f"{name}_weight", np.ones(len(data))))

    return np.column_stack([weights(what) < DOUBTFUL * weights(f"stated_{what}") for what in WHAT])
