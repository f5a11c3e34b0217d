"""Checking a surface by the errors with which its runs are predicted, each from those before it."""

import numpy as np

from statespace import Checks
from statespace.models.emulator.surface import Surface, robust_cholesky


def in_turn(surface: Surface, extra_cov: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each run's standardised error, and its prediction's sd. Unlike leave-one-out errors, these are independent.

    Of several columns of outputs it takes the first. ``extra_cov`` is added to the covariance of the runs.
    """
    seen = ~np.isnan(np.asarray(surface.y))
    chol, weights = np.asarray(surface.solved.chol), np.asarray(surface.solved.weights).reshape(len(seen), -1)[:, 0]
    errors = weights @ chol
    if extra_cov is None:
        return errors[seen], np.diagonal(chol)[seen]
    own = chol[np.ix_(seen, seen)]
    wider = robust_cholesky(own @ own.T + extra_cov, surface.jitter)
    return np.linalg.solve(wider, own @ errors[seen]), np.diagonal(wider)


def as_checks(columns: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]], fitted: int) -> Checks:
    """From each column's outputs, errors and sds. The shorter ones are filled with NaN."""
    table = np.full((3, max(len(y) for y, _, _ in columns.values()), len(columns)), np.nan)
    for place, parts in enumerate(columns.values()):
        table[:, : len(parts[0]), place] = parts
    y, errors, sd = table
    return Checks(errors, y, y - errors * sd, sd, names=tuple(columns), sequential=False, ordered=False, fitted=fitted)


def outputs(surface: Surface) -> np.ndarray:
    """Those of the real runs, without the padding."""
    y = np.asarray(surface.y)
    return y[~np.isnan(y)]


def fitted_count(surface: Surface) -> int:
    """The trend's coefficients, and the hyperparameters that are not zero."""
    return len(surface.solved.trend) + sum(int(np.count_nonzero(x)) for x in surface.params.values())
