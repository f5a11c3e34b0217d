"""The simulations of chapter 2 and appendix A of Wong's thesis: b = 1000, 33 gradients, and tensors of FA 0.9."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from statespace import InputError
from statespace.models.diffusion.sphere import OCTAHEDRON, tessellation
from statespace.numerics.axes import best_order, dot, unit

if TYPE_CHECKING:
    from statespace.models.diffusion.volume import Fibers

S0, B, MAJOR, MINOR = 1000.0, 1000.0, 4e-3, 3.694e-4
_COS, _SIN = np.cos(np.pi / 9), np.sin(np.pi / 9)
SETTINGS = {
    1: ([1.0], [[1, 0, 0]]),
    2: ([0.7, 0.3], [[1, 0, 0], [0, 1, 0]]),
    3: ([0.5, 0.5], [[_COS, _SIN, 0], [_SIN, _COS, 0]]),
}


class Scan(NamedTuple):
    """A simulated diffusion MRI scan, with its true fibers.

    Attributes:
        signals: the magnitudes, with the volumes along the last axis.
        bvals: each volume's b-value, in s/mm².
        bvecs: each volume's gradient direction, a row each.
        directions: the truth, … × fiber × 3, with zeros where there is no fiber.
        noise_sd: the Rician noise's σ.
    """

    signals: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    directions: np.ndarray
    noise_sd: float


def simulate_scan(
    fractions: np.ndarray,
    directions: np.ndarray,
    snr: float = 20.0,
    b0s: int = 5,
    seed: int = 0,
    shells: Sequence[float] = (B,),
) -> Scan:
    """Simulate a diffusion MRI scan of any voxels, from fibers whose tensors have a fractional anisotropy of 0.9.

    Args:
        fractions: each fiber's share of its voxel, … × fiber. What is left over is isotropic.
        directions: … × fiber × 3.
        b0s: the number of volumes with no diffusion weighting.
        shells: the b-values, in s/mm². Each has 33 gradients of its own.
        snr: the b0 signal, which is 1,000, over the noise's σ.
        seed: of the random numbers.

    Returns:
        A ``Scan``.
    """
    one = tessellation(OCTAHEDRON, 2)
    bvecs = np.vstack([np.zeros((b0s, 3)), *(one @ _turned(0.3 * number) for number in range(len(shells)))])
    bvals = np.r_[np.zeros(b0s), np.repeat(shells, len(one))]
    directions = unit(directions) * (fractions > 0)[..., None]
    fibers = np.einsum(
        "...j,...jm->...m", fractions, np.exp(-bvals * (MINOR + (MAJOR - MINOR) * (directions @ bvecs.T) ** 2))
    )
    clean = S0 * (fibers + (1 - fractions.sum(-1))[..., None] * np.exp(-bvals * (MAJOR + 2 * MINOR) / 3))
    real, imaginary = np.random.default_rng(seed).normal(0, S0 / snr, (2, *clean.shape))
    return Scan(np.hypot(clean + real, imaginary), bvals, bvecs, directions, S0 / snr)


def _turned(angle: float) -> np.ndarray:
    return Rotation.from_rotvec(angle * unit(np.array([1.0, 2.0, 3.0]))).as_matrix()


def simulate_voxels(setting: int, voxels: int = 200, snr: float = 20.0, seed: int = 0) -> Scan:
    """Simulate many voxels that hold the same fibers, at b = 1000 with 33 gradients.

    Args:
        setting: one of those in Table A.1 of Wong's thesis, *On some Complex and Massive Data Problems*. 1 is one
            fiber; 2 is two at 90°, with shares of 0.7 and 0.3; and 3 is two equal ones at 50°.
        voxels: how many.
        snr: the b0 signal, which is 1,000, over the noise's σ.
        seed: of the random numbers.

    Returns:
        A ``Scan``, whose ``signals`` are voxel × volume.
    """
    if setting not in SETTINGS:
        raise InputError(f"The setting must be 1, 2 or 3, not {setting!r}.")
    fractions, directions = (np.repeat([part], voxels, 0).astype(float) for part in SETTINGS[setting])
    return simulate_scan(fractions, directions, snr, seed=seed)


def simulate_crossing(snr: float = 20.0, shape: tuple[int, int, int] = (30, 30, 5), seed: int = 0) -> Scan:
    """Simulate a scan of two curved bundles that cross at 65° to 90°, with shares of 0.7 and 0.3 there.

    Args:
        shape: the number of voxels along each axis.
        snr: the b0 signal, which is 1,000, over the noise's σ.
        seed: of the random numbers.

    Returns:
        A ``Scan``, whose b-vectors are along the voxel axes. Each bundle keeps its own slot in ``directions``.
    """
    x, y, _ = (np.indices(shape) + 0.5) / np.reshape(shape, (3, 1, 1, 1))
    arms = np.stack([x - 0.5 + 1j * (y + 1.3), x + 1.25 + 1j * (y - 0.1)], -1)
    inside = np.abs(np.abs(arms) - 1.8) < 0.16
    tangents = 1j * arms * shape[0], 1j * arms * shape[1]
    directions = np.stack([tangents[0].real, tangents[1].imag, 0 * arms.real], -1)
    return simulate_scan(np.where(inside.all(-1, keepdims=True), [0.7, 0.3], inside), directions, snr, seed=seed)


def angular_errors(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Measure the angles between estimated and true fiber directions, after matching them within each voxel.

    Args:
        truth: unit vectors, … × fiber × 3, with zeros where there is no fiber.
        found: the estimates, likewise.

    Returns:
        For each voxel, the root mean square of the angles in degrees; NaN if the numbers of fibers differ, or are zero.
    """
    slots = max(truth.shape[-2], found.shape[-2])
    a, b = (np.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, slots - x.shape[-2]), (0, 0)]) for x in (truth, found))
    squares = np.degrees(np.arccos(np.abs(dot(a[..., None, :], b[..., None, :, :])).clip(0, 1))) ** 2
    matched = np.take_along_axis(squares, best_order(squares)[..., None], -1)[..., 0]
    present = a.any(-1)
    same = (present.sum(-1) == b.any(-1).sum(-1)) & present.any(-1)
    return np.where(same, np.sqrt((matched * present).sum(-1) / np.maximum(present.sum(-1), 1)), np.nan)


def own_bundle_share(found: "Fibers", truth: np.ndarray, bundle: int) -> float:
    """Of the tracts that start on one bundle of ``simulate_crossing`` and enter the crossing, those that pass."""
    inside, along = np.abs(truth).sum(-1) > 0, np.indices(truth.shape[:3])[bundle]
    both = inside[..., 0] & inside[..., 1]
    alone = inside[..., bundle] & ~both
    before, after = alone & (along < along[both].mean()), alone & (along > along[both].mean())
    to_voxels = np.linalg.inv(found.grid.affine)[:3]
    paths = (np.rint(tract @ to_voxels[:, :3].T + to_voxels[:, 3]).astype(int) for tract in found.track(before))
    visits = (tuple(path.clip(0, np.array(both.shape) - 1).T) for path in paths)
    return float(np.mean([after[visit].any() for visit in visits if both[visit].any()]))
