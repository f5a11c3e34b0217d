"""From a diffusion-weighted volume to its fibers."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from statespace import ConvergenceWarning, InputError
from statespace.models.diffusion import smoothing, tracking
from statespace.models.diffusion.gradients import Gradients, choose_shells, to_world
from statespace.models.diffusion.grid import Grid
from statespace.models.diffusion.voxel import MOST_FIBERS
from statespace.models.diffusion.voxelwise import LEAST_SNR, MIN_FA, Voxels, estimate_noise, fit_shell
from statespace.numerics import axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLIP_SAMPLE, FLIP_GAIN = 20_000, 0.85


@dataclass(frozen=True, repr=False, eq=False)
class Fibers:
    """The fiber directions in a scan, along the world's axes, ready for tractography. ``fit_volume`` returns one.

    ``peaks``, ``peaks_raw``, ``count`` and ``fa`` give them as volumes.

    Attributes:
        grid: the places of the voxels that were fitted, and the affine.
        gradients: the b-values and directions that were used.
        voxels: the voxel-wise fit, with a row for each voxel of the ``grid``.
        smoothed: the same rows' directions after smoothing, and the bandwidths.
    """

    grid: Grid
    gradients: Gradients
    voxels: Voxels
    smoothed: smoothing.Smoothed

    @property
    def peaks(self) -> np.ndarray:
        """X × Y × Z × fiber × 3: unit vectors, strongest first, and zeros where there is none."""
        return self.grid.volume(self.smoothed.directions.astype(np.float32))

    @property
    def peaks_raw(self) -> np.ndarray:
        """The same, before smoothing."""
        return self.grid.volume(self.voxels.directions.astype(np.float32))

    @property
    def count(self) -> np.ndarray:
        """The number of fibers in ``peaks``."""
        return self.grid.volume(self.smoothed.directions.any(-1).sum(-1, dtype=np.uint8))

    @property
    def fa(self) -> np.ndarray:
        """The fractional anisotropy of a single tensor."""
        return self.grid.volume(self.voxels.fa.astype(np.float32))

    def track(self, seeds: Any = None, *, max_angle: float = 30.0, skip: int = 1) -> list[np.ndarray]:
        """Follow the smoothed directions from voxel to voxel: deterministic tractography.

        Args:
            seeds: a volume that is true in the region to start from; by default every voxel.
            max_angle: the sharpest turn, in degrees.
            skip: how many voxels in a row a tract may cross without a direction within that angle.

        Returns:
            For each tract, its points as rows of the world's coordinates.
        """
        chosen = None if seeds is None else as_region(seeds, self.grid.shape, "seed region")[tuple(self.grid.places.T)]
        return tracking.track(self.smoothed.directions, self.grid, chosen, max_angle, skip)

    def plot(self) -> "Figure":
        """Draw the smoothed directions in the fullest slice.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.diffusion.plots import plot_glyphs

        return plot_glyphs(self)

    def __repr__(self) -> str:
        counts = np.bincount(self.count[tuple(self.grid.places.T)], minlength=MOST_FIBERS + 1)
        return f"Fibers of {len(self.voxels.fa):,} voxels; with 0 to {MOST_FIBERS}: {', '.join(map(str, counts))}"


def fit_volume(
    dwi: Any,
    bvals: Any,
    bvecs: Any,
    affine: Any = None,
    *,
    mask: Any = None,
    bvec_frame: str = "fsl",
    shell: float | None = None,
    noise_sd: float | None = None,
    min_fa: float = MIN_FA,
    max_fibers: int = MOST_FIBERS,
    bandwidth: float | str = "median",
) -> Fibers:
    """Estimate the fiber directions in a diffusion MRI scan, crossings included, and smooth them along their bundles.

    Each voxel is fitted as by ``fit_voxels``. The scan should already be corrected for motion and eddy currents. This
    is what ``statespace fibers`` runs.

    Args:
        dwi: the magnitudes, X × Y × Z × volume.
        bvals: each volume's b-value, in s/mm². Some must be near zero: the b0 volumes.
        bvecs: each volume's gradient direction, as three columns or three rows.
        affine: the 4 × 4 matrix from voxel indices to the world, as a rule in mm; by default the identity.
        mask: a volume that is true in the voxels to fit; by default, wherever the b0 signal is clear of the noise.
        bvec_frame: ``"voxel"`` for vectors along the voxel axes; ``"fsl"``, which reverses x under some affines; or
            ``"world"``, as in MRtrix's tables.
        noise_sd: the Rician noise's σ, in the signals' units. By default it comes from the b0 volumes, or from the
            residuals if there is only one.
        min_fa: a voxel whose single tensor has a lower fractional anisotropy has no fiber.
        max_fibers: the most in a voxel, from 1 to 4.
        shell: the b-value of the one shell to use; by default all are.
        bandwidth: of the smoothing, in the world's units; or the cross-validation that chooses it: ``"ordinary"``,
            ``"trimmed"`` or ``"median"``.

    Returns:
        ``Fibers``, whose ``peaks`` are the directions and whose ``track()`` gives the tracts.
    """
    dwi, affine = np.asarray(dwi), np.eye(4) if affine is None else np.asarray(affine, float)
    if dwi.ndim != 4 or dwi.dtype.kind not in "fiu":
        raise InputError(f"The scan must be real numbers in four dimensions, volumes last, but has shape {dwi.shape}.")
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]):
        raise InputError("The affine must be a 4 × 4 matrix that gives a voxel some volume.")
    smoothing.require_bandwidth(bandwidth)
    gradients = choose_shells(bvals, bvecs, dwi.shape[3], shell)
    gradients = gradients._replace(bvecs=to_world(gradients.bvecs, affine, bvec_frame))
    if mask is None:
        mask, noise_sd = _lit(dwi, gradients, noise_sd)
    mask = as_region(mask, dwi.shape[:3], "mask")
    grid, voxels = Grid.of(mask, affine), fit_shell(dwi[mask], gradients, noise_sd, min_fa, max_fibers)
    if (axis := better_flip(voxels.directions, grid)) is not None:
        remedy = "try the other --bvec-frame" if axis == 0 and np.linalg.det(affine) > 0 else "check their signs"
        message = f"Neighboring voxels agree much better with the b-vectors' {'xyz'[axis]} reversed: {remedy}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Fibers(grid, gradients, voxels, smoothing.smooth(voxels.directions, grid, bandwidth))


def as_region(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    region = np.asarray(values) > 0
    if region.shape not in (shape, (*shape, 1)):
        raise InputError(f"The {name} has shape {region.shape}, but the scan's voxels have {shape}.")
    if not region.any():
        raise InputError(f"The {name} holds no voxel.")
    return region.reshape(shape)


def better_flip(directions: np.ndarray, grid: Grid) -> int | None:
    """The voxel axis, if any, whose reversal makes each fiber point at a much likelier continuation of itself."""
    voxels = np.flatnonzero(directions[:, 0].any(-1))
    voxels = voxels[:: 1 + len(voxels) // FLIP_SAMPLE]
    if len(voxels) < 100:
        return None

    def discord(heading: np.ndarray) -> np.ndarray:
        ahead = np.rint(2 * axes.unit(grid.to_steps(heading))).astype(int)
        met = grid.at(grid.places[voxels] + np.array([ahead, -ahead]))
        angles = axes.angle(directions[met], directions[voxels, :1]).min(-1)  # a flip of both leaves their angle
        return np.where(met >= 0, angles, np.inf).clip(max=np.pi / 6).mean(0)

    given = discord(directions[voxels, 0])
    gains = np.array([given - discord(grid.flipped(directions[voxels, 0], axis)) for axis in range(3)])
    best = int(gains.mean(1).argmax())
    least = max((1 - FLIP_GAIN) * given.mean(), 4 * gains[best].std() / np.sqrt(len(voxels)))
    return best if gains[best].mean() > least else None


def _lit(dwi: np.ndarray, gradients: Gradients, noise_sd: float | None) -> tuple[np.ndarray, float]:
    """A mask, and the noise within it. A first guess at that, from the brighter voxels, keeps the air out."""
    s0 = np.nan_to_num(dwi[..., gradients.unweighted].mean(-1, dtype=float), posinf=0.0, neginf=0.0)
    if noise_sd is None:
        bright = s0 >= min(s0.mean(), s0.max())
        guess = estimate_noise(dwi[bright], gradients)
        wider = bright | (s0 > LEAST_SNR * guess)
        noise_sd = estimate_noise(dwi[wider], gradients) if wider.sum() > 1.05 * bright.sum() else guess
    if not (mask := s0 > LEAST_SNR * noise_sd).any():
        raise InputError(f"No voxel's b0 signal is clear of the noise, which is about {noise_sd:.3g}.")
    return mask, noise_sd
