"""Models with one independent latent value a row."""

import jax
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.errors import InputError, ModelError
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.calls import distribution_from


class LatentModel(BaseModel):
    """Each row has a latent value of its own, and the rows are independent. Write ``latent`` and ``observation``.

    Three more methods are used if a model has them:

    - ``log_likelihood(p, data)``, in place of quadrature.
    - ``latent_rule(p, data, nodes)``: values of the latent (node × row), and log weights that integrate against its
      distribution, in place of the general rule.
    - ``m_step(p, z, weights, data)``: the parameters that maximise the weighted complete-data likelihood.
    """

    _optional_methods = ("log_likelihood", "latent_rule", "m_step")

    def latent(self, p: Params, data: Data) -> Distribution:
        """The latent values' distribution: the same for every row, or with a row along its first batch axis."""
        raise ModelError(f"{self.model_name} has no method latent(p, data), which a latent model needs.")

    def observation(self, p: Params, z: Array, data: Data) -> Distribution:
        """The distribution of ``data.y``, given each row's latent value in ``z``."""
        raise ModelError(f"{self.model_name} has no method observation(p, z, data), which a latent model needs.")

    def latents(self, p: Params, data: Data) -> Distribution:
        """``latent``, checked."""
        d = distribution_from(self, "latent", p, data)
        if d.batch_shape not in ((), (len(data),)):
            raise ModelError(
                f"{self.model_name}.latent has the batch shape {d.batch_shape}, but there are {len(data)} rows: "
                "for a vector in each row, add .to_event(1)."
            )
        return d

    def draw_latents(self, p: Params, data: Data, key: Array) -> Array:
        d = self.latents(p, data)
        return d.sample(key, () if d.batch_shape else (len(data),))

    def log_rows(self, p: Params, z: Array, data: Data) -> Array:
        """Each row's log density, given its latent value."""
        d = distribution_from(self, "observation", p, z, data)
        if len(d.shape()) != data.y.ndim or any(a not in (1, b) for a, b in zip(d.shape(), data.y.shape, strict=True)):
            raise InputError(f"y has shape {data.y.shape}, but {self.model_name}.observation has shape {d.shape()}.")
        return distributions.log_terms(d, data.y).reshape(len(data), -1).sum(1)

    def simulate(self, p: Params, design: Data, key: Array) -> tuple[Array, Array]:
        """Draw ``y`` and the latent values."""
        latent_key, key = jax.random.split(key)
        z = self.draw_latents(p, design, latent_key)
        d = distribution_from(self, "observation", p, z, design)
        if design.y is not None:
            d = d.expand(design.y.shape[: design.y.ndim - d.event_dim])
        return distributions.or_nan(d, d.sample(key)), z
