"""The Gaussian process."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from statespace.core.data import Data
from statespace.core.errors import InputError, listing
from statespace.core.model import Params
from statespace.models.emulator.base import Emulator, Scales
from statespace.numerics import small

KERNELS = ("squared_exponential", "matern52", "matern32", "matern12")


class GaussianProcess(Emulator):
    """A stationary process with a ``mean``, a ``signal_sd``, ``length_scales`` and a nugget, ``noise_sd``.

    Attributes:
        kind: ``"squared_exponential"``, or Matérn's with ν = 5/2, 3/2 or 1/2: ``"matern52"`` and so on.
        active: for each input, whether the surface depends on it; by default all do.
    """

    kind: str = KERNELS[0]
    active: Any = eqx.field(default=None, converter=lambda x: np.asarray(x, bool) if isinstance(x, list | tuple) else x)

    def __check_init__(self) -> None:
        if self.kind not in KERNELS:
            raise InputError(f"A GaussianProcess's kind must be {listing(KERNELS, 'or')}, not {self.kind!r}.")

    def hyperprior(self, scales: Scales) -> dict[str, Any]:
        return {
            "mean": dist.Normal(scales.center, 5 * scales.spread),
            "signal_sd": dist.LogNormal(jnp.log(scales.spread), 2.0),
            "length_scales": dist.LogNormal(jnp.log(scales.span), 1.5),
        }

    def level(self, p: Params, scales: Scales) -> Array:
        return p["mean"]

    def kernel(self, p: Params, scales: Scales, a: Array, b: Array) -> Array:
        rates = (1.0 if self.active is None else self.active) / p["length_scales"]
        square = sum(((a[..., j] - b[..., j]) * rates[j]) ** 2 for j in range(len(rates)))
        if self.kind == "squared_exponential":
            return p["signal_sd"] ** 2 * jnp.exp(-square / 2)
        r = small.root(jnp.asarray(int(self.kind[-2]) * square))
        return (
            p["signal_sd"] ** 2
            * {"matern12": 1, "matern32": 1 + r, "matern52": 1 + r + r * r / 3}[self.kind]
            * jnp.exp(-r)
        )

    def start(self, data: Data) -> Params:
        """The likeliest of a few lengths and levels of noise."""
        scales = self.scales_for(data)
        width = jnp.sqrt(len(scales.span) if self.active is None else jnp.maximum(jnp.sum(self.active), 1))

        def at(shares: Array) -> Params:
            sizes = {"length_scales": shares[0] * width * scales.span, "noise_sd": shares[1] * scales.spread}
            return {"mean": scales.center, "signal_sd": scales.spread} | sizes

        grid = jnp.array([(length, noise) for length in (0.06, 0.15, 0.4) for noise in (0.03, 0.3)])
        return at(grid[jnp.nanargmax(lax.map(lambda shares: self.log_likelihood(at(shares), data), grid))])
