"""The Kalman filter, and its extension by differentiation."""

from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import GaussianFilter


class Kalman(GaussianFilter):
    """The exact filter for a linear-Gaussian model (Kalman, 1960). It refuses any other model."""

    needs = (needs.LINEAR_GAUSSIAN,)


class EKF(GaussianFilter):
    """The extended Kalman filter. It linearises each mean at the current estimate, and takes the noise there."""

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)
