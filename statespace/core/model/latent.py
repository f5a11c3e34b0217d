"""What a model with one independent latent value a row declares."""

import jax
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.errors import InputError, ModelError
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Params, optional
from statespace.core.model.calls import distribution_from


class Latent(BaseModel):
    """The methods of a ``LatentModel`` that a user writes, and that its engines read."""

    def latent(self, p: Params, data: Data) -> Distribution:
        """Give the distribution of the latent values.

        Args:
            p: the parameters' values, by name.
            data: the data set.

        Returns:
            A distribution that is the same for every row, or has a row along its first batch axis.
        """
        raise ModelError(f"{self.model_name} has no method latent(p, data), which a latent model needs.")

    def observation(self, p: Params, z: Array, data: Data) -> Distribution:
        """Give the distribution of the observations, given the latent values.

        Args:
            p: the parameters' values, by name.
            z: each row's latent value.
            data: the data set.

        Returns:
            The distribution of ``data.y``.
        """
        raise ModelError(f"{self.model_name} has no method observation(p, z, data), which a latent model needs.")

    @optional
    def log_likelihood(self, p: Params, data: Data) -> Array:
        """The log likelihood in closed form, in place of quadrature."""
        raise NotImplementedError

    @optional
    def latent_rule(self, p: Params, data: Data, nodes: int) -> tuple[Array, Array]:
        """Values of the latent (node × row), with log weights that integrate against it, for quadrature."""
        raise NotImplementedError

    @optional
    def m_step(self, p: Params, z: Array, weights: Array, data: Data) -> Params | None:
        """For EM: the parameters that maximise the weighted complete-data likelihood."""
        raise NotImplementedError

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
