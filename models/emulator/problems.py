"""The test problems of §3.7 and §4.5 of Wong's thesis."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from statespace.models.emulator.improvement import latin_hypercube

BRANIN_MINIMUM = 5 / (4 * np.pi)
BRANIN_MINIMIZERS = (np.array([[-np.pi, 12.275], [np.pi, 2.275], [3 * np.pi, 2.475]]) + np.array([5, 0])) / 15
TRUE_PARAMETERS = {"theta1": 0.2, "theta2": 0.3}


def branin(x: Any, tilt: float = 0.0) -> Any:
    """Branin's test function for optimisers, on the unit cube. Its least value, about 0.398, lies at three places.

    Args:
        x: a point, or rows of points. Only the first two inputs matter.
        tilt: this multiple of the first input is added, so that one minimum is lowest.

    Returns:
        The value at each point.

    Examples:
        >>> from statespace.models.emulator import branin
        >>> round(float(branin([0.5428, 0.1517])), 3)
        0.398
    """
    a, b = 15 * np.asarray(x)[..., 0] - 5, 15 * np.asarray(x)[..., 1]
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10 + tilt * (a + 5) / 15


def branin_minimizers(tilt: float = 0.0) -> np.ndarray:
    """A row for each global minimiser: three, or under a positive tilt one."""
    if not tilt:
        return BRANIN_MINIMIZERS
    return optimize.minimize(branin, BRANIN_MINIMIZERS[0], args=(tilt,), bounds=[(0, 1)] * 2, tol=1e-12).x[None]


def wave_discrepancy(x: Any) -> Any:
    """What reality adds to the simulator of §4.5."""
    return np.cos(2 * np.pi * x - np.pi)


def wave(x: Any, theta1: Any, theta2: Any) -> Any:
    """The simulator η of §4.5."""
    return 7 * np.sin(2 * np.pi * theta1 - np.pi) ** 2 + 2 * (2 * np.pi * theta2 - np.pi) ** 2 * np.sin(
        2 * np.pi * x - np.pi
    )


def simulate_calibration(field: int = 50, runs: int = 300, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate field data and a simulator's runs for ``calibrate``. The true parameters are 0.2 and 0.3.

    This is the example of §4.5 of Wong's thesis, *On some Complex and Massive Data Problems*.

    Args:
        field: the number of measurements.
        runs: the number of the simulator's runs, which are noisy too.
        seed: of the random numbers.

    Returns:
        Two data frames: the field's, of ``x`` and ``y``; and the runs', of ``x``, ``theta1``, ``theta2`` and ``y``.
    """
    random = np.random.default_rng(seed)
    x = latin_hypercube(field, 1, random)[:, 0]
    measured = wave(x, **TRUE_PARAMETERS) + wave_discrepancy(x) + random.normal(0, 0.741, field)
    design = pd.DataFrame(latin_hypercube(runs, 3, random) * [1, 0.25, 0.5], columns=["x", *TRUE_PARAMETERS])
    return pd.DataFrame({"x": x, "y": measured}), design.assign(y=wave(**design) + random.normal(0, 0.906, runs))
