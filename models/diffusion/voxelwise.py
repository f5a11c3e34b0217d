"""Many voxels' fibers, and the noise."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from statespace import InputError
from statespace.extend import as_array, run_compiled
from statespace.models.diffusion.batches import over_voxels
from statespace.models.diffusion.gradients import Gradients, choose_shell
from statespace.models.diffusion.tensor import fit_tensors
from statespace.models.diffusion.voxel import MOST_FIBERS, Shell, Voxel, fit_voxel
from statespace.numerics.axes import unit

MIN_FA = 0.05
NOISE_SAMPLE = 512
LEAST_NOISE = 1e-3
"""As a share of S0, for data without noise."""


class Voxels(NamedTuple):
    """A row for each voxel. Fibers come strongest first, with zeros where there is none.

    Attributes:
        directions: voxel × fiber × 3, along the axes of the b-vectors.
        weights, anisotropies: τ and α.
        fa, principal: the single tensor's fractional anisotropy and main direction.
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
    """Fit each row of ``signals``, which has a column for each volume, and choose its number of fibers by BIC.

    Args:
        noise_sd: σ. By default it comes from the b0 volumes, or from the residuals if there is only one.
        min_fa: a voxel whose single tensor is less anisotropic has no fiber.
    """
    signals = np.atleast_2d(as_array(signals, "The signals", float))
    gradients = choose_shell(bvals, bvecs, signals.shape[-1], shell)
    return fit_shell(signals, gradients, noise_sd, min_fa, max_fibers)


def fit_shell(signals: np.ndarray, gradients: Gradients, noise_sd: float | None, min_fa: float, most: int) -> Voxels:
    if most not in range(1, MOST_FIBERS + 1) or not 0 <= min_fa <= 1:
        raise InputError(f"The most fibers must be 1 to 4, and the least FA 0 to 1, but are {most} and {min_fa}.")
    if noise_sd is not None and not 0 < noise_sd < np.inf:
        raise InputError(f"The noise's standard deviation must be positive, but is {noise_sd!r}.")
    noise_sd = noise_sd or estimate_noise(signals, gradients, most)
    y, s0 = _parts(signals, gradients, noise_sd)
    fa, principal = fit_tensors(y, s0, gradients.bvals, gradients.bvecs)
    fibers, count = np.zeros((len(y), MOST_FIBERS, 4)), np.zeros(len(y), int)
    if len(passed := np.flatnonzero(fa >= min_fa)):
        found = _fit(y[passed], s0[passed], noise_sd, gradients, most)
        fibers[passed], count[passed] = found.fibers, found.count
    real = np.arange(MOST_FIBERS) < count[:, None]
    vectors = fibers[..., 1:] * real[..., None]
    sharpness = (vectors**2).sum(-1) / gradients.bvals.mean()
    return Voxels(count, unit(vectors), np.exp(fibers[..., 0]) * real, sharpness, fa, principal, float(noise_sd))


def estimate_noise(signals: np.ndarray, gradients: Gradients, most: int = MOST_FIBERS) -> float:
    """σ, from the spread of each voxel's b0 volumes; or if they are one, from the residuals of some voxels' fits."""
    repeats = np.nan_to_num(signals[:, gradients.unweighted], posinf=0.0, neginf=0.0).astype(float)
    if not (lit := np.flatnonzero(repeats.mean(1) > 0)).size:
        raise InputError("No voxel has a positive b0 signal.")
    least, freedom = LEAST_NOISE * np.median(repeats[lit]), repeats.shape[1] - 1
    if freedom and (variance := np.median(repeats[lit].var(1, ddof=1))) > least**2:
        return float(np.sqrt(variance * freedom / stats.chi2.median(freedom)))
    y, s0 = _parts(
        signals[lit[np.linspace(0, len(lit) - 1, min(len(lit), NOISE_SAMPLE)).astype(int)]], gradients, least
    )
    noise_sd = max(0.5 * np.median(y.std(1)), least)
    for _ in range(8):
        found, before = _fit(y, s0, noise_sd, gradients, most), noise_sd
        noise_sd = max(noise_sd * _residual_scale(y / noise_sd, found), least)
        if abs(noise_sd / before - 1) < 0.02:
            break
    return float(noise_sd)


def _residual_scale(y: np.ndarray, found: Voxel) -> float:
    """The σ at which the median voxel's likelihood is level, once its parameters are allowed for."""
    signal, freedom = np.asarray(found.signal), y.shape[1] - np.maximum(4 * np.asarray(found.tensors), 1)

    def excess(log_sd: float) -> float:
        z = y * signal * np.exp(-2 * log_sd)
        squares = (y - signal) ** 2 * np.exp(-2 * log_sd) + 2 * z * (1 - special.i1e(z) / special.i0e(z))
        return float(np.median(squares.sum(1) - y.shape[1] - stats.chi2.median(freedom)))

    return float(np.exp(optimize.brentq(excess, -3, 3, xtol=1e-3))) if excess(-3) > 0 > excess(3) else np.exp(-3)


def _parts(signals: np.ndarray, gradients: Gradients, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The shell's signals and S0. A value that is negative or not finite counts as zero."""
    y, repeats = (
        np.maximum(np.nan_to_num(signals[:, columns], posinf=0.0), 0)
        for columns in (gradients.weighted, gradients.unweighted)
    )
    return y, np.maximum(repeats.mean(1, dtype=float), least)


def _fit(y: np.ndarray, s0: np.ndarray, noise_sd: float, gradients: Gradients, most: int) -> Voxel:
    shell = run_compiled(Shell.of, gradients.bvals, gradients.bvecs)
    gram = np.asarray(shell.atoms) @ np.asarray(shell.atoms).T
    return over_voxels(
        fit_voxel, len(y), lambda i: (y[i].astype(float) / noise_sd, s0[i] / noise_sd), shell, gram, most
    )
