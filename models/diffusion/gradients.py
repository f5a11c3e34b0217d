"""A scan's gradient table: its checks, its shells and its axes."""

from typing import Any, NamedTuple

import numpy as np

from statespace import InputError
from statespace.extend import as_array, listing
from statespace.numerics.axes import unit

FRAMES = ("fsl", "voxel", "world")
MOST_SHELLS = 5
LEAST_DIRECTIONS = 6
SHELL_GAP = 1.15
"""Sorted by b, a volume starts a new shell if its b is this many times the last."""


class Gradients(NamedTuple):
    """The volumes without weighting, and those that are fitted, with their b and unit vectors.

    Attributes:
        shells: the mean b of every shell of the scan.
        members: for each fitted volume, its shell's rank among those that are used. Zero is the main one.
        traces: the volumes that have a b but no direction.
    """

    unweighted: np.ndarray
    weighted: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    shells: list[float]
    members: np.ndarray
    traces: np.ndarray

    @property
    def used(self) -> list[float]:
        """The mean b of each shell that is used, the main one first."""
        return [float(self.bvals[self.members == rank].mean()) for rank in range(self.members.max() + 1)]

    def main(self) -> "Gradients":
        """The main shell alone."""
        own = self.members == 0
        return self._replace(**{name: getattr(self, name)[own] for name in ("weighted", "bvals", "bvecs", "members")})


def choose_shells(bvals: Any, bvecs: Any, volumes: int, shell: float | None = None) -> Gradients:
    """Check a table, and take the shell nearest to ``shell``; by default all that have enough directions.

    The main one is that with the most volumes, and then the highest b.
    """
    bvals, bvecs = _checked_shapes(bvals, bvecs, volumes)
    if (bad := ~(np.isfinite(bvals) & (bvals >= 0))).any():
        raise InputError(f"The b-value of row {bad.argmax() + 1} is {bvals[bad][0]:g}, not zero or a positive number.")
    unweighted = bvals <= min(0.1 * bvals.max(), 100 * (1e6 if bvals.max() > 1e6 else 1))
    if not unweighted.any():
        raise InputError(f"There is no b0 volume to give S0: the least b-value is {bvals.min():g}.")
    lengths = np.linalg.norm(bvecs, axis=1)
    traces = ~unweighted & (lengths < 1e-6)
    traces &= traces.sum() <= MOST_SHELLS
    if (bad := ~unweighted & ~traces & ~(np.abs(lengths - 1) < 0.02)).any():
        row = bad.argmax()
        raise InputError(
            f"The b-vector of row {row + 1} has length {lengths[row]:.3g}, not 1, though b is {bvals[row]:g}."
        )
    order = np.flatnonzero(~unweighted & ~traces)
    order = order[np.argsort(bvals[order])]
    groups = np.split(order, np.flatnonzero(bvals[order[1:]] > SHELL_GAP * bvals[order[:-1]]) + 1)
    shells = [float(bvals[group].mean()) for group in groups if len(group)]
    if shell is None:
        main, *others = sorted(groups, key=len)[: -MOST_SHELLS - 1 : -1]
    elif not shells or np.abs(np.array(shells) - shell).min() > 0.2 * shell:
        raise InputError(f"No shell is near b = {shell:g}: the scan has {listing(f'{b:.4g}' for b in shells)}.")
    else:
        main, others = groups[np.abs(np.array(shells) - shell).argmin()], []
    if len(main) < LEAST_DIRECTIONS or np.linalg.matrix_rank(quadratic_terms(bvecs[main]), 1e-3) < 6:
        raise InputError(f"The shell's {len(main)} directions cannot give a tensor, which needs six well-spread ones.")
    chosen = [np.sort(group) for group in (main, *others) if len(group) >= LEAST_DIRECTIONS]
    used, members = np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
    return Gradients(
        np.flatnonzero(unweighted), used, bvals[used], unit(bvecs[used]), shells, members, np.flatnonzero(traces)
    )


def choose_shell(bvals: Any, bvecs: Any, volumes: int, shell: float | None = None) -> Gradients:
    """The same, for the main shell alone."""
    return choose_shells(bvals, bvecs, volumes, shell).main()


def split_table(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The b-values and b-vectors in a table of x, y, z and b, or of b first. A short vector scales b by its square."""
    table = table.T if table.shape[1] != 4 else table
    if table.shape[1] != 4:
        raise InputError(f"A gradient table needs four columns, x, y, z and b, but has shape {table.T.shape}.")
    table = np.roll(table, -1, 1) if np.nanmax(table[:, 0]) > max(1.5, np.nanmax(table[:, 3])) else table
    lengths = np.linalg.norm(table[:, :3], axis=1)
    is_scaled = (lengths > 0) & (np.abs(lengths - 1) >= 0.02)
    factors = np.where(is_scaled, lengths, 1.0)
    return table[:, 3] * factors**2, table[:, :3] / factors[:, None]


def quadratic_terms(vectors: np.ndarray) -> np.ndarray:
    """The factors of a tensor's xx, yy, zz, xy, xz and yz in uᵀDu."""
    x, y, z = vectors.T
    return np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z]


def rotation_of(affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that takes a direction along the voxel axes to the world's."""
    left, _, right = np.linalg.svd(unit(affine[:3, :3].T).T)
    return left @ right


def to_world(bvecs: np.ndarray, affine: np.ndarray, frame: str) -> np.ndarray:
    """FSL's vectors are along the voxel axes, but with x reversed if the affine keeps handedness."""
    if frame not in FRAMES:
        raise InputError(f"The frame of the b-vectors must be {listing(FRAMES, 'or')}, not {frame!r}.")
    if frame == "world":
        return bvecs
    flip = -1 if frame == "fsl" and np.linalg.det(affine[:3, :3]) > 0 else 1
    return bvecs * [flip, 1, 1] @ rotation_of(affine).T


def _checked_shapes(bvals: Any, bvecs: Any, volumes: int) -> tuple[np.ndarray, np.ndarray]:
    bvals, bvecs = as_array(bvals, "The b-values", float), as_array(bvecs, "The b-vectors", float)
    if bvals.size != max(bvals.shape, default=0):
        raise InputError(f"The b-values must be one row or one column, but have shape {bvals.shape}.")
    if bvecs.ndim != 2 or 3 not in bvecs.shape:
        raise InputError(f"The b-vectors must be three rows or three columns, but have shape {bvecs.shape}.")
    bvecs = bvecs.T if len(bvecs) == 3 else bvecs
    for name, count in (("b-value", bvals.size), ("b-vector", len(bvecs))):
        if count != volumes:
            odd = f"volume {count + 1} has none" if count < volumes else f"row {volumes + 1} has no volume"
            raise InputError(f"There are {count} {name}s for {volumes} volumes: {odd}.")
    return bvals.ravel(), bvecs
