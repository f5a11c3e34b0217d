"""Paths from noisy fixes at uneven times, after Cao, *Inference and Characterization of Planar Trajectories*."""

from statespace.models.trajectory.ou import IntegratedOU, OrnsteinUhlenbeck
from statespace.models.trajectory.result import Track
from statespace.models.trajectory.simulate import simulate_gps
from statespace.models.trajectory.track import smooth_track

__all__ = ["IntegratedOU", "OrnsteinUhlenbeck", "Track", "simulate_gps", "smooth_track"]
