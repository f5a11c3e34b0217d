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
    """Each row has a latent value of its own, and the rows are independent. Write ``latent`` and ``observation``."""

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
