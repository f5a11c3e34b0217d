"""Drawing and scoring the entries of one component, or of a move's auxiliary values."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.errors import ModelError, listing
from statespace.core.model.base import Chooser, Params, walk
from statespace.core.model.calls import explained
from statespace.core.model.distributions import log_inside
from statespace.core.model.validation import unvalidated


class Marks:
    """A dict of distributions, as ``owner.method(*arguments)`` returns it."""

    def __init__(self, owner: Any, method: str, *arguments: Any) -> None:
        self.where = f"{type(owner).__name__}.{method}"
        with explained(self.where), unvalidated():
            self.entries = getattr(owner, method)(*arguments)

    def replacing(self, other: "Marks") -> "Marks":
        """These in the place of the other's entries of the same names."""
        if strange := [repr(name) for name in self.entries if name not in other.entries]:
            raise ModelError(f"{self.where} names {listing(strange)}, which {other.where} does not.")
        self.entries = other.entries | self.entries
        return self

    def walk(self, choose: Chooser) -> Params:
        chosen = set()

        def noted(name: str, prior: Distribution) -> Array:
            chosen.add(name)
            return jnp.asarray(choose(name, prior), int if prior.support.is_discrete else float)

        with unvalidated():
            values = walk(self.entries, noted, self.where)
        if fixed := [repr(name) for name in values if name not in chosen]:
            raise ModelError(f"{self.where} must give a distribution for every entry, but has none for {fixed[0]}.")
        return values

    def draw(self, key: Array) -> Params:
        keys = self._keys(key)
        return self.walk(lambda name, prior: _sample(prior, keys[name]))

    def log_density(self, values: Params) -> Array:
        terms = []

        def score(name: str, prior: Distribution) -> Array:
            terms.append(log_inside(prior, values[name]))
            return values[name]

        self.walk(score)
        return _total(terms)

    def renew(self, values: Params, fresh: Mapping[str, Any], drawing: Any, key: Array) -> tuple[Params, Array]:
        """The values, with the ``fresh`` entries drawn anew if ``drawing``; and the log density of those entries."""
        keys, terms = self._keys(key), []

        def choose(name: str, prior: Distribution) -> Array:
            value = jnp.where(fresh[name] & drawing, _sample(prior, keys[name]), values[name])
            terms.append(jnp.where(fresh[name], log_inside(prior, value), 0.0))
            return value

        return self.walk(choose), _total(terms)

    def _keys(self, key: Array) -> dict[str, Array]:
        return {name: jax.random.fold_in(key, index) for index, name in enumerate(self.entries)}


def _sample(prior: Distribution, key: Array) -> Array:
    try:
        return prior.sample(key)
    except NotImplementedError:  # some distributions take only JAX's own kind of key
        return prior.sample(jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32)))


def _total(terms: list[Array]) -> Array:
    """Their sum. After an entry outside its support, the later ones may be NaN, and don't matter."""
    total = jnp.zeros(())
    for term in terms:
        total = jnp.where(total == -jnp.inf, total, total + term)
    return total
