"""Distributions that change over time: a Poisson-spline state space, and a time-dynamic kernel estimate."""

from statespace.models.density.curves import Densities
from statespace.models.density.frames import Frames, bin_frames
from statespace.models.density.mode_stream import ModeStream, TimeKDE
from statespace.models.density.mode_track import ModeTrack, track_modes
from statespace.models.density.simulate import simulate_growth, simulate_path
from statespace.models.density.spline import PoissonSpline
from statespace.models.density.stream import DensityStream
from statespace.models.density.track import DensityTrack, track_density

__all__ = [
    "Densities",
    "DensityStream",
    "DensityTrack",
    "Frames",
    "ModeStream",
    "ModeTrack",
    "PoissonSpline",
    "TimeKDE",
    "bin_frames",
    "simulate_growth",
    "simulate_path",
    "track_density",
    "track_modes",
]
