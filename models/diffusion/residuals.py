"""Checking the voxels' fits by their Rician quantile residuals."""

import numpy as np
from scipy import special, stats

from statespace import Checks
from statespace.models.diffusion.gradients import Gradients
from statespace.models.diffusion.voxel import MOST_FIBERS
from statespace.models.diffusion.voxelwise import fit_tensor_sums, shell_signals

SAMPLE = 256
MOST_LEVERAGE = 0.9
LARGEST = 8.0
"""A residual is cut at this size, past which its probability rounds to zero."""


def check_voxels(signals: np.ndarray, gradients: Gradients, noise_sd: float, most: int = MOST_FIBERS) -> Checks:
    """Studentised residuals of some rows of ``signals``. Each voxel gives one, since its own are correlated."""
    random = np.random.default_rng(0)
    y, s0 = shell_signals(signals[random.permutation(len(signals))[:SAMPLE]], gradients, noise_sd)
    found = fit_tensor_sums(y, s0, noise_sd, gradients, most)
    leverages = np.array(
        [
            _leverages(fibers[:tensors], signal, gradients)
            for fibers, tensors, signal in zip(found.fibers, found.tensors, found.signal, strict=True)
        ]
    )
    picked = np.arange(len(y)), random.integers(y.shape[1], size=len(y))
    measured, signal, leverage = y[picked] / noise_sd, found.signal[picked], leverages[picked]
    scores = special.ndtri(stats.ncx2.cdf(measured**2, 2, signal**2)).clip(-LARGEST, LARGEST)
    is_usable = (measured > 0) & (leverage < MOST_LEVERAGE)
    residuals = np.where(is_usable, scores / np.sqrt(1 - leverage.clip(max=MOST_LEVERAGE)), np.nan)
    return Checks(residuals, names=("signal",), sequential=False, ordered=False)


def _leverages(fibers: np.ndarray, signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """The diagonal of one voxel's hat matrix, from the slopes of its signal along its parameters."""
    shells = np.equal.outer(np.arange(len(gradients.used)), gradients.members).astype(float)
    slopes = shells
    if len(fibers):
        ratios, along = gradients.bvals / gradients.used[0], fibers[:, 1:] @ gradients.bvecs.T
        terms = np.exp(gradients.bvals / (np.array(gradients.used) @ shells) * fibers[:, :1] - ratios * along**2)
        # Each shell's gain is found again from the signal. All but the main one also have an isotropic part.
        design = np.vstack([shells * terms.sum(0), shells[1:]])
        terms = terms * (np.linalg.lstsq(design.T, signal)[0][: len(shells)] @ shells)
        turns = (terms * ratios * along)[:, None] * gradients.bvecs.T
        slopes = np.vstack([terms, *turns, design[1:]])
    weighted = slopes * np.sqrt((signal**2 + 0.2) / (signal**2 + 1))  # about the root of the Fisher information
    return (weighted.T * np.linalg.pinv(weighted)).sum(1)
