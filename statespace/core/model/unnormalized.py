"""What a model with an unknown normaliser declares."""

from jax import Array

from statespace.core.data.series import Data
from statespace.core.errors import ModelError
from statespace.core.model.base import BaseModel, Params, optional


class Unnormalized(BaseModel):
    """The methods of an ``UnnormalizedModel`` that a user writes, and that the exchange algorithm reads."""

    def log_unnormalized(self, p: Params, data: Data) -> Array:
        """The log likelihood, up to a term that does not depend on ``data.y``."""
        raise ModelError(f"{self.model_name} has no method log_unnormalized(p, data), which the exchange needs.")

    @optional
    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        """An exact draw of ``y``."""
        raise NotImplementedError

    @optional
    def resample(self, p: Params, data: Data, key: Array) -> Array:
        """``y`` after one MCMC step from ``data.y``."""
        raise NotImplementedError
