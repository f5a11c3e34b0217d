"""An existing NumPyro function as a model."""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from statespace.core.data.arrays import as_array
from statespace.core.data.series import Data, require_observations
from statespace.core.errors import InputError, ModelError, listing
from statespace.core.model import calls, distributions, numpyro_sites
from statespace.core.model.base import Chooser, Model, Params
from statespace.core.model.dependence import needed
from statespace.core.model.numpyro_sites import Site, is_latent
from statespace.core.runtime import compiled

_handlers = threading.RLock()
"""NumPyro keeps one stack of handlers for the whole process."""


def from_numpyro(function: Callable[..., Any], **fixed: Any) -> Model:
    """Wrap a NumPyro model function, so that it can be fitted, simulated and studied here.

    Its latent sites are the parameters. The function's arguments are filled by name from ``fixed``, then from the
    data's inputs; ``t`` gets the times and ``data`` the whole data set. The observations go to the argument ``y`` or,
    if there is none, to the one argument left over. To simulate, that argument is ``None``, and the last sample site is
    the observation.

    Args:
        function: the NumPyro function. Its latent sites must be continuous.
        **fixed: values for those of its arguments that are not data.

    Returns:
        An ``ss.Model``.

    Examples:
        >>> import numpyro
        >>> from numpyro import distributions as dist
        >>> def line(x, y=None):
        ...     slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
        ...     numpyro.sample("y", dist.Normal(slope * x, 1.0), obs=y)
        >>> fit = ss.fit(ss.from_numpyro(line), ss.Data([2.1, 3.9, 6.2], x=[1.0, 2.0, 3.0]), ss.MAP())
        >>> round(fit.params["slope"])
        2
    """
    if not callable(function):
        raise ModelError(f"from_numpyro takes a function, not {type(function).__name__}.")
    return NumPyroModel(function, {name: _widened(name, x) for name, x in fixed.items()})


def _widened(name: str, value: Any) -> Any:
    """A column of numbers as the data's inputs are held. Anything else, such as a random key, stays as it is."""
    is_array = isinstance(value, np.ndarray | Array) and getattr(value.dtype, "kind", "") in ("i", "u", "f")
    if (is_array and (value.dtype, value.shape) != (np.uint32, (2,))) or hasattr(value, "to_numpy"):
        return as_array(value, f"The argument {name!r}")
    return value


class NumPyroModel(Model):
    function: Callable[..., Any]
    fixed: dict[str, Any]

    @property
    def model_name(self) -> str:
        return getattr(self.function, "__name__", "The NumPyro model")

    def check(self, data: Data) -> None:
        if data.y is not None or self._y_argument(data):
            require_observations(data)

    def is_design(self, data: Data) -> bool:
        """Whether ``y`` is left to be drawn. A function with no argument for it holds its own observations."""
        return data.y is None and self._y_argument(data) is not None

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        latent, scanned = self._latents(data)
        if scanned and (moving := compiled.inspect(NumPyroModel._moving_supports, self, data)):
            raise ModelError(
                f"The support of {listing(moving)}, inside a scan or a cond of {self.model_name}, depends on other "
                "sites: sample a value of fixed support there, and shift or scale it."
            )
        # NumPyro's scan does not let a handler in. Its sites are chosen first, knowing only their support.
        values = {name: choose(name, numpyro_sites.offered_in_advance(latent[name])) for name in scanned}
        pick = _Choose(lambda name, prior: choose(name, prior) if name in latent else None)
        sites = self._trace(data, handlers.substitute(data=values), pick)
        return {k: site["value"] for k, site in sites.items() if k in latent or site["type"] == "deterministic"}

    def log_prior(self, p: Params, data: Data) -> Array:
        latent = self._latent_sites(self._trace(data, _given(p)), data)
        return sum(map(numpyro_sites.log_density, latent.values()), jnp.zeros(()))

    def log_likelihood(self, p: Params, data: Data) -> Array:
        return sum((terms.sum() for _, terms, _ in self._scored(p, data)), jnp.zeros(()))

    def pointwise_terms(self, p: Params, data: Data, integrator: Any, key: Array) -> Array:
        """Sites that go by the data's rows are added, and any others laid end to end. A lone factor is no row."""
        scored = [x[1:] for x in self._scored(p, data) if x[1].ndim or jnp.size(x[0]["value"])]
        if not scored:
            return jnp.full(1, jnp.nan)
        if all(terms.shape[:1] == (len(data),) for terms, _ in scored):
            terms, counted = (
                jnp.hstack([x.reshape(len(data), -1) for x in part]) for part in zip(*scored, strict=True)
            )
            return jnp.where(counted.any(1), terms.sum(1), jnp.nan)
        return jnp.hstack([jnp.where(counted, terms, jnp.nan).ravel() for terms, counted in scored])

    def observed_under(self, p: Params, data: Data) -> tuple[dist.Distribution, Array] | None:
        """That of the one site which has a value for each row, or for all but a few that an autoregression lacks."""

        def has_rows(shape: tuple[int, ...]) -> bool:
            return len(shape) == data.y.ndim and shape[1:] == data.y.shape[1:] and len(data) / 2 < shape[0] <= len(data)

        sites = [site for site in self._trace(data, _given(p)).values() if numpyro_sites.is_observed(site)]
        sites = [site for site in sites if has_rows(jnp.shape(site["value"]))]
        return (sites[0]["fn"], jnp.asarray(sites[0]["value"], float)) if len(sites) == 1 else None

    def _scored(self, p: Params, data: Data) -> list[tuple[Site, Array, Array]]:
        """Each observed site, its terms of the log likelihood, and which of them count."""
        if compiled.inspect(NumPyroModel._is_random, self, data):
            raise ModelError(
                f"The density of {self.model_name} rests on random numbers that are no site's, as a subsampled plate "
                "inside a scan does: take out subsample_size, or draw them with numpyro.sample."
            )
        sites = {name: site for name, site in self._trace(data, _given(p)).items() if numpyro_sites.is_observed(site)}
        if not sites:
            raise ModelError(f"{self.model_name} observes nothing: give the site of the observations obs=y.")
        given = [x for x in jax.tree.leaves((data.y, data.inputs, self.fixed)) if _may_be_missing(x)]
        gaps, stand_ins, scored = sum(jnp.isnan(x).sum() for x in given), None, []
        for name, site in sites.items():
            value = site["value"]
            is_constant = isinstance(value, np.ndarray) or (compiled.is_traced(data) and not compiled.is_traced(value))
            if is_constant or any(value is x for x in given) or not jnp.size(value):
                filled_value = jnp.nan_to_num(value, posinf=np.inf, neginf=-np.inf)
                scored.append((site, *numpyro_sites.log_observed(site, filled_value, jnp.inf)))
                continue
            model, filled = jax.tree.map(lambda x: _filled(x) if _may_be_missing(x) else x, (self, data))
            stand_ins = stand_ins or model._trace(filled, _given(p))
            scored.append((site, *numpyro_sites.log_observed(site, stand_ins[name]["value"], gaps)))
        return scored

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        if not self._y_argument(design):
            raise ModelError(f"{self.model_name} cannot simulate, because it has no argument for y.")
        sites = self._trace(design.replace(y=None), _given(p), key=key)
        last = [site for site in sites.values() if is_latent(site)][-1]
        if jnp.ndim(last["value"]) == 0:
            return distributions.or_nan(last["fn"], last["fn"].sample(last["kwargs"]["rng_key"], (len(design),)))
        return distributions.or_nan(last["fn"], last["value"])

    def _known(self, data: Data) -> dict[str, Any]:
        return {"t": data.t, "data": data} | data.inputs | self.fixed

    def _y_argument(self, data: Data) -> str | None:
        arguments = inspect.signature(self.function).parameters
        if "y" in arguments and "y" not in self.fixed:
            return "y"
        known = self._known(data)
        left = [
            name
            for name, argument in arguments.items()
            if name not in known
            and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
            and (argument.default is None or argument.default is argument.empty)
        ]
        if len(left) > 1:
            raise InputError(
                f"{self.model_name} takes {listing(left)}, which the data do not give: "
                "pass all but the observations by name, as in ss.Data(y, x=x)."
            )
        return left[0] if left else "data" if "data" in arguments else None

    def _trace(self, data: Data, *wrappers: Messenger, key: Array | None = None) -> dict[str, Site]:
        if compiled.inspect(NumPyroModel._takes_whole_y, self, data):
            data = calls.with_whole_y(data)
        sites = self._run(data, *wrappers, key=key)
        numpyro_sites.require_supported(sites, self.model_name)
        return sites

    def _run(self, data: Data, *wrappers: Messenger, key: Array | None = None) -> dict[str, Site]:
        known = {self._y_argument(data): data.y} | self._known(data)
        parameters = inspect.signature(self.function).parameters
        arguments = {name: known[name] for name in parameters if name in known}
        if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
            arguments = data.inputs | arguments
        function = handlers.seed(self.function, jax.random.key(0) if key is None else key)
        for wrapper in (numpyro_sites.EveryRow(), *wrappers):
            wrapper.fn, function = function, wrapper
        with _handlers, calls.explained(self.model_name):
            return handlers.trace(function).get_trace(**(arguments | self.fixed))

    def _takes_whole_y(self, data: Data) -> bool:
        return calls.on_floats_or_integers(lambda data: self._run(data, _Choose(lambda name, prior: None)), data)[1]

    def _latents(self, data: Data) -> tuple[dict[str, Site], list[str]]:
        """The latent sites, and the names of those that lie inside NumPyro's ``scan`` or ``cond``."""
        probe = _Choose(lambda name, prior: None)
        latent = self._latent_sites(self._trace(data, probe), data)
        return latent, [name for name in latent if name not in probe.seen]

    def _is_random(self, data: Data) -> bool:
        values = {name: site["value"] for name, site in self._latents(data)[0].items()}

        def scored(key: Array) -> Any:
            sites = self._trace(data, _given(values), key=key).values()
            return [(site["fn"], site["value"]) for site in sites if site["type"] == "sample"]

        return not self.is_design(data) and needed(scored, jax.random.key(0))

    def _moving_supports(self, data: Data) -> list[str]:
        latent, scanned = self._latents(data)
        values = {name: site["value"] for name, site in latent.items()}

        def moves(name: str) -> bool:
            return any(needed(lambda p: self._trace(data, _given(p))[name]["fn"].support, values).values())

        return [repr(name) for name in scanned if jax.tree.leaves(latent[name]["fn"].support) and moves(name)]

    def _latent_sites(self, sites: dict[str, Site], data: Data) -> dict[str, Site]:
        latent = [(name, site) for name, site in sites.items() if is_latent(site)]
        return dict(latent[:-1] if self.is_design(data) else latent)


class _Choose(Messenger):
    """Offers each latent site to a chooser. An improper prior that is passed over gets any feasible value."""

    def __init__(self, choose: Callable[[str, dist.Distribution], Any]) -> None:
        super().__init__()
        self.choose = choose
        self.seen: set[str] = set()

    def process_message(self, site: Site) -> None:
        if not is_latent(site) or site["value"] is not None:
            return
        prior = numpyro_sites.offered(site)
        self.seen.add(site["name"])
        site["value"] = self.choose(site["name"], prior)
        if site["value"] is None and distributions.cannot_be_drawn(prior):
            site["value"] = distributions.any_value(prior)


def _given(p: Params) -> Messenger:
    """Substitute the latent sites alone, so that deterministic ones are computed afresh."""
    return handlers.substitute(substitute_fn=lambda site: p.get(site["name"]) if is_latent(site) else None)


def _may_be_missing(x: Any) -> bool:
    return isinstance(x, np.ndarray | Array) and x.dtype.kind == "f" and x.ndim > 0 and x.size > 0


def _filled(x: Array) -> Array:
    """With each NaN replaced by a value that was observed, in the same column if there is one."""
    missing = jnp.isnan(x)
    first = jnp.take_along_axis(x, missing.argmin(0, keepdims=True), 0)
    return jnp.where(missing, jnp.where(jnp.isnan(first), jnp.nanmax(x), first), x)
