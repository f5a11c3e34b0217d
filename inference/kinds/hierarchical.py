"""Hierarchical models: each series of a panel has values of its own, from a population that is learned."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro.distributions import Distribution, biject_to

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.errors import InputError, ModelError, listing
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Chooser, Params, walk
from statespace.core.model.calls import explained
from statespace.core.model.integrator import Integrator
from statespace.core.model.params import bijection, completed, layout
from statespace.core.results.fit import Fit
from statespace.inference.kinds.pooled import Pooled
from statespace.inference.kinds.population import Population, spread_prior
from statespace.inference.optimize.intervals import delta_method
from statespace.numerics import newton, small
from statespace.numerics.gaussian import LOG_TWO_PI


class Hierarchical(Pooled):
    """A multilevel, or random-effects, model of a panel: some parameters vary between series, and the rest are shared.

    A varying parameter ``x`` gets a first axis, for the series. By default its values are normal on the unconstrained
    scale, round ``x_center``, which has the model's prior for ``x``, and with the sd ``x_spread``.

    A sampler draws all of these. An optimiser integrates the series' values out by Laplace's method, and then reports
    each at its conditional mode, with an error that includes the population's.

    Args:
        model: the model of one series.
        varying: the names of the parameters that vary.
        population: your own, in the form of a prior: its entry for a varying name is one series' distribution, and the
            others are the population's parameters.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> multilevel = ss.Hierarchical(model, varying=["level_sd"])
        >>> population = {"level_sd_center": 0.5, "level_sd_spread": 0.3, "noise_sd": 1.0}
        >>> panel = ss.simulate(multilevel, population, ss.Panel({name: ss.Data(t=range(20)) for name in "abc"}))
        >>> list(panel)
        ['a', 'b', 'c']
    """

    varying: tuple[str, ...]
    population: tuple[tuple[str, Any], ...]

    def __init__(self, model: BaseModel, varying: Sequence[str], population: Any = None) -> None:
        self.model, self.varying = model, (varying,) if isinstance(varying, str) else tuple(dict.fromkeys(varying))
        self.population = tuple(dict(population or {}).items())
        if not self.varying:
            raise InputError("ss.Hierarchical needs the name of at least one parameter that varies.")

    @property
    def model_name(self) -> str:
        return f"Hierarchical {self.model.model_name}"

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        count = len(self._packed(data).lengths)
        found, populations = self._walk_population(choose, data)
        return found | {name: choose(name, d.expand_by((count,))) for name, d in populations.items()}

    def log_prior(self, p: Params, data: Data) -> Array:
        return BaseModel.log_prior(self, p, data)

    def start(self, data: Data) -> Params:
        own = dict(self.population)
        hints = super().start(data).items()
        return {f"{name}_center" if name in self.varying else name: x for name, x in hints if name not in own}

    def default_engine(self) -> Any:
        return None

    def parameter_axes(self, data: Any) -> dict[str, dict[str, Any]]:
        axes = super().parameter_axes(data)
        found = {name: x for name, x in axes.items() if name not in self.varying}
        series = {data.series: list(data)} if isinstance(data, Panel) else {"series": range(len(data.lengths))}
        for name in self.varying:
            found[name] = series | axes.get(name, {})
            found |= {f"{name}_center": axes[name]} if name in axes and name not in dict(self.population) else {}
        return found

    def for_optimizers(self) -> BaseModel:
        return _Marginal(self.model, self.varying, self.population)

    def for_values(self, params: Any) -> BaseModel:
        given = getattr(params, "params", params)
        return self.for_optimizers() if isinstance(given, Mapping) and not given.keys() & set(self.varying) else self

    def for_series(self, params: Any, panel: Panel, name: Any) -> Any:
        given, free = getattr(params, "params", params), layout(self.model, panel[name].bare()).free
        if absent := [repr(x) for x in self.varying if x not in given]:
            raise InputError(f"No value is given for {listing(absent)}, which each series needs.")
        labeled = isinstance(params, Fit) and self.varying[0] in params.axes
        names = list(next(iter(params.axes[self.varying[0]].values()))) if labeled else list(panel)
        if name not in names or any(np.shape(given[x])[:1] != (len(names),) for x in self.varying):
            raise InputError(f"The parameters have no values of {listing(self.varying)} for the series {name!r}.")

        def own(values: Params, axis: int) -> Params:
            kept = {x: value for x, value in values.items() if x in free}
            return kept | {x: np.take(kept[x], names.index(name), axis) for x in self.varying if x in kept}

        if not isinstance(params, Fit):
            return own(given, 0)
        draws = own(params.draws, 2) if set(free) <= params.draws.keys() else {}
        return dataclasses.replace(params, params=own(given, 0), draws=draws, model=self.model.model_name, axes={})

    def _of_series(self, p: Params, series: Data, number: Any) -> Params:
        free = layout(self.model, series).free
        return {name: jnp.asarray(p[name])[number] if name in self.varying else p[name] for name in free}

    def _walk_population(self, choose: Chooser, data: Data) -> tuple[Params, dict[str, Distribution]]:
        """The parameters that the series share, and for each that varies, one series' distribution."""
        series, own = self._longest(data), dict(self.population)
        self._require_names(series)
        found = walk({k: x for k, x in own.items() if k not in self.varying}, choose, "the population")
        populations: dict[str, Distribution] = {}

        def one(name: str, prior: Distribution) -> Array:
            if name not in self.varying:
                found[name] = choose(name, prior)
                return found[name]
            if name in own:
                populations[name] = _own_population(name, own[name], prior, found)
                return distributions.any_value(prior)
            found[f"{name}_center"] = center = choose(f"{name}_center", prior)
            found[f"{name}_spread"] = spread = choose(f"{name}_spread", spread_prior(name, prior))
            populations[name] = Population(prior, center, spread)
            return center

        self.model.walk_prior(one, series)
        return found, populations

    def _require_names(self, series: Data) -> None:
        shapes, free = layout(self.model, series)
        if strange := [repr(name) for name in self.varying if name not in free]:
            raise ModelError(
                f"{self.model.model_name} has no free parameter {listing(strange, 'or')}: it has {listing(free)}."
            )
        added = [f"{name}_{part}" for name in self.varying for part in ("center", "spread")]
        if taken := [repr(x) for x in [*added, *dict(self.population)] if x in shapes and x not in self.varying]:
            raise ModelError(
                f"{self.model.model_name} has a parameter {listing(taken)}, as its population would: rename it."
            )


def _own_population(name: str, entry: Any, prior: Distribution, p: Params) -> Distribution:
    with explained(f"The entry {name!r} of the population"):
        found = entry if isinstance(entry, Distribution) else entry(dict(p))
        if not isinstance(found, Distribution):
            raise ModelError(f"The entry {name!r} of the population must give a distribution.")
        return found.expand(prior.shape()[: len(prior.shape()) - found.event_dim])


class _Marginal(Hierarchical):
    """The same with each series' values integrated out by Laplace's method, on their unconstrained scale."""

    costly_derivatives = True

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        return self._walk_population(choose, data)[0]

    def integrated_log_likelihood(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        return self._modes(p, data, integrator)[0].sum()

    def pointwise_terms(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        """A series' rows are not independent once its values are integrated out, so the series has one term."""
        return self._modes(p, data, integrator)[0]

    def unbiased_integrators(self, data: Data, integrator: Integrator | None, particles: int) -> list[Integrator]:
        """Each series' mode is found by derivatives, which a particle filter lacks."""
        return []

    def conditional_estimates(
        self, near: Callable[[Array], Params], size: int, data: Data, integrator: Integrator | None, level: float
    ) -> list[Params]:
        """Each series' conditional variance, plus what the other estimates pass on (Kass and Steffey, 1989)."""
        populations = self._populations(near(jnp.zeros(size)), data)
        onto = {
            x: biject_to(d.support.base if isinstance(d, Population) else d.support) for x, d in populations.items()
        }
        unravel = ravel_pytree({x: _typical(d, onto[x]) for x, d in populations.items()})[1]

        def located(scores: Array) -> tuple[Array, tuple[Array, Array]]:
            p = near(scores)
            _, modes, roots = self._modes(p, data, integrator)
            values = self._values(self._populations(p, data))[0]

            def position(mode: Array) -> Array:
                return ravel_pytree({name: onto[name].inv(x) for name, x in values(mode)[0].items()})[0]

            positions = jax.vmap(position)(modes)
            return positions, (positions, jax.vmap(jax.jacfwd(position))(modes) @ roots)

        def constrain(position: Array) -> Params:
            return {name: onto[name](u) for name, u in unravel(position).items()}

        shifts, (positions, roots) = jax.jacfwd(located, has_aux=True)(jnp.zeros(size))
        roots = jnp.concatenate([roots, shifts], -1)
        return jax.vmap(lambda position, root: delta_method(constrain, position, root, level, False))(positions, roots)

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Any]:
        key, *keys = jax.random.split(key, 1 + len(self.varying))
        count, populations = len(self._packed(design).lengths), self._populations(p, design).items()
        values = {name: d.sample(own, (count,)) for (name, d), own in zip(populations, keys, strict=True)}
        y, latent = self._joint.draw_data(p | values, design, key)
        return y, latent | {"series": values}

    def latent_truth(self, latent: Any) -> Params:
        return latent["series"]

    def _of_series(self, p: Params, series: Data, number: Any) -> Params:
        """With any value that is allowed for each varying parameter."""
        return self.model.walk_prior(
            lambda name, prior: distributions.any_value(prior) if name in self.varying else p[name], series
        )

    @property
    def _joint(self) -> Hierarchical:
        return Hierarchical(self.model, self.varying, self.population)

    def _populations(self, p: Params, data: Data) -> dict[str, Distribution]:
        return self._walk_population(lambda name, prior: p[name], data)[1]

    def _values(self, populations: dict[str, Distribution]) -> tuple[Any, Array]:
        """A function from a series' position to its values and that position's log density; and where to start."""
        onto = {name: bijection(name, d) for name, d in populations.items()}
        start, unravel = ravel_pytree({name: _typical(d, onto[name]) for name, d in populations.items()})

        def values(position: Array) -> tuple[Params, Array]:
            found, total = {}, jnp.zeros(())
            for name, u in unravel(position).items():
                found[name], log_density = distributions.constrained(populations[name], u)
                standard = isinstance(populations[name], Population)  # exactly, however small the spread
                total += (dist.Normal().log_prob(u) if standard else log_density).sum()
            return found, total

        return values, start

    def _modes(self, p: Params, data: Data, integrator: Integrator | None) -> tuple[Array, Array, Array]:
        """For each series: its log marginal likelihood, its conditional mode, and a root of the covariance there."""
        values, start = self._values(self._populations(p, data))

        def one(shared: Params, series: Data, number: Array) -> tuple[Array, Array, Array]:
            def energy(position: Array) -> Array:
                own, log_density = values(position)
                whole = completed(self.model, series, shared | own)
                return -log_density - self._log_likelihood(whole, series, integrator, jax.random.key(0))

            mode, reached = newton.minimize(energy, start, 100, 1e-12)
            at = newton.expand(energy, mode)
            lower = small.cholesky(at.hessian)
            value = len(mode) * LOG_TWO_PI / 2 - at.value - jnp.log(jnp.diagonal(lower)).sum()
            return jnp.where(reached, value, jnp.nan), mode, small.solve_upper(lower.T, jnp.eye(len(mode)))

        return self._by_series(one, p, data)


def _typical(d: Distribution, onto: Any) -> Array:
    """The position of a population's mean, or else the origin."""
    zeros = jnp.zeros(onto.inverse_shape(d.shape()))
    try:
        position = onto.inv(jnp.broadcast_to(d.mean, d.shape()))
    except NotImplementedError:
        return zeros
    return jnp.where(jnp.isfinite(position), position, zeros)
