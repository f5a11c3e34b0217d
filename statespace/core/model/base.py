"""What every kind of model is, and the plainest kind."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data, Step, require_observations
from statespace.core.errors import EngineError, InputError, ModelError
from statespace.core.method import require_kind
from statespace.core.model import distributions
from statespace.core.model.calls import distribution_from, explained, number_from
from statespace.core.model.integrator import Integrator
from statespace.core.model.terms import by_distribution, by_single_rows
from statespace.core.spelling import check_spelling

Params = dict[str, Any]
"""Parameter values by name."""

Chooser = Callable[[str, Distribution], Array]
"""Picks a parameter's value, given its name and its prior."""


Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONAL: set[Any] = set()


def walk(entries: Any, choose: Chooser, where: str) -> Params:
    """Go in order through a dict of distributions, in which an entry may be a function of the earlier ones.

    Args:
        entries: the dict, in the form of a prior.
        choose: a function ``(name, distribution)`` that gives the value of each entry that is a distribution.
        where: what to call the dict in an error.

    Returns:
        Every entry's value, by name.
    """
    if not isinstance(entries, dict):
        raise ModelError(f"{where} must return a dict of distributions, not {type(entries).__name__}.")
    p: Params = {}
    for name, entry in entries.items():
        with explained(f"The entry {name!r} of {where}"):
            if callable(entry) and not isinstance(entry, Distribution):
                entry = entry(dict(p))
            p[name] = choose(name, entry) if isinstance(entry, Distribution) else jnp.asarray(entry, float)
    return p


def optional(method: Function) -> Function:
    """Decorate a model's method as optional: it is called only if a subclass writes it.

    Args:
        method: the declaration, whose body is never run.

    Returns:
        The same function. ``model.defines(name)`` is false until a subclass overrides it.
    """
    _OPTIONAL.add(method)
    return method


def _is_declared(member: Any) -> bool:
    return any(member is declared for declared in _OPTIONAL)


class BaseModel(eqx.Module):
    """The base of every kind of model. What they all share is a prior.

    To write a model, subclass one of the kinds, such as ``Model`` or ``StateSpaceModel``. Its settings are declared
    fields, as in a dataclass. Subclass this directly only for a new kind of model, and write
    ``integrated_log_likelihood`` and ``draw_data``.
    """

    sequential: ClassVar[bool] = False
    """Whether the rows are steps in time: they cannot be resampled, and empty ones at the last time change nothing."""

    costly_derivatives: ClassVar[bool] = False
    """Whether the likelihood holds a search of its own, so that an optimiser does better by differences."""

    @property
    def fewest_starts(self) -> int:
        """How many places an optimiser is to climb from, if it is given no starting values."""
        return 1

    def __init_subclass__(cls, **options: Any) -> None:
        """An optional method that is only declared does not hide one that a later base class writes."""
        super().__init_subclass__(**options)
        for name in {method.__name__ for method in _OPTIONAL}:
            found = [vars(base)[name] for base in cls.__mro__ if name in vars(base)]
            written = [method for method in found if not _is_declared(method)]
            if written and _is_declared(found[0]):
                setattr(cls, name, written[0])

    def prior(self) -> dict[str, Any]:
        """Declare the parameters and their priors. A prior's support is the parameter's constraint.

        An entry may be a function of the earlier entries. An entry that is a number or an array, or a function that
        returns one, is fixed or derived: it is reported with the parameters, but not estimated.

        Returns:
            A dict of NumPyro distributions, by the parameters' names.
        """
        return {}

    def start(self, data: Data) -> Params:
        """Give starting values for a fit. This method is optional.

        Args:
            data: the data set.

        Returns:
            Values for some or all of the parameters, by name. The others are searched for in the prior.
        """
        return {}

    def default_engine(self) -> Any:
        """The engine for ``ss.fit`` when none is named; ``None`` leaves the choice to the library."""
        return None

    def parameter_axes(self, data: Data) -> dict[str, dict[str, Any]]:
        """For some parameters, each axis's name and labels, as in ``{"slope": {"covariate": ["age", "dose"]}}``."""
        return {}

    @optional
    def starts(self, data: Data, count: int) -> Params:
        """For an optimiser with several ``starts``: that many sets of values, stacked."""
        raise NotImplementedError

    @optional
    def online(self, params: Params | None) -> Any:
        """For a model without states, an on-line form of its own, which ``ss.online`` returns."""
        raise NotImplementedError

    def defines(self, method: str) -> bool:
        """Whether the model has written a method, such as an optional one."""
        found = getattr(self, method, None)
        return callable(found) and not _is_declared(getattr(type(self), method, None))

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

    def start_despite_gaps(self, data: Data) -> Params:
        """``start``. A series may have been padded, so what comes out NaN is taken again with its gaps filled."""
        with explained(f"{self.model_name}.start"):
            hints = self.start(data)
            if not hints or not self.sequential or data.y is None:
                return hints
            missing = jnp.isnan(data.y).reshape(len(data), -1).any(1)
            seen = jnp.argsort(missing, stable=True)[jnp.arange(len(data)) % jnp.maximum((~missing).sum(), 1)]
            again = self.start(data.replace(y=data.y[seen]))
        return {
            name: jnp.where(jnp.isnan(jnp.asarray(x)), jnp.asarray(again[name]), jnp.asarray(x))
            for name, x in hints.items()
        }

    def check_design(self, design: Data) -> None:
        """Refuse a design at which the model cannot be simulated."""

    def check_parameters(self, names: Collection[str], free: Collection[str]) -> None:
        """Refuse to be fitted with these entries in the prior, of which some are ``free``."""
        if not free:
            raise ModelError(f"{self.model_name} has no parameters to fit: its prior holds no distribution.")

    def why_no_likelihood(self) -> str | None:
        """For a kind whose parameters alone have no likelihood, the reason, as in "has an unknown normaliser"."""
        return None

    def choose_integrator(self, data: Data, named: Any) -> Integrator | None:
        """What integrates any hidden values out: the named one if it fits, or else the best."""
        if named is not None:
            require_kind(named, Integrator, "a filter")
            raise EngineError(f"{named.name} needs a StateSpaceModel, but {self.model_name} has no hidden states.")
        return None

    def shortcut(self, data: Data, integrator: Integrator | None) -> Integrator | None:
        """The integrator's shortcut for this model, if it has one."""
        return None

    def unbiased_integrators(self, data: Data, integrator: Integrator | None, particles: int) -> list[Integrator]:
        """If ``integrator`` only approximates the likelihood: those that have no bias, the least noisy first."""
        return []

    def differ_by_labels(self, data: Data, integrator: Integrator | None, chains: Params) -> bool:
        """Whether these sets of parameters, one for each chain, are one fit under other labels of its regimes."""
        return False

    def integrated_log_likelihood(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        """The log likelihood that engines see: the integrator's, or with none that of a method ``log_likelihood``."""
        if integrator is None:
            return number_from(self, "log_likelihood", p, data)
        return integrator.integrate(self, data, p, key)

    def pointwise_terms(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        """The log likelihood's terms, a row each, for leave-one-out. A row that has none is NaN.

        By default each row is scored as a data set of its own, and all are NaN unless those add up to the whole.
        """
        return by_single_rows(lambda rows: self.integrated_log_likelihood(p, rows, integrator, key), data)

    def observed_under(self, p: Params, data: Data) -> tuple[Distribution, Array] | None:
        """For residuals: the distribution that the likelihood is the density of, if it is known, and its value."""
        return None

    def counting_losses(self, p: Params, data: Data, integrator: Any, key: Array) -> tuple[Array, Any]:
        """That log likelihood, and how many particles a particle filter lost to NaN on the way."""
        return self.integrated_log_likelihood(p, data, integrator, key), 0

    def diffuse_states(self, data: Data, integrator: Integrator | None) -> int:
        """How many hidden values have a flat prior, each of which leaves the likelihood with an arbitrary factor."""
        return 0

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Any]:
        """Draw ``y`` and any hidden values behind it; by default, ``y`` from a method ``simulate``."""
        with explained(f"{self.model_name}.simulate"):
            return jnp.atleast_1d(self.simulate(p, design, key)).astype(float), None  # type: ignore[attr-defined]

    def for_optimizers(self) -> "BaseModel":
        """The model that an optimiser fits in this one's place, if it must integrate some parameters out."""
        return self

    def for_values(self, params: Any) -> "BaseModel":
        """The model for a verb that is given these values, if they may leave some parameters to be integrated out."""
        return self

    def for_draws(self, fit: Any) -> tuple["BaseModel", Params]:
        """A model that has a likelihood at each of a fit's draws, and those draws (chain × draw × ...)."""
        return self.for_values(fit.draws), fit.draws

    def conditional_estimates(
        self, near: Callable[[Array], Params], size: int, data: Data, integrator: Integrator | None, level: float
    ) -> list[Params]:
        """For parameters that were integrated out: their estimates, errors, and the two ends of their intervals.

        ``near`` gives the other parameters from ``size`` standard scores, which are zero at their estimate.
        """
        return [{}, {}, {}, {}]

    def latent_truth(self, latent: Any) -> Params:
        """Of the hidden values that were drawn, those that a fit estimates, for a study to score."""
        return {}

    def counted_y(self, p: Params, data: Data) -> Array:
        """``data.y`` itself, or with NaN for what a mask leaves out."""
        return data.y

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        """Arrays that depend on all that the model reads of the data, in which verbs look for slips."""
        return []


class Model(BaseModel):
    """The base of a model whose likelihood can be written down, such as a regression.

    Write ``prior``, and either ``observation``, which returns the distribution of the data, or ``log_likelihood``.
    Distributions are NumPyro's, and the methods compute with ``jax.numpy``.

    Examples:
        >>> from numpyro import distributions as dist
        >>> class Rate(ss.Model):
        ...     def prior(self):
        ...         return {"rate": dist.Exponential(0.1)}
        ...     def observation(self, p, data):
        ...         return dist.Poisson(p["rate"])
        >>> round(float(ss.fit(Rate(), ss.Data([2, 5, 3, 6]), ss.MaximumLikelihood()).params["rate"]), 1)
        4.0
    """

    def observation(self, p: Params, data: Data) -> Distribution:
        """Give the distribution of the observations.

        Args:
            p: the parameters' values, by name.
            data: the data set. Covariates are in ``data.inputs``.

        Returns:
            The distribution of ``data.y``: one for all the rows, or with a row along its first axis.
        """
        raise ModelError(
            f"{self.model_name} has no method observation(p, data): fitting needs that or "
            "log_likelihood(p, data), and simulating needs that or simulate(p, design, key)."
        )

    def log_likelihood(self, p: Params, data: Data) -> Array:
        """Compute the log likelihood of all the data. Write this if ``observation`` cannot express it.

        Args:
            p: the parameters' values, by name.
            data: the data set.

        Returns:
            A scalar; by default, the log density of ``data.y`` under ``observation``.
        """
        return log_observed(self, distribution_from(self, "observation", p, data), data)

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        """Draw ``y``. Write this only if the model has no ``observation``.

        By default, a distribution that is the same for every row is repeated for each row of the design.

        Args:
            p: the parameters' values, by name.
            design: the times and inputs.
            key: a JAX random key.

        Returns:
            The observations, a row each.
        """
        return draw_observed(distribution_from(self, "observation", p, design), design, key)

    def observed_under(self, p: Params, data: Data) -> tuple[Distribution, Array] | None:
        is_plain = type(self).log_likelihood is Model.log_likelihood
        return (distribution_from(self, "observation", p, data), data.y) if is_plain else None

    def pointwise_terms(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        found = self.observed_under(p, data)
        return by_distribution(*found) if found else super().pointwise_terms(p, data, integrator, key)

    def counted_y(self, p: Params, data: Data) -> Array:
        found = Model.observed_under(self, p, data)
        return distributions.unmasked(*found) if found else data.y

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        if self.is_design(data):
            return self.draw_data(p, data, jax.random.key(0))
        return number_from(self, "log_likelihood", p, data)

    def is_design(self, data: Data) -> bool:
        """Whether ``y`` is left to be drawn."""
        return data.y is None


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


def require_model(model: Any) -> None:
    if isinstance(model, type) and issubclass(model, BaseModel):
        raise ModelError(f"Pass an instance of the model, {model.__name__}(), not the class.")
    if not isinstance(model, BaseModel):
        raise ModelError(
            "The model must subclass ss.Model, ss.StateSpaceModel or another of the base classes, or come from "
            f"ss.from_numpyro, but is a {type(model).__name__}."
        )
    check_spelling(model)
