"""What a model with an unknown number of components declares."""

from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.errors import ModelError
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params, draw_observed, log_observed, optional
from statespace.core.model.calls import distribution_from


class Group(NamedTuple):
    """A set of components of an ``ss.ComponentModel``, in arrays of a fixed size.

    Attributes:
        components: each entry by name, with a slot along its first axis.
        active: for each slot, whether it holds a component.
    """

    components: Params
    active: Array


class Components(BaseModel):
    """The methods of a ``ComponentModel`` that a user writes, and that reversible jump reads."""

    if TYPE_CHECKING:  # a subclass may make it a field, a constant or a property

        @property
        def max_components(self) -> int: ...

    def count(self, p: Params) -> Distribution:
        """Give the prior of the number of components.

        Args:
            p: the parameters' values, by name.

        Returns:
            A distribution over whole numbers.
        """
        raise ModelError(f"{self.model_name} has no method count(p), which a component model needs.")

    def component(self, p: Params) -> dict[str, Any]:
        """Give the priors of one component's entries. They may be discrete, and functions of the earlier entries.

        Args:
            p: the parameters' values, by name.

        Returns:
            Distributions by name, as in a prior.
        """
        raise ModelError(f"{self.model_name} has no method component(p), which a component model needs.")

    def observation(self, p: Params, components: Params, active: Array, data: Data) -> Distribution:
        """Give the distribution of the observations, given the components.

        Args:
            p: the parameters' values, by name.
            components: each entry of ``component``, with ``max_components`` slots along its first axis.
            active: for each slot, whether it holds a component. The other slots must not count.
            data: the data set.

        Returns:
            The distribution of ``data.y``.
        """
        raise ModelError(
            f"{self.model_name} has no method observation(p, components, active, data): fitting needs that or "
            "log_likelihood, and simulating needs that or simulate."
        )

    def log_likelihood(self, p: Params, components: Params, active: Array, data: Data) -> Array:
        """Compute the log likelihood, given the components. Write this if ``observation`` cannot express it.

        Args:
            p: the parameters' values, by name.
            components: each entry of ``component``, with ``max_components`` slots along its first axis.
            active: for each slot, whether it holds a component. The other slots must not count.
            data: the data set.

        Returns:
            A scalar; by default, the log density of ``data.y`` under ``observation``.
        """
        return log_observed(self, distribution_from(self, "observation", p, components, active, data), data)

    def simulate(self, p: Params, components: Params, active: Array, design: Data, key: Array) -> Array:
        return draw_observed(distribution_from(self, "observation", p, components, active, design), design, key)

    @optional
    def log_interaction(self, p: Params, components: Params, active: Array, data: Data) -> Array:
        """A term of the prior that ties components together. The parameters are then updated by exchange."""
        raise NotImplementedError

    @optional
    def local_change(self, p: Params, kept: Group, removed: Group, added: Group, data: Data) -> Any:
        """How much the log likelihood rises when one group takes the place of another.

        With an interaction, a pair: that, and the rise of ``log_interaction``.
        """
        raise NotImplementedError

    def moves(self) -> tuple[Any, ...] | None:
        """The moves of reversible jump; ``None`` for births, deaths and updates."""
        return None

    def proposal(self, p: Params, data: Data) -> dict[str, Any]:
        """Where new components are drawn from. It replaces the priors of the entries that it names."""
        return {}

    def start_components(self, data: Data) -> Group | None:
        """Components to start from, in the first slots; ``None`` for the best of some draws from the prior."""
        return None

    def prepare(self, data: Data) -> Data:
        """The data with any tables that the other methods look up. This runs once for each chain."""
        return data

    def footprint(self, component: Params, data: Data) -> Params:
        """Arrays that are worked out once for each new component, and kept among its entries."""
        return {}

    def check(self, data: Data) -> None:
        super().check(data)
        self.capacity()

    def capacity(self) -> int:
        """``max_components``, checked."""
        if not hasattr(self, "max_components"):
            raise ModelError(f"{self.model_name} has no max_components, which a component model needs.")
        require_count(self.max_components, f"{self.model_name}'s max_components")
        return int(self.max_components)
