"""The Rician distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, i1e
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample


class Rician(Distribution):
    """The Rician distribution of MRI magnitudes, as a NumPyro distribution.

    It is that of the magnitude of a complex signal with normal noise in both parts. It is stable at any ratio of signal
    to noise.

    Args:
        signal: ν, the magnitude without noise.
        scale: σ, the noise's standard deviation in each part.
        validate_args: whether NumPyro checks the arguments and the values.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"signal": constraints.nonnegative, "scale": constraints.positive}
    support = constraints.positive
    reparametrized_params: ClassVar[list[str]] = ["signal", "scale"]

    def __init__(self, signal: Any, scale: Any, *, validate_args: bool | None = None) -> None:
        self.signal, self.scale = promote_shapes(jnp.asarray(signal, float), jnp.asarray(scale, float))
        super().__init__(jnp.broadcast_shapes(self.signal.shape, self.scale.shape), validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        return jnp.log(value / self.scale) - jnp.log(self.scale) + log_kernel(value / self.scale, self._ratio)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        real, imaginary = self.scale * jax.random.normal(key, (2, *sample_shape, *self.batch_shape))
        return jnp.hypot(self.signal + real, imaginary)

    @property
    def mean(self) -> Array:
        x = self._ratio**2 / 4
        return self.scale * np.sqrt(np.pi / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))

    @property
    def variance(self) -> Array:
        square = self._ratio**2
        series = 1 - 0.5 / jnp.maximum(square, 1) - 0.5 / jnp.maximum(square, 1) ** 2  # where the difference cancels
        return self.scale**2 * jnp.where(square > 1e4, series, 2 + square - (self.mean / self.scale) ** 2)

    @property
    def _ratio(self) -> Array:
        return self.signal / self.scale


def log_kernel(value: Any, signal: Any) -> Array:
    """The part of the log density that depends on the signal, for noise of one. It is finite at a value of zero."""
    return jnp.log(i0e(value * signal)) - (value - signal) ** 2 / 2
