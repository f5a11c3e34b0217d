"""A track's standardised errors one step ahead, by which its model is checked."""

from typing import NamedTuple

import numpy as np

from statespace import Data, check
from statespace.extend import Params, bucketed
from statespace.models.trajectory import outliers
from statespace.models.trajectory.base import MotionModel
from statespace.models.trajectory.spline_fit import LENGTHS

NAMES = ("east", "north", "east velocity", "north velocity")
MOST_TRACKS, MOST_ROWS = 20, 4096
"""No more of a log is checked, nor of each of its tracks. That many rows show any misfit that matters."""


class Fitted(NamedTuple):
    """A model of one track, with its rows and its estimate."""

    model: MotionModel
    data: Data
    params: Params


def innovations(source: Fitted | np.ndarray) -> np.ndarray:
    """Row × ``NAMES``, with NaN for a reading that is missing or was set aside. An on-line run gives its own."""
    if not isinstance(source, Fitted):
        return source[:MOST_ROWS]
    model, whole, params = source
    inputs = {name: np.asarray(x)[:MOST_ROWS] for name, x in whole.inputs.items()}
    rows = Data(np.asarray(whole.y)[:MOST_ROWS], np.asarray(whole.t)[:MOST_ROWS], **inputs)
    doubtful = outliers.doubtful(rows).repeat(2, axis=1)[:, : rows.y.shape[1]]
    sound = bucketed(rows.replace(y=np.where(doubtful, np.nan, rows.y)), LENGTHS)
    found = check(model, sound, params, replicates=0).residuals
    residuals = np.full((len(rows), len(NAMES)), np.nan)
    if found is not None:
        residuals[:, : found.shape[1]] = found[: len(rows)]
    # Nothing is predicted across a break.
    return np.where(inputs.get("jump", np.zeros(len(rows)))[:, None] > 0, np.nan, residuals)
