"""What the emulators share: a Gaussian surface under noise, with priors in the data's own scale."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from statespace import Data, Engine, InputError, Model, Tune
from statespace.extend import Chooser, Params, is_traced, walk
from statespace.models.emulator.regression import JITTER, Scales, Solved, inputs_of, solve
from statespace.models.emulator.surface import Surface
from statespace.numerics.gaussian import LOG_TWO_PI

BLOCK = 2**20


class Emulator(Model):
    """The base class of emulators: regression surfaces with a Gaussian-process prior, seen with noise.

    The data are ``ss.Data(y, x=inputs)``, a row for each run of a simulator. The likelihood has the surface and its
    trend integrated out, so the parameters are the kernel's and ``noise_sd``. To write your own, subclass it with
    ``hyperprior`` and ``kernel``.

    Attributes:
        scales: the inputs' ranges and the output's mean and spread, which the priors are in units of; by default, taken
            from the data.
        known_noise: the standard deviation of the outputs' noise, if it is known.
    """

    scales: Scales | None = eqx.field(default=None, kw_only=True)
    known_noise: float | None = eqx.field(default=None, kw_only=True)

    def hyperprior(self, scales: Scales) -> dict[str, Any]:
        """The priors of the kernel's parameters, by name."""
        raise NotImplementedError

    def kernel(self, p: Params, scales: Scales, a: Array, b: Array) -> Array:
        """The covariance between points. The last axis holds the inputs, and the others broadcast."""
        raise NotImplementedError

    def basis(self, scales: Scales, x: Array) -> Array:
        """The functions whose coefficients have a flat prior."""
        return x[:, :0]

    def level(self, p: Params, scales: Scales) -> Array:
        return scales.center

    def condition(self, params: Any, data: Data) -> Surface:
        """Give the posterior of the surface.

        Args:
            params: a ``Fit``, whose estimate is used, or a dict of values.
            data: the runs.

        Returns:
            A ``Surface``.
        """
        return Surface.of(self, params, data)

    def default_engine(self) -> Engine:
        return Tune()

    def scales_for(self, data: Data) -> Scales:
        return Scales.of(data) if self.scales is None else self.scales

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        scales = self.scales_for(data)
        unknown = dist.LogNormal(jnp.log(0.05 * scales.spread), 3.0)
        entries = self.hyperprior(scales) | {"noise_sd": self.known_noise or unknown}
        return walk(entries, choose, f"{self.model_name}.hyperprior")

    def gram(self, p: Params, scales: Scales, a: Array, b: Array) -> Array:
        """The kernel between each of some points and each of others, in blocks if they are many."""
        if len(a) * len(b) <= BLOCK:
            return self.kernel(p, scales, a[:, None], b[None])
        return lax.map(lambda row: self.kernel(p, scales, row[None], b), a, batch_size=max(1, BLOCK // len(b)))

    def covariance(self, p: Params, scales: Scales, x: Array) -> Array:
        """That of noisy runs."""
        floor = JITTER * (self.kernel(p, scales, x, x) + 1e-3 * scales.spread**2)
        return self.gram(p, scales, x, x) + jnp.diag(p["noise_sd"] ** 2 + floor)

    def solved(self, p: Params, data: Data) -> Solved:
        scales, x = self.scales_for(data), inputs_of(data)
        return solve(
            self.covariance(p, scales, x), self.basis(scales, x), data.y - self.level(p, scales), scales.spread
        )

    def log_likelihood(self, p: Params, data: Data) -> Array:
        scales, x = self.scales_for(data), inputs_of(data)
        return _log_marginal(
            self.covariance(p, scales, x), data.y - self.level(p, scales), self.basis(scales, x), scales.spread
        )

    def gcv(self, p: Params, data: Data) -> Array:
        """The log of generalised cross-validation, on the scale of a log likelihood.

        It sets only the ratios of the variances, so a second term ties the noise to that of the residuals.
        """
        found, seen = self.solved(p, data), ~jnp.isnan(data.y)
        squares, trace = found.weights @ found.weights + 1e-300, jnp.diagonal(found.precision()) @ seen
        return seen.sum() / 2 * jnp.log(squares / trace**2) + jnp.log(squares / trace) ** 2

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        scales, x = self.scales_for(design), inputs_of(design)
        return self.level(p, scales) + jnp.linalg.cholesky(self.covariance(p, scales, x)) @ jax.random.normal(
            key, (len(x),)
        )

    def check(self, data: Data) -> None:
        super().check(data)
        x = inputs_of(data)
        if data.y.ndim != 1 or x.ndim != 2 or len(x) != len(data) or not x.shape[1]:
            raise InputError(
                f"An emulator needs one y and a row of x for each run, but they are {data.y.shape} and {x.shape}."
            )
        if not is_traced(x) and not np.isfinite(x).all():
            raise InputError(f"An input of row {np.argwhere(~np.isfinite(x))[0, 0]} is missing or infinite.")


def log_marginal(found: Solved, y: Array) -> Array:
    """The restricted log likelihood."""
    freedom = (~jnp.isnan(y)).sum() - found.whitened.shape[1]
    return -(jnp.nan_to_num(y) @ found.weights + found.log_det() + freedom * LOG_TWO_PI) / 2


@jax.custom_jvp
def _log_marginal(cov: Array, y: Array, basis: Array, spread: Array) -> Array:
    return log_marginal(solve(cov, basis, y, spread), y)


@_log_marginal.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """In closed form, which costs a third of differentiating the factorisation. The runs' places are taken as fixed."""
    cov, y, basis, spread = primals
    found, seen = solve(cov, basis, y, spread), ~jnp.isnan(y)
    slopes = (found.weights[:, None] * found.weights - found.precision()) * (seen[:, None] & seen) / 2
    return log_marginal(found, y), (slopes * tangents[0]).sum() - (found.weights * tangents[1]).sum()
