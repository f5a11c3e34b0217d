"""The voxels of a mask, and their neighbors."""

from typing import NamedTuple

import numpy as np

from statespace.models.diffusion.gradients import rotation_of


class Grid(NamedTuple):
    """``places`` holds each voxel's indices, and ``numbers`` each place's voxel, or −1, with a margin all round."""

    places: np.ndarray
    numbers: np.ndarray
    affine: np.ndarray

    @staticmethod
    def of(mask: np.ndarray, affine: np.ndarray) -> "Grid":
        numbers = np.full(mask.shape, -1, np.int32)
        numbers[mask] = np.arange(mask.sum())
        return Grid(np.argwhere(mask), np.pad(numbers, 1, constant_values=-1), affine)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size - 2 for size in self.numbers.shape)

    @property
    def spacing(self) -> float:
        """The side of a cube as large as a voxel."""
        return float(abs(np.linalg.det(self.affine[:3, :3])) ** (1 / 3))

    def at(self, places: np.ndarray) -> np.ndarray:
        """The voxels at these indices, or −1."""
        return self.numbers[tuple(np.moveaxis(np.clip(places + 1, 0, np.array(self.numbers.shape) - 1), -1, 0))]

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About this many offsets, from zero outward, and their lengths in the world. Ties are all in or all out."""
        offsets = np.argwhere(np.ones((17, 17, 17))) - 8
        offsets = offsets[(np.abs(offsets) < self.shape).all(1)]
        lengths = np.linalg.norm(offsets @ self.affine[:3, :3].T, axis=1)
        order = np.argsort(lengths.round(6), kind="stable")
        order = order[lengths[order] <= 1.0001 * lengths[order[:count][-1]]]
        return offsets[order], lengths[order]

    def volume(self, values: np.ndarray) -> np.ndarray:
        """The voxels' values in their places, with zeros round them."""
        volume = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        volume[tuple(self.places.T)] = values
        return volume

    def to_steps(self, directions: np.ndarray) -> np.ndarray:
        """World directions, as changes of index for a unit of length."""
        return directions @ np.linalg.inv(self.affine[:3, :3]).T

    def flipped(self, directions: np.ndarray, axis: int) -> np.ndarray:
        """World directions, with one voxel axis reversed."""
        normal = rotation_of(self.affine)[:, axis]
        return directions - 2 * (directions @ normal)[..., None] * normal
