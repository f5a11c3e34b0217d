"""The gradient and the Hessian by finite differences, with the objective compiled at one place only."""

from typing import Any

import numpy as np

from statespace.inference.optimize.objective import Curvature, Objective, decompose

FEW_PARAMETERS = 8
"""Up to this many, differences cost less than compiling derivatives does."""

SPACING = 0.01
"""Of the stencil, in standard errors; in a logarithm or a logit it is at most this outright."""

EDGE = 1e-4
"""Added to the curvature in a logarithm or a logit, where at the edge of a support there is only rounding."""


def curvature(
    objective: Objective, position: Any, spacing: Any, ceiling: Any, scale: Any, bounded: np.ndarray
) -> tuple[Curvature, Any]:
    """The curvature, and the spacing that it calls for. Above the ceiling its value is NaN, after one evaluation."""
    xp, size = objective.driver.xp, len(position)
    eye, pairs = np.eye(size), np.triu_indices(size, 1)
    offsets = np.vstack([np.zeros(size), eye, -eye, eye[pairs[0]] + eye[pairs[1]]])
    corners = np.zeros((size, size), int)
    corners[pairs] = corners[pairs[::-1]] = 1 + 2 * size + np.arange(len(pairs[0]))

    values = objective.values_if_below(position + spacing * offsets, ceiling + 1e-13 * xp.abs(ceiling))
    rises, value = values - values[0], xp.where(xp.isfinite(values).all(), values[0], xp.nan)
    above, below = rises[1 : 1 + size], rises[1 + size : 1 + 2 * size]
    hessian = xp.where(eye > 0, above + below, rises[corners] - above - above[:, None]) / (spacing * spacing[:, None])
    at = decompose(xp, position, value, (above - below) / (2 * spacing), hessian + EDGE * eye * bounded, scale)
    least = 1 / xp.where(bounded, 1, scale) ** 2
    return at, SPACING / xp.sqrt(xp.maximum(xp.abs(xp.diagonal(hessian)), least))
