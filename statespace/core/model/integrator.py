"""The protocol of whatever integrates a model's hidden values out."""

from abc import abstractmethod
from typing import Any, ClassVar

from jax import Array

from statespace.core.data.series import Data
from statespace.core.method import Method


class Integrator(Method):
    """Gives the likelihood of a model that has hidden values, as a filter or a quadrature does.

    A fitting engine takes one as ``filter=``, and the model says which it accepts.
    """

    random: ClassVar[bool] = False
    """Whether the likelihood is a random, unbiased estimate, with no gradient."""

    @abstractmethod
    def integrate(self, model: Any, data: Data, p: dict[str, Any], key: Array) -> Array:
        """The log likelihood, with the hidden values integrated out."""

    def shortcut(self, subject: Any, data: Data) -> "Integrator | None":
        """For a model of this ``Structure`` on these data: one that compiles sooner, but may fail as NaN."""
        return None
