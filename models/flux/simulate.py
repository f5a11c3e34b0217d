"""The simulation settings of §5.5 of Wong's thesis."""

import numpy as np
import pandas as pd

from statespace import Data, InputError, simulate
from statespace.models.flux.model import SourceCounts

SETTINGS = {
    1: ([1.0], [5e-17], 100),
    2: ([0.5, 3.0], [1e-17, 5e-17], 200),
    3: ([0.5, 1.5], [1e-17, 5e-17], 200),
    4: ([0.3, 1.0, 3.0], [1e-17, 8e-17, 1.8e-16], 500),
}
"""The slopes, the thresholds and the number of sources."""


def simulate_sources(
    setting: int = 2, sources: int | None = None, area: float = 1e19, background: float = 10.0, seed: int = 0
) -> pd.DataFrame:
    """Simulate a catalogue of sources whose fluxes follow a broken power law.

    Args:
        setting: a law from §5.5 of Wong's thesis, *On some Complex and Massive Data Problems*. 1 has one piece, of
            slope 1; 2 has the slopes 0.5 and 3; 3 has 0.5 and 1.5; and 4 has 0.3, 1 and 3.
        sources: how many; by default 100, 200, 200 or 500, by the setting.
        area: the effective area, in counts for each unit of flux. The faintest fluxes are 1e-17 to 5e-17.
        background: the expected count from the background.
        seed: of the random numbers.

    Returns:
        A data frame of ``counts``, ``area``, ``background`` and the true ``flux``.
    """
    if setting not in SETTINGS:
        raise InputError(f"The setting is 1, 2, 3 or 4, not {setting!r}.")
    slopes, thresholds, usual = SETTINGS[setting]
    model, design = SourceCounts(len(slopes)), Data(t=np.arange(sources or usual), area=area, background=background)
    data = simulate(model, model.params_of(slopes, thresholds), design, seed)
    return pd.DataFrame(
        {"counts": np.asarray(data.y, int), "area": area, "background": background, "flux": data.latent}
    )
