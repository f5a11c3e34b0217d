"""The protocol of whatever integrates a model's hidden values out."""

from abc import abstractmethod
from typing import Any, ClassVar

from jax import Array

from statespace.core.data.series import Data
from statespace.core.method import Method


class Integrator(Method):
    """The base of whatever integrates a model's hidden values out of its likelihood, as a filter or a quadrature does.

    A fitting engine takes one as ``filter=``, and the model says which it accepts. For one of your own, write
    ``integrate``.
    """

    random: ClassVar[bool] = False
    """Whether the likelihood is a random, unbiased estimate, with no gradient."""

    @abstractmethod
    def integrate(self, model: Any, data: Data, p: dict[str, Any], key: Array) -> Array:
        """Compute the log likelihood, with the hidden values integrated out.

        Args:
            model: the model.
            data: the data set.
            p: the parameters' values, by name.
            key: a JAX random key, for an estimate that is random.

        Returns:
            A scalar.
        """

    def shortcut(self, subject: Any, data: Data) -> "Integrator | None":
        """For a model of this ``Structure`` on these data: one that compiles sooner, but may fail as NaN."""
        return None
