"""Recognising the faint end of a catalogue that misses sources, and finding where it becomes whole."""

import numpy as np
from scipy import stats

from statespace import InputError
from statespace.models.flux.rounding import detect_rounding

FEWEST = 25
RISING = 3.0
"""In standard errors."""

NEAR, FAR = np.log(1.6), np.log(8.0)
"""The slope just above a trial limit, up to the first of these, is compared with that on to the second."""

SHALLOWER = 0.1
"""The p-value below which the first counts as shallower."""


def turns_over(fluxes: np.ndarray) -> bool:
    """Whether sources grow more numerous in log flux through the faintest tenth. Under a power law they grow fewer."""
    u = _logs(fluxes)
    count = max(FEWEST, len(u) // 10)
    if 2 * count > len(u) or u[count] == u[0]:
        return False
    places = (u[1:count] - u[0]) / (u[count] - u[0])
    return bool((places.mean() - 0.5) * np.sqrt(12 * len(places)) > RISING)


def completeness_limit(fluxes: np.ndarray) -> float:
    """Estimate the flux above which a catalogue is complete, from where its counts stop steepening.

    A catalogue that misses faint sources turns over at its faint end, where a fit would gain false pieces. Leave out
    the sources below the result, and pass it to ``select_pieces`` as ``limit``. A true break within a factor of eight
    of the turnover cannot be told from it, and is cut off with it.

    Args:
        fluxes: positive, in any unit.

    Returns:
        The limit, to two digits; or the least flux of all, if the counts do not turn over.
    """
    if not turns_over(fluxes):
        return float(np.min(fluxes))
    u, ordered = _logs(fluxes), np.sort(fluxes)
    peak = np.argmax(np.searchsorted(u, u + NEAR / 2) - np.searchsorted(u, u - NEAR / 2))
    for limit in np.arange(u[peak], u[-FEWEST], NEAR / 4):
        if not any(_steepens(u - limit - shift) for shift in (0, NEAR / 2)):
            return float(f"{ordered[np.searchsorted(u, limit)]:.2g}")
    raise InputError("The counts steepen up to the brightest sources, so --limit auto finds no limit: give one.")


def _steepens(excess: np.ndarray) -> bool:
    """Given their total, the number of sources in the nearer stretch is binomial, by the exposures of the two."""
    excess = excess[excess >= 0]
    near, both = np.minimum(excess, NEAR).sum(), np.minimum(excess, FAR).sum()
    return bool(both > 0 and stats.binom.cdf((excess < NEAR).sum(), (excess < FAR).sum(), near / both) < SHALLOWER)


def _logs(fluxes: np.ndarray) -> np.ndarray:
    """In order. Those that rounding has tied are spread evenly over their cell."""
    y = np.sort(np.asarray(fluxes, float))
    if (rounding := detect_rounding(y)) is None:
        return np.log(y)
    (lower, upper), first, last = np.log(rounding.cells(y, np)), np.searchsorted(y, y), np.searchsorted(y, y, "right")
    return lower + (upper - lower) * (np.arange(len(y)) - first + 0.5) / (last - first)
