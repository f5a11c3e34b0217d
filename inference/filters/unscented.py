"""The unscented Kalman filter."""

import math

import jax
import jax.numpy as jnp

from statespace.core.model import distributions
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import Conditional, GaussianFilter
from statespace.numerics import small
from statespace.numerics.factored import Factor, triangularize
from statespace.numerics.gaussian import Gaussian, Linearization, as_matrix


class UKF(GaussianFilter):
    """The unscented Kalman filter, an approximation for a model that is not linear (Julier and Uhlmann, 1997).

    It replaces the transition and the observation by their linear regressions on a few sigma points, so both must have
    a mean and a variance. It is the default for a Gaussian model that is not linear and has constant observation noise.

    Attributes:
        spread: how many standard deviations the sigma points lie from the mean. The default for n states is √max(3, n):
            the smallest that leaves no weight negative and, up to three states, matches the kurtosis.

    Examples:
        On a linear model it is the Kalman filter.

        >>> model, data, truth = ss.examples.local_level()
        >>> exact = ss.log_likelihood(model, data, truth, ss.Kalman())
        >>> bool(abs(ss.log_likelihood(model, data, truth, ss.UKF()) - exact) < 1e-6)
        True
    """

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)

    spread: float | None = None

    def __check_init__(self) -> None:
        if self.spread is not None:
            self.require_between("spread", 1e-3, 1e3)

    def linearize(self, conditional: Conditional, belief: Gaussian) -> Linearization:
        size = len(belief.mean)
        spread = self.spread or math.sqrt(max(3, size))
        lower, weights = triangularize(belief.factor)
        offsets = spread * Factor(lower, weights).root.T
        points = belief.mean + jnp.vstack([jnp.zeros(size), offsets, -offsets])
        means, covs = jax.vmap(lambda x: distributions.moments(conditional(x)))(points)
        ahead, behind = means[1 : size + 1], means[size + 1 :]

        reach = 2 * spread * small.root(weights)
        slopes = small.divide((ahead - behind).T, reach, reach == 0)
        image = small.matmul(slopes, small.solve_lower(lower, belief.factor.columns, unit=True))
        # What the regression leaves unexplained, as a sum of squares that no spread can make negative.
        second_differences = ((ahead + behind) / 2 - means[0]).T / spread**2
        average = second_differences.mean(1, keepdims=True)
        shares = jnp.array([spread**2] * size + [size * max(spread**2 - size, 0.0)])
        unexplained = Factor(jnp.hstack([second_differences - average, average]), shares).cov
        noise = covs[0] + (covs[1:] - covs[0]).sum(0) / (2 * max(spread**2, size))
        return Linearization(means[0] + second_differences.sum(1), image, as_matrix(noise) + unexplained)
