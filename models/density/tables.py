"""The tables that describe tracked densities."""

import numpy as np
import pandas as pd

from statespace.models.density.curves import Densities
from statespace.models.density.monitor import Chart, Reading

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


def density_table(times: np.ndarray, curves: Densities) -> pd.DataFrame:
    columns = {name: getattr(curves, name).ravel() for name in ("density", "lower", "upper")}
    return pd.DataFrame({"time": np.repeat(times, len(curves.x)), "x": np.tile(curves.x, len(times))} | columns)


def shape_table(times: np.ndarray, curves: Densities) -> pd.DataFrame:
    quantiles = dict(zip(QUANTILES, curves.quantiles(list(QUANTILES.values())).T, strict=True))
    return pd.DataFrame({"time": times, "mode": curves.mode, "modes": list(map(len, curves.modes()))} | quantiles)


def change_table(
    times: np.ndarray, counts: np.ndarray, outside: np.ndarray, readings: list[Reading], chart: Chart
) -> pd.DataFrame:
    statistic = chart.statistic(Reading(*np.swapaxes(readings, 0, 1)))
    columns = {"time": times, "count": counts.sum(1), "outside": outside, "statistic": statistic}
    return pd.DataFrame(columns | {"limit": chart.limit, "flagged": statistic > chart.limit})


def onsets(changes: pd.DataFrame) -> np.ndarray:
    judged = changes.dropna(subset="statistic")
    return judged["time"][judged["flagged"] & ~judged["flagged"].shift(fill_value=False)].to_numpy()
