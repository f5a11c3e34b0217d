"""Global least squares within bounds, for many replicates at once, through a function with no gradient.

The engines cannot do this, since a simulator may be any Python function; and SciPy would take one replicate at a time.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from statespace import InputError, Status
from statespace.models.emulator.responses import Response

CANDIDATES, STARTS, MOST_STEPS = 512, 8, 40
STEP = 1e-5


def least_squares(
    response: Response, x: np.ndarray, targets: np.ndarray, weights: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """For each replicate's targets and weights at the settings, the parameters of least weighted squares.

    All replicates try the same Sobol points. The first descends from its best eight, and the others from their best
    one and from the first's best point.
    """
    low, span = bounds[:, 0], np.ptp(bounds, axis=1)
    grid = qmc.Sobol(len(low), seed=0).random(CANDIDATES)
    losses = np.array(
        [_losses(response.for_all(x, low + span * point)[: len(targets)] - targets, weights) for point in grid]
    )
    if not np.isfinite(losses[:, 0]).any():
        raise InputError("The simulator gives no finite value anywhere within the bounds.")

    def descend(starts: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def errors(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return response.each(x, low + span * points, owners[rows]) - targets[owners[rows]]

        return _marquardt(errors, starts, weights[owners])

    ends, values = descend(grid[losses[:, 0].argsort()[:STARTS]], np.zeros(STARTS, int))
    best, others = ends[values.argmin()], np.arange(1, len(targets))
    if not len(others):
        return low + span * best[None]
    starts = np.vstack([grid[losses[:, 1:].argmin(0)], np.tile(best, (len(others), 1))])
    ends, values = descend(starts, np.tile(others, 2))
    found = np.where((values[: len(others)] < values[len(others) :])[:, None], ends[: len(others)], ends[len(others) :])
    return low + span * np.vstack([best, found])


def judge(
    response: Response, x: np.ndarray, target: np.ndarray, weights: np.ndarray, bounds: np.ndarray, found: np.ndarray
) -> Status:
    """Whether the first replicate's estimate is a minimum, and the only one near it. The arrays hold that one's row."""
    low, span = bounds[:, 0], np.ptp(bounds, axis=1)

    def errors(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return response.each(x, low + span * points, 0 * rows) - target

    point, row = (found - low) / span, np.zeros(1, int)
    residuals = errors(point, row)
    slopes = (_slopes(errors, point, row, residuals) * np.sqrt(weights))[0]
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    if np.linalg.eigvalsh(slopes @ slopes.T)[0] < (10 * STEP) ** 2:  # some mix of them changes nothing
        return Status.FLAT
    further, loss = _marquardt(errors, point, weights)
    stopped_short = loss < 0.99 * _losses(residuals, weights) and np.abs(further - point).max() > 100 * STEP
    return Status.NOT_CONVERGED if stopped_short else Status.OK


def _slopes(errors: Callable[..., np.ndarray], points: np.ndarray, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Row × parameter × setting, by differences toward the middle of the cube."""
    steps, size = np.where(points > 0.5, -STEP, STEP), points.shape[1]
    shifted = errors((points[:, None] + steps[:, None] * np.eye(size)).reshape(-1, size), rows.repeat(size))
    return np.nan_to_num(shifted.reshape(*points.shape, -1) - at[:, None], posinf=0, neginf=0) / steps[..., None]


def _losses(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.nan_to_num((weights * errors**2).sum(1), nan=np.inf, posinf=np.inf)


def _marquardt(
    errors: Callable[..., np.ndarray], points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg–Marquardt in the unit cube, on each row until it stops moving."""
    points, going, damping = points.copy(), np.arange(len(points)), np.full(len(points), 1e-3)
    residuals, identity = errors(points, going), np.eye(points.shape[1])
    for _ in range(MOST_STEPS):
        here, weight = points[going], weights[going]
        slopes = _slopes(errors, here, going, residuals[going])
        gradient = np.einsum("rps,rs->rp", slopes, weight * np.nan_to_num(residuals[going]))
        free = ~(((here <= 0) & (gradient > 0)) | ((here >= 1) & (gradient < 0)))
        slopes *= free[..., None]
        normal = (slopes * weight[:, None]) @ slopes.swapaxes(1, 2)
        size = normal.trace(axis1=1, axis2=2) * damping[going] + 1e-300
        tried = (
            here - np.linalg.solve(normal + size[:, None, None] * identity, (gradient * free)[..., None])[..., 0]
        ).clip(0, 1)
        new = errors(tried, going)
        better = _losses(new, weight) < _losses(residuals[going], weight)
        points[going[better]], residuals[going[better]] = tried[better], new[better]
        damping[going] = np.maximum(damping[going] * np.where(better, 0.1, 10), 1e-12)
        if not len(going := going[np.abs(tried - here).max(1) > STEP]):
            break
    return points, _losses(residuals, weights)
