"""An existing NumPyro function as a model."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from statespace.core import distributions
from statespace.core.calls import explained
from statespace.core.data import Data, require_observations
from statespace.core.errors import InputError, ModelError, listing
from statespace.core.model import Chooser, Model, Params

Site = dict[str, Any]


def from_numpyro(function: Callable[..., Any], **fixed: Any) -> Model:
    """Make a model of a NumPyro function. Its latent sites are the parameters.

    The function's arguments are filled by name from ``fixed``, then from the data's inputs; ``t`` gets the times
    and ``data`` the whole data set. The observations go to the argument ``y`` or, if there is none, to the one
    argument left over. To simulate, that argument is ``None``, and the last sample site is the observation.
    """
    if not callable(function):
        raise ModelError(f"from_numpyro takes a function, not {type(function).__name__}.")
    return NumPyroModel(function, fixed)


class NumPyroModel(Model):
    function: Callable[..., Any]
    fixed: dict[str, Any]

    @property
    def model_name(self) -> str:
        return getattr(self.function, "__name__", "The NumPyro model")

    def check(self, data: Data) -> None:
        if data.y is not None or self._y_argument(data):
            require_observations(data)

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        probe = _Choose(lambda name, prior: None)
        latent = self._latent_sites(self._trace(data, probe), data)
        # NumPyro's scan does not let a handler in. Its sites are chosen first, knowing only their support.
        scanned = {name: choose(name, _flat(site)) for name, site in latent.items() if name not in probe.seen}
        pick = _Choose(lambda name, prior: choose(name, prior) if name in latent else None)
        sites = self._trace(data, handlers.substitute(data=scanned), pick)
        return {k: site["value"] for k, site in sites.items() if k in latent or site["type"] == "deterministic"}

    def log_prior(self, p: Params, data: Data) -> Array:
        return _log_density(self._latent_sites(self._trace(data, _given(p)), data))

    def log_likelihood(self, p: Params, data: Data) -> Array:
        sites = self._trace(data, _given(p))
        return _log_density({name: site for name, site in sites.items() if site.get("is_observed")})

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        if not self._y_argument(design):
            raise ModelError(f"{self.model_name} cannot simulate, because it has no argument for y.")
        sites = self._trace(design.replace(y=None), _given(p), key=key)
        last = [site for site in sites.values() if _is_latent(site)][-1]
        if jnp.ndim(last["value"]) == 0:
            return last["fn"].sample(last["kwargs"]["rng_key"], (len(design),))
        return last["value"]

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
        known = {self._y_argument(data): data.y} | self._known(data)
        arguments = {name: known[name] for name in inspect.signature(self.function).parameters if name in known}
        function = handlers.seed(self.function, jax.random.key(0) if key is None else key)
        for wrapper in wrappers:
            wrapper.fn, function = function, wrapper
        with explained(self.model_name):
            return handlers.trace(function).get_trace(**(arguments | self.fixed))

    def _latent_sites(self, sites: dict[str, Site], data: Data) -> dict[str, Site]:
        latent = [(name, site) for name, site in sites.items() if _is_latent(site)]
        return dict(latent[:-1] if data.y is None and self._y_argument(data) else latent)


class _Choose(Messenger):
    """Offers each latent site to a chooser. An improper prior that is passed over gets any feasible value."""

    def __init__(self, choose: Callable[[str, dist.Distribution], Any]) -> None:
        super().__init__()
        self.choose = choose
        self.seen: set[str] = set()

    def process_message(self, site: Site) -> None:
        if not _is_latent(site) or site["value"] is not None:
            return
        prior = site["fn"]
        shape = site["kwargs"].get("sample_shape", ())
        self.seen.add(site["name"])
        site["value"] = self.choose(site["name"], prior.expand_by(shape) if shape else prior)
        if site["value"] is None and distributions.is_improper(prior):
            site["value"] = prior.support.feasible_like(jnp.zeros(prior.shape(shape)))


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _given(p: Params) -> Messenger:
    """Substitute the latent sites alone, so that deterministic ones are computed afresh."""
    return handlers.substitute(substitute_fn=lambda site: p.get(site["name"]) if _is_latent(site) else None)


def _flat(site: Site) -> dist.Distribution:
    return dist.ImproperUniform(site["fn"].support, (), jnp.shape(site["value"]))


def _log_density(sites: dict[str, Site]) -> Array:
    total = jnp.zeros(())
    for site in sites.values():
        d, value, scale = site["fn"], jnp.asarray(site["value"]), site.get("scale")
        if site["is_observed"] and scale is None and value.size and value.dtype.kind == "f":
            shape = jnp.broadcast_shapes(d.shape(), value.shape)
            total += distributions.log_density(d, jnp.broadcast_to(value, shape))
        else:
            total += jnp.sum(d.log_prob(value) * (1.0 if scale is None else scale))
    return total
