"""The protocol that every fitting engine follows."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from statespace.core.engine.target import Target
from statespace.core.method import Method, Need
from statespace.core.model.base import Params
from statespace.core.model.integrator import Integrator
from statespace.core.runtime import compiled


class Estimate(eqx.Module):
    """The raw result of an engine's ``run``, from which ``ss.fit`` makes a ``Fit``.

    You meet one when you write an engine, or a study's metric. It holds arrays alone, so that a batch of them is one
    JAX tree. Every field is optional. An engine may give ``draws`` alone: they are then summarised, and their mixing is
    checked.

    Attributes:
        params: each parameter's estimate, by name.
        sd: its standard error, or posterior standard deviation.
        lower: the lower end of its interval, at ``target.level``.
        upper: the upper end.
        status: how the fit ended, as an ``ss.Status`` or its integer.
        draws: chain × draw × ... for each parameter.
        log_likelihood: the log likelihood at an optimum.
        log_evidence: the log marginal likelihood.
        diagnostics: arrays, or dicts of arrays by parameter.
        components: chain × draw × slot × ... for each entry of a component; NaN in the empty slots.
        mode: an optimiser's position, and a root of its covariance.
        sample_stats: chain × draw for each statistic of the MCMC step that made a draw, such as ``lp`` and
            ``diverging``. It becomes ``Fit.sample_stats``, and is empty in a study.
    """

    params: Params = eqx.field(default_factory=dict)
    sd: Params = eqx.field(default_factory=dict)
    lower: Params = eqx.field(default_factory=dict)
    upper: Params = eqx.field(default_factory=dict)
    status: Any = 0
    draws: Params = eqx.field(default_factory=dict)
    log_likelihood: Any = None
    log_evidence: Any = None
    diagnostics: dict[str, Any] = eqx.field(default_factory=dict)
    components: Params = eqx.field(default_factory=dict)
    mode: Any = None
    sample_stats: Params = eqx.field(default_factory=dict)


def _lacks_likelihood(target: Target) -> str | None:
    reason = target.model.why_no_likelihood()
    return reason and f"{target.model.model_name} {reason}"


LIKELIHOOD = Need("a likelihood of the parameters alone", _lacks_likelihood)


class Engine(Method):
    """The base of every fitting engine: an algorithm that estimates a model's parameters, with its settings.

    For one of your own, subclass this and write ``run``; or for MCMC, subclass ``Sampler`` and write ``init`` and
    ``step``. Settings are declared fields, as in a dataclass. To refuse some models, set ``needs`` to a tuple of
    ``ss.Need``.

    Attributes:
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.
    """

    first_need: ClassVar[Need] = LIKELIHOOD

    optimizes: ClassVar[bool] = False
    """Whether it climbs to one point, which for a hierarchical model must be that of the marginal likelihood."""

    biased: ClassVar[bool] = False
    """Whether its posterior is off however long it runs, so that a fit checks its draws against the exact one."""

    filter: Integrator | None = eqx.field(default=None, kw_only=True)

    @property
    def trusts_filter(self) -> bool:
        """Whether its result rests on the filter's likelihood, so that a fit checks an approximate one."""
        return True

    def own_filter(self, target: Target) -> Integrator | None:
        """The filter if none is named. The target has the model's choice."""
        return target.filter

    def unmet(self, subject: Any) -> str | None:
        return self.describe_lack(self.first_need, subject) or super().unmet(subject)

    @abstractmethod
    def run(self, target: Target, key: Array) -> Estimate:
        """Fit the target. This must be a pure function, since it is compiled, and in a study batched.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            key: a JAX random key.

        Returns:
            An ``Estimate``.
        """

    def check(self, target: Target, key: Array) -> None:
        """Refuse, before one fit, what only running something can show."""

    def further_estimates(self, batch: Estimate) -> Params:
        """What a study is to record of a batch of summarised fits, beside the parameters."""
        return {}

    def run_alone(self, target: Target, key: Array) -> Estimate:
        """The same result as ``run``, for one fit that may have all the cores."""
        return compiled.run_long(type(self).run, self, target, key)

    @property
    def lanes(self) -> int:
        """How many fits a core should run in lockstep: one, if they branch or loop too differently for that."""
        return 1


def _lacks_gradient(target: Target) -> str | None:
    if target.filter is not None and target.random:
        return f"{target.filter.name} only estimates that of {target.model.model_name} at random"
    return None


GRADIENT = Need("a likelihood with a gradient", _lacks_gradient)
