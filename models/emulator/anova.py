"""Smoothing-spline ANOVA: main effects and two-way terms (Wahba, 1990)."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf
from numpyro import distributions as dist

from statespace import Data, Engine, InputError, Tune
from statespace.extend import Params
from statespace.models.emulator.base import Emulator
from statespace.models.emulator.regression import Scales

ROUGH, WHOLE = 1 / 360, 1 / 12 + 1 / 360
"""The mean variance of the Sobolev kernel on the unit interval, without its linear part and with it."""


class SplineANOVA(Emulator):
    """Smoothing-spline ANOVA: a surface that is a sum of smooth main effects and two-way interactions.

    The data are ``ss.Data(y, x=inputs)``. Each term has mean zero over every input's range, and for cubic splines the
    linear effects are not penalised. The parameters are ``term_sd``, each term's prior root mean square, in the order
    of ``terms``; ``noise_sd``; and for the Gaussian kernel one ``length``, as a share of each range.

    Attributes:
        kind: ``"sobolev"``, for cubic splines, or ``"gaussian"``.
        order: 1 for main effects alone, or 2 for two-way interactions as well.
        criterion: how the default engine chooses the smoothing: by the marginal ``"likelihood"``, or by ``"gcv"``.
        scales: the inputs' ranges and the output's mean and spread, which the priors are in units of; by default, taken
            from the data.
        known_noise: the standard deviation of the outputs' noise, if it is known.
    """

    kind: str = "sobolev"
    order: int = 2
    criterion: str = "likelihood"

    def __check_init__(self) -> None:
        if self.kind not in ("sobolev", "gaussian") or self.order not in (1, 2):
            raise InputError(
                f"The kind must be sobolev or gaussian, and the order 1 or 2, not {self.kind!r} and {self.order}."
            )

    def terms(self, inputs: int) -> list[tuple[int, ...]]:
        """The inputs of each term: the main effects, and then the pairs."""
        return [term for size in range(1, self.order + 1) for term in itertools.combinations(range(inputs), size)]

    def hyperprior(self, scales: Scales) -> dict[str, Any]:
        typical = scales.spread * self._shares(len(scales.span))
        length = {"length": dist.LogNormal(np.log(0.3), 0.7)} if self.kind == "gaussian" else {}
        return {"term_sd": dist.LogNormal(jnp.log(typical), 3.0)} | length

    def start(self, data: Data) -> Params:
        scales = self.scales_for(data)
        sizes = {"term_sd": scales.spread * self._shares(len(scales.span)), "noise_sd": 0.2 * scales.spread}
        return sizes | ({"length": 0.3} if self.kind == "gaussian" else {})

    def default_engine(self) -> Engine:
        return Tune(self.criterion)

    def basis(self, scales: Scales, x: Array) -> Array:
        return jnp.column_stack(
            [jnp.ones(len(x)), *((x - scales.low) / scales.span - 0.5).T[: self._free_slopes * x.shape[1]]]
        )

    def kernel(self, p: Params, scales: Scales, a: Array, b: Array) -> Array:
        return self.combine(p["term_sd"] ** 2, *self.factors(p, scales, a, b))

    def factors(self, p: Params, scales: Scales, a: Array, b: Array) -> tuple[Array, Array]:
        """Each input's kernel, along the first axis: for its main effect, and for its pairs."""
        s, t = (jnp.moveaxis((x - scales.low) / scales.span, -1, 0) for x in (a, b))
        if self.kind == "gaussian":
            return (_gaussian(s, t, p["length"]),) * 2
        rough = _sobolev(s, t)
        whole = (rough + (s - 0.5) * (t - 0.5)) / WHOLE
        return rough / ROUGH if self._free_slopes else whole, whole

    def combine(self, variances: Array, mains: Array, paired: Array) -> Array:
        """The sum of the terms' kernels, at these variances."""
        count = len(mains)
        total = jnp.asarray(sum(variances[j] * mains[j] for j in range(count)))
        if self.order == 1 or count == 1:
            return total
        pairs = jnp.zeros((count, count)).at[np.triu_indices(count, 1)].set(variances[count:])

        def add(j: Array, total: Array) -> Array:
            return total + paired[j] * sum(pairs[j, k] * paired[k] for k in range(1, count))

        return lax.fori_loop(0, count - 1, add, total)  # several times as fast as a product of matrices this thin

    @property
    def _free_slopes(self) -> bool:
        return self.kind == "sobolev"

    def _shares(self, inputs: int) -> np.ndarray:
        return np.array([0.5 / inputs ** (len(term) / 2) for term in self.terms(inputs)])


def _sobolev(s: Array, t: Array) -> Array:
    """The cubic spline's kernel, by Bernoulli polynomials. Beyond the unit interval it goes on in a straight line."""
    u, v = jnp.clip(s, 0, 1) - 0.5, jnp.clip(t, 0, 1) - 0.5
    past_s, past_t, gap = s - 0.5 - u, t - 0.5 - v, u - v
    size = jnp.abs(gap)
    quartic = (gap * (1 - size)) ** 2 - 1 / 30
    slope, bend = 2 * gap * (1 - size) * (1 - 2 * size), 2 - 12 * size * (1 - size)
    product = (u * u / 2 - 1 / 24 + past_s * u) * (v * v / 2 - 1 / 24 + past_t * v)
    return product - (quartic + (past_s - past_t) * slope - past_s * past_t * bend) / 24


def _gaussian(s: Array, t: Array, length: Array) -> Array:
    """The Gaussian kernel, less its part along the constants (Durrande et al., 2013), at a mean variance near one."""

    def mean(s: Array) -> Array:
        return length * np.sqrt(np.pi / 2) * (erf((1 - s) / (np.sqrt(2) * length)) + erf(s / (np.sqrt(2) * length)))

    overall = 2 * mean(jnp.zeros(())) + 2 * length**2 * jnp.expm1(-0.5 / length**2)
    return (jnp.exp(-0.5 * ((s - t) / length) ** 2) - mean(s) * mean(t) / overall) / (1 - overall)
