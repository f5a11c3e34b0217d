"""What a model with an unknown normaliser declares."""

from jax import Array

from statespace.core.data.series import Data
from statespace.core.errors import ModelError
from statespace.core.model.base import BaseModel, Params, optional


class Unnormalized(BaseModel):
    """The methods of an ``UnnormalizedModel`` that a user writes, and that the exchange algorithm reads."""

    def log_unnormalized(self, p: Params, data: Data) -> Array:
        """Compute the log likelihood without its normalising constant.

        Args:
            p: the parameters' values, by name.
            data: the data set.

        Returns:
            A scalar, which may leave out any term that does not depend on ``data.y``.
        """
        raise ModelError(f"{self.model_name} has no method log_unnormalized(p, data), which the exchange needs.")

    @optional
    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        """Draw a data set exactly. Write this or ``resample``.

        Args:
            p: the parameters' values, by name.
            design: the times and inputs.
            key: a JAX random key.

        Returns:
            The draw of ``y``.
        """
        raise NotImplementedError

    @optional
    def resample(self, p: Params, data: Data, key: Array) -> Array:
        """Take one MCMC step in the data, at fixed parameters. Write this if there is no exact ``simulate``.

        Args:
            p: the parameters' values, by name.
            data: the data set, whose ``y`` is where the step begins.
            key: a JAX random key.

        Returns:
            ``y`` after the step.
        """
        raise NotImplementedError
