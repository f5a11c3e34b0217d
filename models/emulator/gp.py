"""The Gaussian process."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from statespace import Data, InputError
from statespace.extend import Params, listing
from statespace.models.emulator.base import Emulator
from statespace.models.emulator.regression import Scales
from statespace.numerics import small

KERNELS = ("squared_exponential", "matern52", "matern32", "matern12")


class GaussianProcess(Emulator):
    """Gaussian-process regression (kriging), with a stationary kernel and a length scale for each input.

    The data are ``ss.Data(y, x=inputs)``. The parameters are the ``mean``, the ``signal_sd``, the ``length_scales`` in
    the inputs' units, and a nugget, ``noise_sd``. ``emulate`` tunes it and gives its surface.

    Attributes:
        kind: ``"squared_exponential"``, or Matérn's with ν = 5/2, 3/2 or 1/2: ``"matern52"`` and so on.
        active: for each input, whether the surface depends on it; by default all do.
        additive: whether to add a process in each input alone, with ``main_sd`` and one ``main_length``, a share of
            each range. Without that, an input whose effect is small beside the others' is smoothed far too much.
        scales: the inputs' ranges and the output's mean and spread, which the priors are in units of; by default, taken
            from the data.
        known_noise: the standard deviation of the outputs' noise, if it is known.
    """

    kind: str = KERNELS[0]
    active: Any = eqx.field(default=None, converter=lambda x: np.asarray(x, bool) if isinstance(x, list | tuple) else x)
    additive: bool = False

    def __check_init__(self) -> None:
        if self.kind not in KERNELS:
            raise InputError(f"A GaussianProcess's kind must be {listing(KERNELS, 'or')}, not {self.kind!r}.")

    def hyperprior(self, scales: Scales) -> dict[str, Any]:
        entries = {
            "mean": dist.Normal(scales.center, 5 * scales.spread),
            "signal_sd": dist.LogNormal(jnp.log(scales.spread), 2.0),
            "length_scales": dist.LogNormal(jnp.log(scales.span), 1.5),
        }
        if self.additive:
            entries["main_sd"] = dist.LogNormal(jnp.full(len(scales.span), jnp.log(0.1 * scales.spread)), 2.0)
            entries["main_length"] = dist.LogNormal(np.log(0.3), 0.7)
        return entries

    def level(self, p: Params, scales: Scales) -> Array:
        return p["mean"]

    def kernel(self, p: Params, scales: Scales, a: Array, b: Array) -> Array:
        return p["signal_sd"] ** 2 * self.correlation(p, a, b) + self.main_effects(p, scales, a, b)

    def correlation(self, p: Params, a: Array, b: Array) -> Array:
        """Of the process in all the inputs."""
        rates = self._mask / p["length_scales"]
        return self._decay(sum(((a[..., j] - b[..., j]) * rates[j]) ** 2 for j in range(len(rates))))

    def main_effects(self, p: Params, scales: Scales, a: Array, b: Array) -> Any:
        """The covariance of the processes in one input each."""
        if not self.additive:
            return 0.0
        sizes, rates = self._mask * p["main_sd"] ** 2, 1 / (p["main_length"] * scales.span)
        return sum(sizes[j] * self._decay(((a[..., j] - b[..., j]) * rates[j]) ** 2) for j in range(len(rates)))

    def start(self, data: Data) -> Params:
        """The likeliest of a few lengths and levels of noise."""
        scales = self.scales_for(data)
        width = jnp.sqrt(len(scales.span) if self.active is None else jnp.maximum(jnp.sum(self.active), 1))

        def at(shares: Array) -> Params:
            sizes = {"length_scales": shares[0] * width * scales.span, "noise_sd": shares[1] * scales.spread}
            if self.additive:
                sizes |= {"main_sd": jnp.full(len(scales.span), 0.2 * scales.spread), "main_length": jnp.asarray(0.3)}
            return {"mean": scales.center, "signal_sd": scales.spread} | sizes

        grid = jnp.array([(length, noise) for length in (0.06, 0.15, 0.4) for noise in (0.03, 0.3)])
        return at(grid[jnp.nanargmax(lax.map(lambda shares: self.log_likelihood(at(shares), data), grid))])

    @property
    def _mask(self) -> Any:
        return 1.0 if self.active is None else self.active

    def _decay(self, square: Any) -> Array:
        if self.kind == "squared_exponential":
            return jnp.exp(-square / 2)
        r = small.root(int(self.kind[-2]) * square)
        return (1 + {"matern12": 0 * r, "matern32": r, "matern52": r + r * r / 3}[self.kind]) * jnp.exp(-r)
