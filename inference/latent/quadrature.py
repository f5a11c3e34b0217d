"""Integrating out one scalar latent value a row."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to

from statespace.core.data.series import Data
from statespace.core.errors import EngineError
from statespace.core.method import count
from statespace.core.model import params
from statespace.core.model.base import Params
from statespace.core.model.calls import explained
from statespace.core.model.distributions import constrained
from statespace.core.model.integrator import Integrator
from statespace.core.model.latent import Latent
from statespace.core.runtime import compiled
from statespace.numerics.trees import choose, frozen

DROP = 32.0
"""The rule reaches to where the integrand has fallen by this many nats."""


class Nodes(NamedTuple):
    """Latent values (node × row), and the log of each one's share of its row's likelihood."""

    z: Array
    log_joint: Array

    @property
    def log_rows(self) -> Array:
        return jax.nn.logsumexp(self.log_joint, axis=0)

    @property
    def weights(self) -> Array:
        """The posterior of each row's latent value."""
        return jax.nn.softmax(self.log_joint, axis=0)


class Quadrature(Integrator):
    """Adaptive quadrature, which integrates out the scalar latent value of each row of an ``ss.LatentModel``.

    It is the default for such a model; pass another as an engine's ``filter=``. The nodes are placed round each row's
    own posterior mode, which should be its only one. The latent is mapped to the real line, and the trapezoid rule is
    applied after a sinh map, so that a sharp peak and a long tail are both resolved. A latent with finitely many values
    is summed over exactly.

    Attributes:
        nodes: the number of nodes for each row; 48 by default.

    Examples:
        >>> model, data, truth = ss.examples.overdispersed()
        >>> round(float(ss.log_likelihood(model, data, truth, ss.Quadrature(nodes=96))))
        -259
    """

    nodes: int = count(48)

    def __check_init__(self) -> None:
        self.require_count("nodes", 4)

    def integrate(self, model: Latent, data: Data, p: Params, key: Array) -> Array:
        return self.log_likelihood(model, data, p)

    def log_likelihood(self, model: Latent, data: Data, p: Params) -> Array:
        return self.place(model, data, p).log_rows.sum()

    def place(self, model: Latent, data: Data, p: Params) -> Nodes:
        if problem := why_not(model, data):
            raise EngineError(
                f"Quadrature needs a scalar latent, continuous or of few values, but {problem}; EM would work."
            )
        latent = model.latents(p, data)
        if model.defines("latent_rule"):
            with explained(f"{model.model_name}.latent_rule"):
                z, log_weights = model.latent_rule(p, data, self.nodes)
        elif latent.has_enumerate_support:
            values = latent.enumerate_support(expand=False)
            z = jnp.broadcast_to(values.reshape(-1, 1), (len(values), len(data)))
            log_weights = latent.log_prob(z)
        else:
            u, log_steps = self._rule(*frozen((model, data, p)))
            z, log_density = constrained(latent, u)
            log_weights = log_steps + log_density
        return Nodes(z, log_weights + jax.vmap(lambda z: model.log_rows(p, z, data))(z))

    def _rule(self, model: Latent, data: Data, p: Params) -> tuple[Array, Array]:
        def log_joint(u: Array) -> Array:
            z, log_density = constrained(model.latents(p, data), u)
            value = log_density + model.log_rows(p, z, data)
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        keys = jax.random.split(jax.random.key(0), 9)
        tried = biject_to(model.latents(p, data).support).inv(jax.vmap(lambda k: model.draw_latents(p, data, k))(keys))
        tried = jnp.where(jnp.isfinite(tried), tried, 0.0)
        start = jnp.take_along_axis(tried, jax.vmap(log_joint)(tried).argmax(0)[None], 0)[0]
        mode, top, scale = _climb(log_joint, start, tried.std(0) + 1e-300)

        def halve(_: Array, bracket: Array) -> Array:
            middle = bracket.mean(0)
            inside = jax.vmap(log_joint)(mode + scale * jnp.sinh(middle)) > top - DROP
            return jnp.where(inside, jnp.stack([middle, bracket[1]]), jnp.stack([bracket[0], middle]))

        bracket = jnp.array([[-1.0, 1.0], [-9.0, 9.0]])[..., None] + 0 * mode
        low, high = lax.fori_loop(0, 7, halve, bracket)[0]
        x = low + (high - low) * np.linspace(0, 1, self.nodes)[:, None]
        return mode + scale * jnp.sinh(x), jnp.log(scale * jnp.cosh(x) * (high - low) / (self.nodes - 1))


def why_not(model: Latent, data: Data) -> str | None:
    """Why quadrature does not apply to a model."""
    return compiled.inspect(_why_not, model, data)


def _why_not(model: Latent, data: Data) -> str | None:
    d = model.latents(params.placeholders(model, data), data)
    if d.event_shape:
        return f"that of {model.model_name} has shape {d.event_shape}"
    return (
        f"that of {model.model_name} has no largest value"
        if d.support.is_discrete and not d.has_enumerate_support
        else None
    )


def _climb(function: Callable[[Array], Array], start: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Each row's maximum, its value and the sd that its curvature implies, by Newton steps within a trust region."""

    def expand(u: Array) -> tuple[Array, Array, Array]:
        ones = jnp.ones_like(u)
        (value, slope), (_, curvature) = jax.jvp(lambda u: jax.jvp(function, (u,), (ones,)), (u,), (ones,))
        return value, slope, -curvature

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, value, slope, curvature, reach, step, number = carry
        tried = expand(u + step)
        better = (tried[0] >= value) & jnp.isfinite(tried[1] + tried[2])
        u, value, slope, curvature = choose(better, (u + step, *tried), carry[:4])
        # Far up an exponential wall Newton's steps stay short, so one that has not turned the slope is doubled.
        steep = better & (slope * step > 0) & (slope**2 > 100 * curvature)
        reach = jnp.where(better, jnp.maximum(reach, 2 * jnp.abs(step)), jnp.abs(step) / 4)
        newton = jnp.where(curvature > 0, slope / curvature, jnp.sign(slope) * reach)
        step = jnp.where(steep & (jnp.abs(newton) < 2 * jnp.abs(step)), 2 * step, newton).clip(-reach, reach)
        return u, value, slope, curvature, reach, step, number + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[6] == 0) | ((jnp.abs(carry[2] * carry[5]) > 1e-6).any() & (carry[6] < 200))

    zeros = jnp.zeros_like(start)
    first: tuple[Array, ...] = start, zeros - jnp.inf, zeros, zeros, spread, zeros, jnp.zeros((), int)
    mode, top, _, curvature, *_ = lax.while_loop(unfinished, advance, first)
    return mode, top, jnp.where(curvature > 0, curvature**-0.5, spread)
