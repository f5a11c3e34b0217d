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
    """Simulated signals, with a volume along the last axis, and each voxel's true fibers: zeros where there is none."""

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
    """A scan of any voxels, from their fibers' shares (… × fiber) and directions. What is left over is isotropic.

    Each of the ``shells`` has 33 gradients of its own.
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
    """Table A.1's settings: one fiber; two at 90° with shares of 0.7 and 0.3; two equal ones at 50°."""
    if setting not in SETTINGS:
        raise InputError(f"The setting must be 1, 2 or 3, not {setting!r}.")
    fractions, directions = (np.repeat([part], voxels, 0).astype(float) for part in SETTINGS[setting])
    return simulate_scan(fractions, directions, snr, seed=seed)


def simulate_crossing(snr: float = 20.0, shape: tuple[int, int, int] = (30, 30, 5), seed: int = 0) -> Scan:
    """Two curved bundles that cross at 65° to 90°, with shares of 0.7 and 0.3 there. Each keeps its own fiber slot."""
    x, y, _ = (np.indices(shape) + 0.5) / np.reshape(shape, (3, 1, 1, 1))
    arms = np.stack([x - 0.5 + 1j * (y + 1.3), x + 1.25 + 1j * (y - 0.1)], -1)
    inside = np.abs(np.abs(arms) - 1.8) < 0.16
    tangents = 1j * arms * shape[0], 1j * arms * shape[1]
    directions = np.stack([tangents[0].real, tangents[1].imag, 0 * arms.real], -1)
    return simulate_scan(np.where(inside.all(-1, keepdims=True), [0.7, 0.3], inside), directions, snr, seed=seed)


def angular_errors(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each voxel, the root mean square in degrees of its fibers' matched angles; NaN if their numbers differ."""
    slots = max(truth.shape[-2], found.shape[-2])
    a, b = (np.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, slots - x.shape[-2]), (0, 0)]) for x in (truth, found))
    squares = np.degrees(np.arccos(np.abs(dot(a[..., None, :], b[..., None, :, :])).clip(0, 1))) ** 2
    matched = np.take_along_axis(squares, best_order(squares)[..., None], -1)[..., 0]
    present = a.any(-1)
    same = (present.sum(-1) == b.any(-1).sum(-1)) & present.any(-1)
    return np.where(same, np.sqrt((matched * present).sum(-1) / np.maximum(present.sum(-1), 1)), np.nan)


def own_bundle_share(found: "Fibers", truth: np.ndarray, bundle: int) -> float:
    """Of the tracts that start on one bundle of :func:`simulate_crossing` and enter the crossing, those that pass."""
    inside, along = np.abs(truth).sum(-1) > 0, np.indices(truth.shape[:3])[bundle]
    both = inside[..., 0] & inside[..., 1]
    alone = inside[..., bundle] & ~both
    before, after = alone & (along < along[both].mean()), alone & (along > along[both].mean())
    to_voxels = np.linalg.inv(found.grid.affine)[:3]
    paths = (np.rint(tract @ to_voxels[:, :3].T + to_voxels[:, 3]).astype(int) for tract in found.track(before))
    visits = (tuple(path.clip(0, np.array(both.shape) - 1).T) for path in paths)
    return float(np.mean([after[visit].any() for visit in visits if both[visit].any()]))
