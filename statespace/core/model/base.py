"""The classes that a user subclasses to write a model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data, Step, require_observations, require_time_order
from statespace.core.errors import InputError, ModelError
from statespace.core.model import distributions
from statespace.core.model.calls import distribution_from, explained
from statespace.core.model.spelling import check_spelling

if TYPE_CHECKING:
    from statespace.core.engine.base import Engine
    from statespace.core.engine.filter import Filter

Params = dict[str, Any]
"""Parameter values by name."""

Chooser = Callable[[str, Distribution], Array]
"""Picks a parameter's value, given its name and its prior."""


def walk(entries: Any, choose: Chooser, where: str) -> Params:
    """Go in order through a dict of distributions, in which an entry may be a function of the earlier ones."""
    if not isinstance(entries, dict):
        raise ModelError(f"{where} must return a dict of distributions, not {type(entries).__name__}.")
    p: Params = {}
    for name, entry in entries.items():
        with explained(f"The entry {name!r} of {where}"):
            if callable(entry) and not isinstance(entry, Distribution):
                entry = entry(dict(p))
            p[name] = choose(name, entry) if isinstance(entry, Distribution) else jnp.asarray(entry, float)
    return p


class BaseModel(eqx.Module):
    """What all models share: a prior. Settings are declared fields, as in a dataclass."""

    _optional_methods: ClassVar[tuple[str, ...]] = ("starts", "online")

    def prior(self) -> dict[str, Any]:
        """Each parameter's prior, by name. A prior's support is the parameter's constraint.

        An entry may be a function of the earlier entries. An entry that is a number or an array, or a function
        that returns one, is fixed or derived: it is reported with the parameters, but not estimated.
        """
        return {}

    def start(self, data: Data) -> Params:
        """Starting values for some or all parameters. The others are searched for in the prior."""
        return {}

    def default_engine(self) -> "Engine | None":
        """The engine for ``ss.fit`` when none is named; ``None`` leaves the choice to the library."""
        return None

    @property
    def model_name(self) -> str:
        return type(self).__name__

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        """Go through the prior in order, with ``choose`` picking each free parameter's value."""
        where = f"{self.model_name}.prior"
        with explained(where):
            entries = self.prior()
        return walk(entries, choose, where)

    def log_prior(self, p: Params, data: Data) -> Array:
        terms = []

        def score(name: str, prior: Distribution) -> Array:
            terms.append(prior.log_prob(p[name]).sum())
            return p[name]

        self.walk_prior(score, data)
        return sum(terms, jnp.zeros(()))

    def check(self, data: Data) -> None:
        """Refuse data that the model cannot be fitted to. This runs before anything is compiled."""
        require_observations(data)


class Model(BaseModel):
    """A model whose likelihood can be written down. Write ``prior``, and ``observation`` or ``log_likelihood``."""

    def observation(self, p: Params, data: Data) -> Distribution:
        """The distribution of ``data.y``. Covariates are in ``data.inputs``."""
        raise ModelError(
            f"{self.model_name} has no method observation(p, data): fitting needs that or "
            "log_likelihood(p, data), and simulating needs that or simulate(p, design, key)."
        )

    def log_likelihood(self, p: Params, data: Data) -> Array:
        """The log likelihood of all the data."""
        return log_observed(self, distribution_from(self, "observation", p, data), data)

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        """Draw ``y``. A distribution that is the same for every row is repeated for each row of the design."""
        return draw_observed(distribution_from(self, "observation", p, design), design, key)


def log_observed(model: BaseModel, observation: Distribution, data: Data) -> Array:
    """The log density of all of ``data.y``, if its shape suits the distribution."""
    shape, given = observation.shape(), data.y.shape
    trailing = zip(shape[::-1], given[::-1], strict=False)
    if len(shape) > len(given) or any(size not in (1, wanted) for size, wanted in trailing):
        raise InputError(f"y has shape {given}, but {model.model_name}.observation has shape {shape}.")
    return distributions.log_density(observation, data.y)


def draw_observed(observation: Distribution, design: Data, key: Array) -> Array:
    batch, rows = observation.batch_shape, len(design)
    if design.y is not None:
        batch = np.broadcast_shapes(batch, design.y.shape[: design.y.ndim - observation.event_dim])
    elif rows and observation.shape()[:1] != (rows,):
        batch = (rows, *batch)
    return distributions.or_nan(observation, observation.expand(batch).sample(key))


class UnnormalizedModel(BaseModel):
    """A model whose likelihood has a normaliser that depends on the parameters and cannot be computed.

    Write ``prior``, ``log_unnormalized``, and one way to make data: ``simulate(p, design, key)``, which gives an exact
    draw of ``y``, or ``resample(p, data, key)``, which gives ``y`` after one MCMC step from ``data.y``.
    """

    _optional_methods = ("simulate", "resample")

    def log_unnormalized(self, p: Params, data: Data) -> Array:
        """The log likelihood, up to a term that does not depend on ``data.y``."""
        raise ModelError(f"{self.model_name} has no method log_unnormalized(p, data), which the exchange needs.")


class StateSpaceModel(BaseModel):
    """A hidden Markov process that is observed with noise. States and observations are scalars or vectors.

    Write ``prior``, ``initial``, ``transition`` and ``observation``. Rows with the same time observe the same
    state, so ``transition`` only ever moves the state over a positive ``step.dt``.
    """

    _optional_methods = ("transition_statistics", "observation_statistics", "posterior")

    def initial(self, p: Params) -> Distribution:
        """The state at the first row."""
        raise self._lacks("initial(p)")

    def transition(self, p: Params, x: Array, step: Step) -> Distribution:
        """The state at ``step.t``, given that it was ``x`` a time ``step.dt`` earlier."""
        raise self._lacks("transition(p, x, step)")

    def observation(self, p: Params, x: Array, step: Step) -> Distribution:
        """A row of ``y``, given the state ``x``."""
        raise self._lacks("observation(p, x, step)")

    def default_filter(self) -> "Filter | None":
        """The filter when none is named; ``None`` leaves the choice to the library."""
        return None

    def check(self, data: Data) -> None:
        super().check(data)
        require_time_order(data)

    def _lacks(self, method: str) -> ModelError:
        return ModelError(f"{self.model_name} has no method {method}, which a state-space model needs.")


def require_model(model: Any) -> None:
    if isinstance(model, type) and issubclass(model, BaseModel):
        raise ModelError(f"Pass an instance of the model, {model.__name__}(), not the class.")
    if not isinstance(model, BaseModel):
        raise ModelError(
            "The model must subclass ss.Model, ss.StateSpaceModel or another of the base classes, or come from "
            f"ss.from_numpyro, but is a {type(model).__name__}."
        )
    check_spelling(model)
