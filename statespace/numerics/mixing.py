"""R-hat and effective sample size, as defined by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

These are in NumPy because they run once, after sampling, and would take longer to compile than most chains take
to run. Draws have the shape ``(..., chain, draw)``.
"""

import numpy as np
from scipy import fft, special


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised split R-hat, and the bulk ESS. Both are NaN where all the draws are equal."""
    halves = _halves(draws)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, ess = np.fmax(_r_hat(bulk), _r_hat(tails)), _ess(bulk)
    varies = np.ptp(draws, axis=(-2, -1)) > 0
    return np.where(varies, r_hat, np.nan), np.where(varies, ess, np.nan)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and the 95% quantile. One that is also the largest draw has none."""
    quantiles = np.quantile(draws, [0.05, 0.95], axis=(-2, -1), keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(*(_ess(_halves(1.0 * (draws <= quantile))) for quantile in quantiles))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    size = chains.shape[-2] * chains.shape[-1]
    ranks = np.empty(chains.shape).reshape(-1, size)
    for row, values in zip(ranks, chains.reshape(-1, size), strict=True):
        _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
        row[:] = (np.cumsum(ties) - (ties - 1) / 2)[place]
    return special.ndtri((ranks - 3 / 8) / (size + 1 / 4)).reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and over all."""
    within, length = chains.var(-1, ddof=1).mean(-1), chains.shape[-1]
    return within, within * (length - 1) / length + chains.mean(-1).var(-1, ddof=1)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    within, overall = _variances(chains)
    return np.sqrt(overall / within)


def _ess(chains: np.ndarray) -> np.ndarray:
    count, length = chains.shape[-2:]
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(chains - chains.mean(-1, keepdims=True), padded)) ** 2
    autocovariance = fft.irfft(power.mean(-2), padded)[..., : length // 2 * 2] / length
    within, overall = _variances(chains)
    correlation = 1 - (within[..., None] - autocovariance) / overall[..., None]
    correlation[..., 0] = 1
    # Geyer's rule: sum the correlations in pairs, for as long as these stay positive, and let none rise.
    pairs = np.maximum(np.minimum.accumulate(correlation[..., ::2] + correlation[..., 1::2], axis=-1), 0)
    return count * length / np.maximum(2 * pairs.sum(-1) - 1, 1 / np.log10(count * length))
