"""Reading NumPyro distributions: their moments, draws and densities, with missing values."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution

from statespace.core.model.simulator import Simulator
from statespace.core.runtime.compiled import is_traced
from statespace.numerics import gaussian
from statespace.numerics.factored import Factor, factorize
from statespace.numerics.splitmix import with_any_key

_CORRELATED = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_GAUSSIAN = (dist.Normal, dist.Delta, *_CORRELATED)
_KINKED = (dist.Laplace, dist.AsymmetricLaplace, dist.AsymmetricLaplaceQuantile, dist.Delta)
_CERTAIN = {
    dist.Poisson: "rate",
    dist.BernoulliProbs: "probs",
    dist.BinomialProbs: "probs",
    dist.MultinomialProbs: "probs",
}
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)


class SideBySide(Distribution):
    """A vector of independent ``parts``, which the functions here take one at a time."""

    parts: tuple[Distribution, ...]


def pieces(d: Distribution) -> tuple[Distribution, ...]:
    """Its parts, or else itself."""
    base = innermost(d)
    return base.parts if isinstance(base, SideBySide) else (d,)


def innermost(d: Distribution) -> Distribution:
    """The distribution without the wrappers that only change its shape, or mask it."""
    while isinstance(d, _WRAPPERS):
        d = d.base_dist
    return d


def mask(d: Distribution) -> Any:
    """Which coordinates of a value count, in a shape that broadcasts to it: ``True`` itself if ``d`` has no mask."""
    counted: Any = True
    while isinstance(d, _WRAPPERS):
        if isinstance(d, dist.MaskedDistribution) and d._mask is not True:
            counted = counted & jnp.reshape(d._mask, jnp.shape(d._mask) + (1,) * d.event_dim)
        d = d.base_dist
    return counted


def unmasked(d: Distribution, value: Array) -> Array:
    """The value, with the coordinates that ``d`` masks out as missing."""
    counted = mask(d)
    return value if counted is True else jnp.where(counted, value, jnp.nan)


def name(d: Distribution) -> str:
    return " and ".join(type(innermost(part)).__name__ for part in pieces(d))


def is_gaussian(d: Distribution) -> bool:
    return isinstance(innermost(d), _GAUSSIAN)


class Tempered(dist.MaskedDistribution):
    """A prior whose density is raised to a power: its draws serve as starting values, and for nothing else."""

    def __init__(self, base_dist: Distribution) -> None:
        super().__init__(base_dist, jnp.asarray(True))


class SupportOnly(dist.ImproperUniform):
    """Stands for a proper prior that cannot be drawn from alone."""


def cannot_be_drawn(d: Any) -> bool:
    """Whether it has no draws, or draws that its density does not describe, as under ``.mask(False)``."""
    if isinstance(d, dist.ImproperUniform) or (isinstance(d, dist.MaskedDistribution) and d._mask is not True):
        return True
    return isinstance(getattr(d, "base_dist", None), Distribution) and cannot_be_drawn(d.base_dist)


def is_improper(d: Distribution) -> bool:
    """Whether its density does not integrate to one."""
    return cannot_be_drawn(d) and not isinstance(d, SupportOnly)


def lacks_variance(d: Any) -> bool:
    """Whether it is known to have none, as a Cauchy, whole or cut, or an inverse gamma of a shape up to two."""
    if isinstance(d, dist.InverseGamma) and not is_traced(d.base_dist.concentration):
        return bool(np.min(d.base_dist.concentration) <= 2)
    return isinstance(d, dist.Cauchy | dist.HalfCauchy) or (hasattr(d, "base_dist") and lacks_variance(d.base_dist))


def has_kink(d: Distribution) -> bool:
    """Whether the log density has no second derivative at its mode."""
    return any(isinstance(innermost(part), _KINKED) for part in pieces(d))


def has_marginals(d: Distribution) -> bool:
    """Whether some coordinates of a value may be missing while the others count."""
    return innermost(d).event_shape == () or is_gaussian(d)


def moments(d: Distribution) -> tuple[Array, Array]:
    """The mean as a vector, and the covariance: a matrix, or a vector for independent coordinates.

    Raises ``NotImplementedError`` for a distribution that does not state them.
    """
    base: Any = innermost(d)
    if not has_marginals(d) or isinstance(base, dist.Cauchy | dist.HalfCauchy | Simulator):
        raise NotImplementedError(name(d))

    def vector(value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), d.shape()).ravel()

    mean = vector(base.mean)
    if not isinstance(base, _CORRELATED):
        return mean, vector(base.variance)
    if isinstance(base, dist.MultivariateNormal) and "covariance_matrix" not in vars(base):
        return mean, Factor(jnp.asarray(base.scale_tril, float), jnp.ones(len(mean))).cov
    return mean, jnp.asarray(base.covariance_matrix, float)


def arguments(d: Distribution) -> list[Array]:
    """The arrays that define it; of a simulator, a draw."""
    if not has_density(d):
        return [sample(d, jax.random.key(0))]
    return list(moments(d)) if is_gaussian(d) else jax.tree.leaves(d)


def has_density(d: Distribution) -> bool:
    return not isinstance(innermost(d), Simulator)


def has_moments(d: Distribution) -> bool:
    try:
        moments(d)
    except NotImplementedError:
        return False
    return True


def as_gaussian(d: Distribution) -> gaussian.Gaussian:
    """The normal distribution with the same mean and covariance."""
    mean, cov = moments(d)
    return gaussian.Gaussian(mean, factorize(cov))


def from_noise(d: Distribution, noise: Array) -> Array:
    """A Gaussian's draw, from a vector of standard normal noise."""
    mean, cov = moments(d)
    return mean + jnp.sqrt(cov) * noise if cov.ndim == 1 else gaussian.Gaussian(mean, factorize(cov)).at(noise)


def sample(d: Distribution, key: Array) -> Array:
    """One draw, as a vector. A singular Gaussian is fine."""
    if isinstance(innermost(d), _CORRELATED):
        return as_gaussian(d).sample(key)
    return jnp.ravel(with_any_key(d.sample, key))


def or_nan(d: Distribution, drawn: Array) -> Array:
    """A draw as floats. That of a discrete distribution with a NaN among its arguments is NaN, and not some integer."""
    broken = _is_broken(innermost(d))
    if broken is False:
        return jnp.asarray(drawn, float)
    return jnp.where(jnp.reshape(broken, jnp.shape(broken) + (1,) * innermost(d).event_dim), jnp.nan, drawn)


def _is_broken(d: Any) -> Any:
    """For each member of a discrete distribution's batch, whether an argument is NaN.

    Its draws would not show that, and nor need its density: NumPyro's Bernoulli takes a NaN logit for minus infinity.
    """
    broken: Any = False
    if is_gaussian(d) or not getattr(d.support, "is_discrete", False):
        return broken
    for name, constraint in d.arg_constraints.items():
        value = vars(d).get(name)
        if isinstance(value, Array) and value.dtype.kind == "f" and not dist.constraints.is_dependent(constraint):
            broken = broken | jnp.isnan(value).any(tuple(range(-constraint.event_dim, 0)))
    return broken | _is_broken(innermost(d.base_dist)) if hasattr(d, "base_dist") else broken


def any_value(d: Distribution) -> Array:
    """Some point of the support."""
    if not has_density(d):
        return d.sample(jax.random.key(0))
    value = _any_value(d, jnp.zeros(d.shape()))
    return value.astype(int) if _takes_integers(innermost(d)) else value


def log_density(d: Distribution, value: Array) -> Array:
    """The total log density of the coordinates of ``value`` that are not NaN."""
    return log_terms(d, value).sum()


def constrained(d: Distribution, u: Array) -> tuple[Array, Array]:
    """The point of the support that a real number stands for, and the log density of that number."""
    transform = dist.biject_to(d.support)
    value = transform(u)
    return value, d.log_prob(value) + transform.log_abs_det_jacobian(u, value)


def log_inside(d: Distribution, value: Array) -> Array:
    """The total log density, which is minus infinity outside the support."""
    return jnp.where(jnp.all(d.support(value)), d.log_prob(value).sum(), -jnp.inf)


def log_terms(d: Distribution, value: Array) -> Array:
    """Its independent terms. A missing or masked coordinate adds nothing, and leaves the gradient finite.

    A value that is partly missing gives NaN, unless the distribution can leave a coordinate out.
    """
    base: Any = innermost(d)
    value = unmasked(d, value)
    observed = ~jnp.isnan(value)
    if isinstance(base, SideBySide):
        values = jnp.split(value, np.cumsum([math.prod(part.shape()) for part in base.parts])[:-1], -1)
        return jnp.concatenate([log_terms(part, x) for part, x in zip(base.parts, values, strict=True)], -1)
    if isinstance(base, _CORRELATED):
        each = jnp.vectorize(gaussian.log_density, signature="(n),(n),(n,n),(n)->()")
        return each(jnp.where(observed, value, 0.0), base.mean, base.covariance_matrix, observed)
    event = tuple(range(-len(base.event_shape), 0))
    value = jnp.where(observed.all(event, keepdims=True), value, _any_value(base, value))
    if _takes_integers(base):
        terms = jnp.where(value == jnp.floor(value), base.log_prob(value.astype(int)), -jnp.inf)
    else:
        terms = _log_prob(base, value)
    if (broken := _is_broken(base)) is not False:
        terms = jnp.where(broken, jnp.nan, terms)
    left_out = jnp.where(observed.any(event), jnp.nan, 0.0) if event else 0.0
    return jnp.where(observed.all(event), terms, left_out)


def log_vector(d: Distribution, value: Array, *, on_support: bool = False) -> Array:
    """As :func:`log_density`, for a value as a vector, and for a normal that has no variance in some directions.

    There the value is impossible unless it equals the mean. With ``on_support`` it is taken to.
    """
    if not is_gaussian(d):
        return log_density(d, value.reshape(d.shape()))
    value = unmasked(d, value.reshape(d.shape())).ravel()
    observed = ~jnp.isnan(value)
    score = gaussian.log_density_within if on_support else gaussian.log_density
    return score(jnp.where(observed, value, 0.0), *moments(d), observed)


def _log_prob(d: Any, value: Array) -> Array:
    """With finite derivatives where a count is certain to be zero, as at no exposure or at an empty site."""
    if type(d) is dist.NegativeBinomialProbs:
        return jnp.where((d.probs == 0) | (d.total_count == 0), jnp.where(value == 0, 0.0, -jnp.inf), d.log_prob(value))
    if (name := _CERTAIN.get(type(d))) is None or not is_traced(getattr(d, name)):
        return d.log_prob(value)
    argument, safe = getattr(d, name), copy.copy(d)
    certain = argument == 0
    if d.event_shape:  # an empty cell of no probability adds nothing, whatever stands in for that
        setattr(safe, name, jnp.where(certain & (value == 0), 0.5, argument))
        return safe.log_prob(value)
    if name == "probs":  # NumPyro keeps these finite, which lets a search leave a probability that has underflowed
        at_zero = jnp.where(d.support(value), value * np.log(np.finfo(float).tiny), -jnp.inf)
    else:
        at_zero = jnp.where(argument < 0, jnp.nan, jnp.where(value == 0, 0.0, -jnp.inf))
        certain = argument <= 0  # at a negative rate NumPyro gives a zero a probability above one
    setattr(safe, name, jnp.where(certain, 0.5, argument))
    return jnp.where(certain, at_zero, safe.log_prob(value))


def _takes_integers(d: Any) -> bool:
    """Whether it looks its values up in a table, and so cannot take them as floats."""
    inner = [getattr(d, "base_dist", None), *getattr(d, "_component_distributions", ())]
    return isinstance(d, dist.CategoricalProbs | dist.CategoricalLogits) or any(
        map(_takes_integers, filter(None, inner))
    )


def _any_value(d: Distribution, like: Array) -> Array:
    """Some point of the support, to stand in for a missing value."""
    try:
        return jnp.broadcast_to(d.support.feasible_like(like), like.shape)
    except (NotImplementedError, AttributeError, ValueError):
        return jnp.ones_like(like)
