"""What each input does to a surface's mean, for inputs that are uniform over their ranges."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from statespace import InputError

GRID, AVERAGED, POINTS = 32, 128, 2048


def input_names(names: Any, count: int) -> list[str]:
    names = [f"x{index}" for index in range(count)] if names is None else [str(name) for name in names]
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} inputs.")
    return names


def main_effects(surface: Any) -> tuple[np.ndarray, np.ndarray]:
    """Input × grid: values of each input, and the mean over all the others there."""
    others = _spread(surface, AVERAGED)
    grid = (
        np.asarray(surface.scales.low) + np.asarray(surface.scales.span) * (np.arange(GRID)[:, None] + 0.5) / GRID
    ).T
    held = np.eye(len(grid), dtype=bool)[:, None, None]
    points = np.where(held, grid[:, :, None, None], others)
    return grid, surface.mean(points.reshape(-1, len(grid))).reshape(len(grid), GRID, -1).mean(-1)


def variance_shares(surface: Any, names: Any = None) -> pd.Series:
    """A spline's terms, pairs included; for other emulators the main effects, and what is left as ``interactions``."""
    points = _spread(surface, POINTS)
    names, total = input_names(names, points.shape[1]), max(surface.mean(points).var(), 1e-300)
    if surface.model.defines("terms"):
        terms = surface.model.terms(len(names))
        variances = {" × ".join(names[j] for j in term): _term(surface, i, points) for i, term in enumerate(terms)}
        total = max(sum(variances.values()), 1e-300)
    else:
        variances = dict(zip(names, main_effects(surface)[1].var(1), strict=True))
        variances |= {"interactions": max(total - sum(variances.values()), 0.0)} if len(names) > 1 else {}
    return (pd.Series(variances, name="share") / total).rename_axis("term")


def _term(surface: Any, index: int, points: np.ndarray) -> float:
    """The variance of one term of a spline, with its linear part."""
    sds, trend = np.asarray(surface.params["term_sd"]), np.asarray(surface.solved.trend)
    if not sds[index] and len(trend) == 1:
        return 0.0
    params = surface.params | {"term_sd": sds * (np.arange(len(sds)) == index)}
    solved = surface.solved._replace(trend=trend * (np.arange(len(trend)) == index + 1))
    return float(dataclasses.replace(surface, params=params, solved=solved).mean(points).var())


def _spread(surface: Any, count: int) -> np.ndarray:
    low, span = np.asarray(surface.scales.low), np.asarray(surface.scales.span)
    varies = np.ptp(np.asarray(surface.x), axis=0) > 0
    return low + span * np.where(varies, qmc.Sobol(len(low), seed=0).random(count), 0.5)
