"""Models with one independent latent value a row."""

from typing import Any

from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.errors import EngineError
from statespace.core.model import distributions
from statespace.core.model.base import Params
from statespace.core.model.calls import distribution_from
from statespace.core.model.latent import Latent
from statespace.inference.latent.quadrature import Quadrature


class LatentModel(Latent):
    """The base of a latent-variable model, in which each row has a hidden value of its own and rows are independent.

    Use it for overdispersion, measurement error or a random effect for each row. Write ``prior``, ``latent`` and
    ``observation``. The latent values are integrated out by ``Quadrature``, so the optimisers and samplers take the
    model, as does ``EM``. ``ss.latents`` estimates the values themselves.

    Examples:
        >>> import jax.numpy as jnp
        >>> from numpyro import distributions as dist
        >>> class PoissonLogNormal(ss.LatentModel):
        ...     def prior(self):
        ...         return {"mean": dist.Normal(0.0, 3.0), "sd": dist.HalfNormal(2.0)}
        ...     def latent(self, p, data):
        ...         return dist.Normal(p["mean"], p["sd"])
        ...     def observation(self, p, z, data):
        ...         return dist.Poisson(jnp.exp(z))
        >>> ss.simulate(PoissonLogNormal(), {"mean": 2.0, "sd": 0.7}, ss.Data(t=range(80))).latent.shape
        (80,)
    """

    def choose_integrator(self, data: Data, named: Any) -> Quadrature | None:
        """The named quadrature; else none if the model has its own ``log_likelihood``; else the default one."""
        if named is not None and not isinstance(named, Quadrature):
            raise EngineError(
                f"{self.model_name} has latent values and no states: integrate them with ss.Quadrature()."
            )
        return named or (None if self.defines("log_likelihood") else Quadrature())

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Array]:
        return self.simulate(p, design, key)

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        latent = self.latents(p, data)
        z = distributions.any_value(latent.expand((len(data),)))
        if data.y is None:
            return latent.log_prob(z), distributions.arguments(distribution_from(self, "observation", p, z, data))
        return latent.log_prob(z), self.log_rows(p, z, data)
