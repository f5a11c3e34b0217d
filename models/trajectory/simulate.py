"""A simulated GPS log."""

import numpy as np
import pandas as pd

from statespace import Data, simulate
from statespace.extend import Params, require_count
from statespace.models.trajectory.ou import IntegratedOU
from statespace.models.trajectory.projection import Plane

TRACTOR = {"friction": 0.05, "acceleration_sd": 0.5, "wander_sd": 1.0, "position_sd": 3.0, "velocity_sd": 0.6}
"""Parameters of ``IntegratedOU``, in metres and seconds, for a slow vehicle and an ordinary receiver."""


def simulate_gps(
    fixes: int = 200,
    params: Params | None = None,
    seed: int = 0,
    *,
    interval: float = 2.0,
    lat: float = -45.9,
    lon: float = 170.3,
) -> pd.DataFrame:
    """Simulate a GPS receiver's log of ``IntegratedOU`` motion, with about a fifth of its fixes skipped.

    Args:
        fixes: the number of rows.
        params: parameters of ``IntegratedOU``, in metres and seconds, in place of those of a slow vehicle and an
            ordinary receiver.
        seed: of the random numbers.
        interval: the seconds between fixes where none is skipped.
        lat: the latitude of the start, in degrees.
        lon: its longitude.

    Returns:
        A data frame of ``time``, ``lat``, ``lon``, ``speed`` (m/s) and ``bearing`` (degrees), and then the truth:
            ``true_lat`` and ``true_lon``.
    """
    require_count(fixes, "The number of fixes")
    seconds = interval * np.cumsum(np.random.default_rng(seed).geometric(0.8, fixes))
    data = simulate(IntegratedOU(), TRACTOR | (params or {}), Data(t=seconds), seed)
    y, truth, plane = np.asarray(data.y), np.asarray(data.latent), Plane(np.array([lat]), np.array([lon]))
    positions = y[:, :2] - truth[0, :2]
    columns = (
        *plane.degrees(positions),
        *plane.speeds_and_bearings(positions, y[:, 2:]),
        *plane.degrees(truth[:, :2] - truth[0, :2]),
    )
    table = pd.DataFrame(np.column_stack(columns), columns=["lat", "lon", "speed", "bearing", "true_lat", "true_lon"])
    table.insert(0, "time", pd.Timestamp("2024-03-01 09:00") + pd.to_timedelta(seconds, "s"))
    return table
