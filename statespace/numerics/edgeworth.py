"""A normal density corrected for skewness and kurtosis, by Edgeworth's series."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

FLOOR = 0.03
"""Where the series would fall below about this, it is bent so as to stay positive."""


class Cumulants(NamedTuple):
    """The third and fourth cumulants of some standardised variables, and their covariances with a vector.

    Attributes:
        covariances: variable × coordinate.
    """

    covariances: Array
    third: Array
    fourth: Array


def correction(cumulants: Cumulants, u: Array) -> Array:
    """The ratio of the density of a standardised vector to the normal one, at these points (coordinate × point).

    The series fails beyond a skewness of one or an excess kurtosis of two, so larger ones are shrunk to those.
    """
    square = (cumulants.covariances**2).sum(1)[:, None]
    third, fourth = cumulants.third[:, None], cumulants.fourth[:, None]
    shrink = 1 / jnp.sqrt(jnp.sqrt(1 + third**4 * square**6 + (fourth * square**2 / 2) ** 4))
    third, fourth = shrink * third, shrink * fourth
    w = sum(cumulants.covariances[:, axis, None] * u[axis] for axis in range(len(u)))
    w2 = w * w
    # Hermite's polynomials, for a variable of variance ``square``.
    cubic, quartic = w * (w2 - 3 * square), w2 * (w2 - 6 * square) + 3 * square**2
    sextic = w2 * (w2 * (w2 - 15 * square) + 45 * square**2) - 15 * square**3
    series = sum(third / 6 * cubic + fourth / 24 * quartic + third**2 / 72 * sextic, jnp.ones(()))
    positive = jnp.sqrt(series**2 + FLOOR**2) + jnp.abs(series)
    return jnp.where(series > 0, positive, FLOOR**2 / positive) / (1 + np.sqrt(1 + FLOOR**2))
