"""Helpers for the ``transition`` of a model that moves in continuous time."""

from statespace.models.mechanistic.compartments import compartments, euler_multinomial
from statespace.models.mechanistic.euler import euler_maruyama, substeps
from statespace.models.mechanistic.linear import linear_sde

__all__ = ["compartments", "euler_maruyama", "euler_multinomial", "linear_sde", "substeps"]
