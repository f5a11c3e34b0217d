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
        """The state at the first row: a distribution, ``ss.Diffuse()``, ``ss.Stationary()``, or a tuple of these.

        It may also be an ``ss.Simulator``; and ``ss.Before`` puts it at an earlier time.
        """
        raise self._lacks("initial(p)")

    def transition(self, p: Params, x: Array, step: Step) -> Distribution:
        """The state at ``step.t``, given that it was ``x`` a time ``step.dt`` earlier.

        It is a distribution, or an ``ss.Simulator`` if it can only be drawn.
        """
        raise self._lacks("transition(p, x, step)")

    def observation(self, p: Params, x: Array, step: Step) -> Distribution:
        """A row of ``y``, given the state ``x``."""
        raise self._lacks("observation(p, x, step)")

    def default_filter(self) -> Integrator | None:
        """The filter when none is named; ``None`` for the best that applies."""
        return None

    @optional
    def transition_statistics(self, before: Array, x: Array, step: Step) -> dict[str, Any]:
        """For ``Storvik`` and the like: one move's terms of the sufficient statistics."""
        raise NotImplementedError

    @optional
    def observation_statistics(self, x: Array, y: Array, step: Step) -> dict[str, Any]:
        """One row's terms of the same."""
        raise NotImplementedError

    @optional
    def posterior(self, statistics: dict[str, Any], /) -> dict[str, Any]:
        """Each free parameter's distribution given the sums of those terms, in the form of a prior."""
        raise NotImplementedError

    def _lacks(self, method: str) -> ModelError:
        return ModelError(f"{self.model_name} has no method {method}, which a state-space model needs.")
