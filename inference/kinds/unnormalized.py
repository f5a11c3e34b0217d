"""Models whose likelihood has a normaliser that cannot be computed."""

from typing import Any

from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.model.base import Params
from statespace.core.model.calls import number_from
from statespace.core.model.unnormalized import Unnormalized
from statespace.inference.mcmc.exchange import Exchange, draw_by_steps

SETTLING_STEPS = 1000
"""Of a model that makes data only by MCMC."""


class UnnormalizedModel(Unnormalized):
    """The base of a doubly intractable model, whose likelihood has a normalising constant that cannot be computed.

    That constant depends on the parameters, as in a Markov random field. Write ``prior``, ``log_unnormalized``, and one
    way to make data: ``simulate`` or ``resample``. ``Exchange`` then samples the posterior.

    Examples:
        >>> import jax
        >>> from numpyro import distributions as dist
        >>> class Waits(ss.UnnormalizedModel):
        ...     def prior(self):
        ...         return {"rate": dist.Gamma(3.0, 2.0)}
        ...     def log_unnormalized(self, p, data):
        ...         return -p["rate"] * data.y.sum()
        ...     def simulate(self, p, design, key):
        ...         return jax.random.exponential(key, (len(design),)) / p["rate"]
        >>> ss.simulate(Waits(), {"rate": 2.0}, ss.Data(t=range(40))).y.shape
        (40,)
    """

    def default_engine(self) -> Any:
        return Exchange()

    def why_no_likelihood(self) -> str:
        return "has a normaliser that cannot be computed"

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Any]:
        if self.defines("simulate"):
            return super().draw_data(p, design, key)
        return draw_by_steps(self, p, design, key, SETTLING_STEPS).y, None

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        return [] if data.y is None else number_from(self, "log_unnormalized", p, data)
