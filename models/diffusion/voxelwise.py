"""Many voxels' fibers, and the noise."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from statespace import InputError
from statespace.extend import as_array, run_compiled
from statespace.models.diffusion.batches import over_voxels
from statespace.models.diffusion.gradients import Gradients, choose_shells
from statespace.models.diffusion.tensor import fit_tensors
from statespace.models.diffusion.voxel import MOST_FIBERS, Shell, Voxel, fit_voxel
from statespace.numerics.axes import unit

MIN_FA = 0.05
NOISE_SAMPLE, FEWEST_VOXELS = 512, 100
LEAST_SNR = 4.0
"""A voxel is tissue if its S0 is this many times the noise."""

LEAST_NOISE = 1e-3
"""As a share of S0, for data without noise."""


class Voxels(NamedTuple):
    """The fibers that were fitted to each voxel on its own. ``fit_voxels`` returns one.

    Each array has a row for each voxel. Fibers come strongest first, with zeros where there is none.

    Attributes:
        count: the number of fibers.
        directions: unit vectors, voxel × fiber × 3, along the axes of the b-vectors.
        weights: τ, voxel × fiber: a fiber's signal across its axis as a share of the b0 signal, on the main shell.
        anisotropies: α, voxel × fiber: the diffusivity along a fiber less that across it, in units of 1/b.
        fa: the fractional anisotropy of a single tensor.
        principal: that tensor's main direction.
        noise_sd: the Rician noise's σ, as given or estimated.
    """

    count: np.ndarray  # type: ignore[assignment]
    directions: np.ndarray
    weights: np.ndarray
    anisotropies: np.ndarray
    fa: np.ndarray
    principal: np.ndarray
    noise_sd: float


def fit_voxels(
    signals: Any,
    bvals: Any,
    bvecs: Any,
    *,
    noise_sd: float | None = None,
    min_fa: float = MIN_FA,
    max_fibers: int = MOST_FIBERS,
    shell: float | None = None,
) -> Voxels:
    """Estimate the fiber directions in many voxels, each on its own, choosing their number by BIC.

    It fits the multi-tensor model by Rician maximum likelihood. For a whole scan, ``fit_volume`` also smooths the
    directions between neighbors.

    Args:
        signals: the magnitudes, voxel × volume.
        bvals: each volume's b-value, in s/mm². Some must be near zero: the b0 volumes.
        bvecs: each volume's gradient direction, as three columns or three rows.
        noise_sd: the Rician noise's σ, in the signals' units. By default it comes from the b0 volumes, or from the
            residuals if there is only one.
        min_fa: a voxel whose single tensor has a lower fractional anisotropy has no fiber.
        max_fibers: the most in a voxel, from 1 to 4.
        shell: the b-value of the one shell to use; by default all are.

    Returns:
        ``Voxels``, with each one's ``count`` and ``directions``.
    """
    signals = np.atleast_2d(as_array(signals, "The signals", float))
    gradients = choose_shells(bvals, bvecs, signals.shape[-1], shell)
    return fit_shell(signals, gradients, noise_sd, min_fa, max_fibers)


def fit_shell(signals: np.ndarray, gradients: Gradients, noise_sd: float | None, min_fa: float, most: int) -> Voxels:
    if most not in range(1, MOST_FIBERS + 1) or not 0 <= min_fa <= 1:
        raise InputError(f"The most fibers must be 1 to 4, and the least FA 0 to 1, but are {most} and {min_fa}.")
    if noise_sd is not None and not 0 < noise_sd < np.inf:
        raise InputError(f"The noise's standard deviation must be positive, but is {noise_sd!r}.")
    noise_sd = noise_sd or estimate_noise(signals, gradients, most)
    y, s0 = shell_signals(signals, gradients, noise_sd)
    fa, principal = fit_tensors(y[:, gradients.members == 0], s0, gradients.main().bvals, gradients.main().bvecs)
    fibers, count = np.zeros((len(y), MOST_FIBERS, 4)), np.zeros(len(y), int)
    if len(passed := np.flatnonzero(fa >= min_fa)):
        found = fit_tensor_sums(y[passed], s0[passed], noise_sd, gradients, most)
        fibers[passed], count[passed] = found.fibers, found.count
    real = np.arange(MOST_FIBERS) < count[:, None]
    vectors = fibers[..., 1:] * real[..., None]
    sharpness = (vectors**2).sum(-1) / gradients.used[0]
    return Voxels(count, unit(vectors), np.exp(fibers[..., 0]) * real, sharpness, fa, principal, float(noise_sd))


def estimate_noise(signals: np.ndarray, gradients: Gradients, most: int = MOST_FIBERS) -> float:
    """σ, from the spread of each voxel's b0 volumes, or else from the residuals of some voxels' fits.

    The residuals decide if there is one b0, or if bright voxels scatter more than dim ones: fluid pulses and moves,
    which is no part of σ.
    """
    repeats = np.nan_to_num(signals[:, gradients.unweighted], posinf=0.0, neginf=0.0).astype(float)
    if not (lit := np.flatnonzero(repeats.mean(1) > 0)).size:
        raise InputError("No voxel has a positive b0 signal.")
    least = LEAST_NOISE * np.median(repeats[lit])
    scatter, is_even = _from_repeats(repeats[lit]) if repeats.shape[1] > 1 else (0.0, False)
    if scatter > least and is_even:
        return scatter
    if scatter > least:
        lit = lit[repeats[lit].mean(1) > LEAST_SNR * scatter]
    y, s0 = shell_signals(
        signals[lit[np.linspace(0, len(lit) - 1, min(len(lit), NOISE_SAMPLE)).astype(int)]], gradients, least
    )
    noise_sd = max(0.5 * np.median(y.std(1)), least)
    for _ in range(8):
        found, before = fit_tensor_sums(y, s0, noise_sd, gradients, most), noise_sd
        noise_sd = max(noise_sd * _residual_scale(y / noise_sd, found, _shell(gradients)), least)
        if abs(noise_sd / before - 1) < 0.02:
            break
    return float(min(noise_sd, scatter) if scatter > least else noise_sd)


def _from_repeats(repeats: np.ndarray) -> tuple[float, bool]:
    """The b0's scatter in tissue, and whether it is even. Air scatters less than σ, and is left out in a few rounds."""
    means, variances, freedom = repeats.mean(1), repeats.var(1, ddof=1), repeats.shape[1] - 1

    def scatter(chosen: np.ndarray) -> float:
        return float(np.sqrt(np.median(variances[chosen]) * freedom / stats.chi2.median(freedom)))

    tissue = means >= means.min()
    for _ in range(4):
        if (clear := means > LEAST_SNR * scatter(tissue)).sum() < FEWEST_VOXELS:
            return scatter(tissue), True
        tissue = clear
    dim, bright = (
        scatter(tissue & side(means, np.median(means[tissue]))) for side in (np.less_equal, np.greater_equal)
    )
    return scatter(tissue), bright < dim * (1.1 + 5 / np.sqrt(tissue.sum() * freedom))


def _residual_scale(y: np.ndarray, found: Voxel, shell: Shell) -> float:
    """The σ at which the median voxel's likelihood is level, once its parameters are allowed for."""
    signal, freedom = np.asarray(found.signal), y.shape[1] - shell.parameters(np.asarray(found.tensors), np)

    def excess(log_sd: float) -> float:
        z = y * signal * np.exp(-2 * log_sd)
        squares = (y - signal) ** 2 * np.exp(-2 * log_sd) + 2 * z * (1 - special.i1e(z) / special.i0e(z))
        return float(np.median(squares.sum(1) - y.shape[1] - stats.chi2.median(freedom)))

    return float(np.exp(optimize.brentq(excess, -3, 3, xtol=1e-3))) if excess(-3) > 0 > excess(3) else np.exp(-3)


def shell_signals(signals: np.ndarray, gradients: Gradients, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The shell's signals and S0. A value that is negative or not finite counts as zero."""
    y, repeats = (
        np.maximum(np.nan_to_num(signals[:, columns], posinf=0.0), 0)
        for columns in (gradients.weighted, gradients.unweighted)
    )
    return y, np.maximum(repeats.mean(1, dtype=float), least)


def _shell(gradients: Gradients) -> Shell:
    members = np.equal.outer(np.arange(len(gradients.used)), gradients.members).astype(float)
    return run_compiled(Shell.of, gradients.bvals, gradients.bvecs, members)


def fit_tensor_sums(y: np.ndarray, s0: np.ndarray, noise_sd: float, gradients: Gradients, most: int) -> Voxel:
    shell = _shell(gradients)
    gram = np.asarray(shell.atoms) @ np.asarray(shell.atoms).T
    return over_voxels(
        fit_voxel, len(y), lambda i: (y[i].astype(float) / noise_sd, s0[i] / noise_sd), shell, gram, most
    )
