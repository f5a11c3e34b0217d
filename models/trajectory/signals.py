"""The test signals of Donoho and Johnstone (1994), as the velocities of §2.4 of the thesis."""

import numpy as np
import pandas as pd

from statespace import InputError
from statespace.extend import listing, require_count

_PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
_STEPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
_HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000

SIGNALS = {
    "blocks": lambda t: (1 + np.sign(t[:, None] - _PLACES)) / 2 @ _STEPS,
    "bumps": lambda t: (1 + np.abs(t[:, None] - _PLACES) / _WIDTHS) ** -4 @ _HEIGHTS,
    "heavisine": lambda t: 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
    "doppler": lambda t: np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
}


def simulate_signal(signal: str, points: int = 1024, snr: float = 7.0, seed: int = 0) -> pd.DataFrame:
    """Simulate noisy positions and velocities, where the velocity is a test signal of Donoho and Johnstone (1994).

    The velocity is scaled to a standard deviation of 1, and the position is its integral.

    Args:
        signal: ``"blocks"``, ``"bumps"``, ``"heavisine"`` or ``"doppler"``.
        points: the number of even times, which run up to 1.
        snr: the ratio of each signal's standard deviation to its noise's.
        seed: of the random numbers.

    Returns:
        A data frame of ``time``, ``position``, ``velocity``, ``true_position`` and ``true_velocity``.
    """
    if signal not in SIGNALS:
        raise InputError(f"The signal is {listing(SIGNALS, 'or')}, not {signal!r}.")
    require_count(points, "The number of points", 4)
    t = np.arange(1, points + 1) / points
    velocity = SIGNALS[signal](t)
    velocity /= velocity.std()
    truth = {"position": np.r_[0, np.cumsum(velocity[1:] + velocity[:-1]) / 2 / points], "velocity": velocity}
    rng = np.random.default_rng(seed)
    noisy = {name: x + rng.normal(0, x.std() / snr, points) for name, x in truth.items()}
    return pd.DataFrame({"time": t} | noisy | {f"true_{name}": x for name, x in truth.items()})
