"""B-spline bases."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline


def cubic_basis(x: ArrayLike, count: int) -> np.ndarray:
    """Cubic B-splines on evenly spaced knots, at points of [0, 1]: point × spline. Each row sums to one."""
    return BSpline.design_matrix(np.asarray(x, float), np.arange(-3, count + 1) / (count - 3), 3).toarray()
