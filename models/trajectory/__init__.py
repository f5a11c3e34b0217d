"""Paths from noisy fixes at uneven times, after Cao, *Inference and Characterization of Planar Trajectories*."""

from statespace.models.trajectory.curve import Curve
from statespace.models.trajectory.live import TrackStream
from statespace.models.trajectory.ou import IntegratedOU, OrnsteinUhlenbeck
from statespace.models.trajectory.result import Track
from statespace.models.trajectory.signals import simulate_signal
from statespace.models.trajectory.simplification import douglas_peucker, simplify, synchronized_distance
from statespace.models.trajectory.simulate import simulate_gps
from statespace.models.trajectory.spline_fit import fit_vspline
from statespace.models.trajectory.track import smooth_track
from statespace.models.trajectory.vspline import VSpline

__all__ = [
    "Curve",
    "IntegratedOU",
    "OrnsteinUhlenbeck",
    "Track",
    "TrackStream",
    "VSpline",
    "douglas_peucker",
    "fit_vspline",
    "simplify",
    "simulate_gps",
    "simulate_signal",
    "smooth_track",
    "synchronized_distance",
]
