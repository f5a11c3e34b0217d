"""Tests that residuals are independent and standard normal. Each gives its statistic and its p-value.

Residuals come as a list of series, which are pooled, and in which NaN is missing.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

Series = list[np.ndarray]


class Result(NamedTuple):
    """``p_value`` is the textbook's. Where its tail is too light in a short series, ``corrected`` allows for that."""

    statistic: float
    p_value: float
    corrected: float = 0.0


def autocorrelations(series: Series, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At the lags from 1 up, and how many pairs each rests on. No pair spans two series."""
    joined = np.concatenate([part for x in series for part in (x, np.full(lags, np.nan))])
    seen = ~np.isnan(joined)
    centered = np.where(seen, joined - joined[seen].mean(), 0.0)
    products = np.array([centered[lag:] @ centered[:-lag] for lag in range(1, lags + 1)])
    pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in range(1, lags + 1)])
    return products / (centered @ centered), pairs


def ljung_box(series: Series, lags: int) -> Result:
    """Of correlation, up to a lag. One at which there is no pair is left out.

    The statistic's variance is about 1 + (2 lags - 5) / count times the χ²'s. The correction scales the χ² by twice
    that excess, which simulation shows to hold the tail to within a factor of two down to 1 in 2,000.
    """
    (correlations, pairs), count = autocorrelations(series, lags), len(_pooled(series))
    statistic = count * (count + 2) * (correlations**2 / np.maximum(pairs, 1)).sum()
    freedom = np.count_nonzero(pairs) or np.nan
    scale = 1 + 2 * np.maximum(2 * freedom - 5, 0) / count
    return Result(statistic, special.chdtrc(freedom, statistic), special.chdtrc(freedom / scale, statistic / scale))


def variance_break(series: Series) -> Result:
    """Harvey's H: the sum of squares in the last third over that in the first. It is two-sided."""
    kept = [(own := x[~np.isnan(x)], round(len(own) / 3)) for x in series]
    first = np.concatenate([x[:third] for x, third in kept])
    last = np.concatenate([x[len(x) - third :] for x, third in kept])
    statistic = (last @ last) / (first @ first)
    tails = (tail(len(last), len(first), statistic) for tail in (special.fdtr, special.fdtrc))
    return Result(statistic, 2 * min(tails))


def jarque_bera(series: Series) -> Result:
    """Of normality, by the skewness and the kurtosis. The correction tests each by its own distribution."""
    from scipy import stats

    values = _pooled(series)
    scores = (values - values.mean()) / values.std()
    statistic = len(values) * (np.mean(scores**3) ** 2 + (np.mean(scores**4) - 3) ** 2 / 4) / 6
    with warnings.catch_warnings(action="ignore"):  # of few values, or equal ones
        apart = stats.skewtest(values).pvalue, stats.kurtosistest(values).pvalue
    return Result(statistic, special.chdtrc(2, statistic), 2 * np.fmin(*apart))


def zero_mean(series: Series) -> Result:
    """The statistic is the mean."""
    values = _pooled(series)
    return Result(values.mean(), 2 * special.ndtr(-abs(values.sum()) / len(values) ** 0.5))


def unit_variance(series: Series, fitted: int) -> Result:
    """The statistic is the mean square. Each of the ``fitted`` parameters may have taken up a degree of freedom."""
    values = _pooled(series)
    squares, count = values @ values, len(values)
    tails = special.chdtrc(count, squares), special.chdtr(max(count - fitted, 1), squares)
    return Result(squares / count, min(2 * min(tails), 1.0))


def holm(p_values: np.ndarray, size: float) -> np.ndarray:
    """Which tests reject, if the chance that any does so wrongly is to be at most ``size``."""
    order, count = np.argsort(p_values), np.count_nonzero(~np.isnan(p_values))
    rejected = np.zeros(len(p_values), bool)
    rejected[order] = np.logical_and.accumulate(p_values[order] * (count - np.arange(len(order))) < size)
    return rejected


def _pooled(series: Series) -> np.ndarray:
    values = np.concatenate(series)
    return values[~np.isnan(values)]
