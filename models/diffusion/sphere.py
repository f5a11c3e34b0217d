"""Evenly spread axes, from a solid whose edges are halved again and again."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

from statespace.numerics.axes import unit

_GOLD = (1 + 5**0.5) / 2
OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
ICOSAHEDRON = unit(np.array([np.roll([0, a, b * _GOLD], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]))


def tessellation(solid: np.ndarray, halvings: int) -> np.ndarray:
    """One of each pair of opposite vertices: 33 from the octahedron halved twice, 321 from the icosahedron thrice."""
    points = solid
    for _ in range(halvings):
        edges = {edge for face in ConvexHull(points).simplices for edge in itertools.combinations(sorted(face), 2)}
        points = np.vstack([points, unit(points[np.array(sorted(edges))].sum(1))])
    return points[points @ [1, 1e-2, 1e-4] > 0]
