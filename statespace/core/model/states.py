"""What a state-space model declares."""

from typing import TYPE_CHECKING, Any

from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Step
from statespace.core.errors import ModelError
from statespace.core.model.base import BaseModel, Params, optional
from statespace.core.model.initial import Initial
from statespace.core.model.integrator import Integrator


class StateSpace(BaseModel):
    """The methods of a ``StateSpaceModel`` that a user writes, and that filters read."""

    if TYPE_CHECKING:  # a subclass may make it a field, a constant or a property

        @property
        def state_names(self) -> tuple[str, ...]: ...

    def initial(self, p: Params) -> Initial:
        """Give the distribution of the state at the first row.

        Args:
            p: the parameters' values, by name.

        Returns:
            A distribution, ``ss.Diffuse()``, ``ss.Stationary()``, or a tuple of these in the order of the state. It may
                also be an ``ss.Simulator``; and ``ss.Before`` puts it at an earlier time.
        """
        raise self._lacks("initial(p)")

    def transition(self, p: Params, x: Array, step: Step) -> Distribution:
        """Give the state equation: the distribution of the state at ``step.t``, given the one before.

        Args:
            p: the parameters' values, by name.
            x: the state a time ``step.dt`` earlier.
            step: the row's time, the time since the row before, and its inputs.

        Returns:
            A distribution, or an ``ss.Simulator`` if the state can only be drawn.
        """
        raise self._lacks("transition(p, x, step)")

    def observation(self, p: Params, x: Array, step: Step) -> Distribution:
        """Give the observation equation: the distribution of a row of ``y``, given its state.

        Args:
            p: the parameters' values, by name.
            x: the state at this row.
            step: the row's time, the time since the row before, and its inputs.

        Returns:
            A distribution; or a tuple of independent ones, which fill the columns of ``y`` in order.
        """
        raise self._lacks("observation(p, x, step)")

    def default_filter(self) -> Integrator | None:
        """The filter when none is named; ``None`` for the best that applies."""
        return None

    @optional
    def transition_statistics(self, before: Array, x: Array, step: Step) -> dict[str, Any]:
        """Give one transition's terms of the sufficient statistics, for ``Storvik`` and the like. This is optional.

        Args:
            before: the state at the row before.
            x: the state at this row.
            step: the row's time, the time since the row before, and its inputs.

        Returns:
            Terms by name, which are summed over the rows.
        """
        raise NotImplementedError

    @optional
    def observation_statistics(self, x: Array, y: Array, step: Step) -> dict[str, Any]:
        """Give one observation's terms of the sufficient statistics. This is optional.

        Args:
            x: the state at this row.
            y: its observation.
            step: the row's time, the time since the row before, and its inputs.

        Returns:
            Terms by name, which are summed over the rows.
        """
        raise NotImplementedError

    @optional
    def posterior(self, statistics: dict[str, Any], /) -> dict[str, Any]:
        """Give the parameters' posterior given the states, from the sufficient statistics. This is optional.

        Args:
            statistics: the sums of the terms of ``transition_statistics`` and ``observation_statistics``, by name.

        Returns:
            Each free parameter's distribution, in the form of a prior.
        """
        raise NotImplementedError

    def _lacks(self, method: str) -> ModelError:
        return ModelError(f"{self.model_name} has no method {method}, which a state-space model needs.")
