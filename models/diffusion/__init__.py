"""Crossing fibers in diffusion MRI, after chapter 2 of Wong, *On some Complex and Massive Data Problems*."""

from statespace.models.diffusion.model import MultiTensor, UnknownFibers, cones, voxel_data
from statespace.models.diffusion.rician import Rician
from statespace.models.diffusion.simulate import Scan, angular_errors, simulate_crossing, simulate_scan, simulate_voxels
from statespace.models.diffusion.volume import Fibers, fit_volume
from statespace.models.diffusion.voxelwise import Voxels, fit_voxels

__all__ = [
    "Fibers",
    "MultiTensor",
    "Rician",
    "Scan",
    "UnknownFibers",
    "Voxels",
    "angular_errors",
    "cones",
    "fit_volume",
    "fit_voxels",
    "simulate_crossing",
    "simulate_scan",
    "simulate_voxels",
    "voxel_data",
]
