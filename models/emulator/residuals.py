"""Checking a surface by the errors with which its runs are predicted, each from those before it."""

from typing import Any

import numpy as np

from statespace import Checks
from statespace.extend import Params
from statespace.models.emulator.regression import Solved


def in_turn(solved: Solved, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outputs that are not NaN, their standardised errors, and the sds of their predictions.

    Unlike leave-one-out errors, these are independent. Of several columns of outputs it takes the first.
    """
    seen = ~np.isnan(np.asarray(y))
    chol, weights = np.asarray(solved.chol), np.asarray(solved.weights).reshape(len(seen), -1)[:, 0]
    return np.asarray(y)[seen], (weights @ chol)[seen], np.diagonal(chol)[seen]


def as_checks(columns: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]], fitted: int) -> Checks:
    """From each column's outputs, errors and sds. The shorter ones are filled with NaN."""
    table = np.full((3, max(len(y) for y, _, _ in columns.values()), len(columns)), np.nan)
    for place, parts in enumerate(columns.values()):
        table[:, : len(parts[0]), place] = parts
    y, errors, sd = table
    return Checks(errors, y, y - errors * sd, sd, names=tuple(columns), sequential=False, ordered=False, fitted=fitted)


def fitted_count(solved: Solved, params: Params) -> int:
    """The trend's coefficients, and the hyperparameters that are not zero."""
    return len(solved.trend) + sum(int(np.count_nonzero(x)) for x in params.values())
