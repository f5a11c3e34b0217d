"""A simulated series with known parts."""

import numpy as np
import pandas as pd

from statespace.extend import require_count


def simulate_sales(months: int = 120, ahead: int = 12, seed: int = 0) -> pd.DataFrame:
    """Simulate monthly sales with a trend, a yearly season and an effect of price.

    Args:
        months: how many months have sales.
        ahead: how many further months have a price alone, to forecast from.
        seed: of the random numbers.

    Returns:
        A data frame of ``month``, ``price`` and ``sales``, which is NaN in the months ahead.
    """
    require_count(months, "The number of months")
    require_count(ahead, "The number of months ahead", 0)
    rng, rows = np.random.default_rng(seed), months + ahead
    trend = 500 + np.cumsum(2 + np.cumsum(rng.normal(0, 0.15, rows)) + rng.normal(0, 4, rows))
    angle = 2 * np.pi * np.arange(rows) / 12
    price = np.round(20 - 4 * (rng.random(rows) < 0.2) + rng.normal(0, 0.3, rows), 2)
    sales = trend + 45 * np.cos(angle) + 20 * np.sin(2 * angle) - 12 * (price - 20) + rng.normal(0, 10, rows)
    table = {"month": pd.date_range("2015-01-01", periods=rows, freq="MS"), "price": price}
    return pd.DataFrame(table | {"sales": np.where(np.arange(rows) < months, sales.round(1), np.nan)})
