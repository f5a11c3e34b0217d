"""How well ``statespace forecast`` would have done on the last third of a series."""

import math

import numpy as np
import pandas as pd

import statespace as ss
from statespace.extend import quiet_fit
from statespace.models.timeseries import Structural
from statespace.models.timeseries.outlook import least_rows

MOST_ORIGINS, DRAWS = 50, 399


def rolling_scores(
    model: Structural, data: ss.Data, known: int, steps: int, season: int, level: float, seed: int
) -> pd.DataFrame | None:
    """A row for each forecast that the seasonal naive one can be set beside: its scores, and both absolute errors.

    The origins lie in the last third of the ``known`` rows, and the parameters are fitted to the rows before them.
    """
    y, first = np.asarray(data.y), max(known - max(known // 3, 1), 2 * season)
    if first >= known or np.isfinite(y[:first]).sum() < least_rows(model):
        return None
    earlier = data.replace(y=np.where(np.arange(len(y)) < first, y, np.nan))
    fit, every = quiet_fit(model, earlier, ss.MaximumLikelihood(), seed), math.ceil((known - first) / MOST_ORIGINS)
    try:
        found = ss.backtest(model, data, fit, steps, None, seed, start=first, every=every, draws=DRAWS, level=level)
    except ss.InputError:  # the last third is empty
        return None
    rows = found.table.reset_index()
    origins = np.searchsorted(np.asarray(data.t), rows["origin"], "right")
    naive = y[origins - season + (rows["horizon"].to_numpy() - 1) % season]
    errors = {"error": (rows["mean"] - rows["y"]).abs(), "naive": (naive - rows["y"]).abs()}
    scores = rows[["horizon", "log_score", "crps"]].assign(coverage=rows["y"].between(rows["lower"], rows["upper"]))
    return scores.assign(**errors).dropna()
