"""The protocol that every fitting engine follows."""

from abc import abstractmethod
from enum import IntEnum
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from statespace.core.engine.filter import Filter
from statespace.core.engine.target import Target, why_no_likelihood
from statespace.core.method import Method, Need
from statespace.core.model.base import Params
from statespace.core.runtime import compiled


class Status(IntEnum):
    """How a fit ended. Inside compiled code it travels as an integer."""

    OK = 0
    NO_START = 1
    NOT_FINITE = 2
    NOT_CONVERGED = 3
    FLAT = 4
    NOT_MIXED = 5
    DIVERGED = 6
    MET_NAN = 7
    COLLAPSED = 8
    FULL = 9
    NO_DATA = 10
    RAISED = 11
    NO_GRADIENT = 12

    @property
    def failed(self) -> bool:
        """Whether there is no estimate at all, rather than a doubtful one."""
        return self in (Status.NO_START, Status.NOT_FINITE, Status.NO_DATA, Status.RAISED)

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def verdict(self) -> dict[str, Any]:
        """The entries ``converged`` and ``message`` of a fit's diagnostics."""
        return {"converged": self == Status.OK, "message": self.message}


_MESSAGES = {
    Status.OK: "converged",
    Status.NO_START: "the log density is not finite at any starting point",
    Status.NOT_FINITE: "the estimate is not finite",
    Status.NOT_CONVERGED: "the optimiser stopped short of a maximum; try other starting values or more iterations",
    Status.FLAT: "the data do not determine all the parameters, so there are no standard errors",
    Status.NOT_MIXED: "the chains have not mixed (R-hat above 1.05 or ESS under 100); run them for longer",
    Status.DIVERGED: "over 1% of the trajectories diverged; raise target_acceptance or reparameterise the model",
    Status.MET_NAN: "the log density was NaN at some proposals, which were rejected; check the priors' supports",
    Status.COLLAPSED: "the draws have collapsed onto a few values; use more particles or iterations",
    Status.FULL: "the number of components reached the model's capacity; raise max_components",
    Status.NO_DATA: "the simulated data are infinite, or all missing",
    Status.RAISED: "a function of the study raised an error",
    Status.NO_GRADIENT: (
        "the gradient is not finite, as where an input is missing or a root, a logarithm or a quotient meets zero; "
        "leave such rows out, or try differences=True"
    ),
}


class Estimate(eqx.Module):
    """What an engine computes: arrays alone, so that a batch of them is one tree.

    An engine may give ``draws`` alone: they are then summarised, and their mixing is checked.

    Attributes:
        params, sd, lower, upper: each parameter's estimate, its error, and its interval at ``target.level``.
        status: a :class:`Status`.
        draws: chain × draw × ... for each parameter.
        components: chain × draw × slot × ... for each entry of a component; NaN in the empty slots.
        diagnostics: arrays, or dicts of arrays by parameter.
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


def _lacks_likelihood(target: Target) -> str | None:
    reason = why_no_likelihood(target.model)
    return reason and f"{target.model.model_name} {reason}"


LIKELIHOOD = Need("a likelihood of the parameters alone", _lacks_likelihood)


class Engine(Method):
    """An engine that fits a model. Write ``run``, or subclass ``Sampler`` and write ``init`` and ``step``.

    Attributes:
        filter: how a state-space model's likelihood is computed; by default, the best filter that applies.
    """

    first_need: ClassVar[Need] = LIKELIHOOD

    filter: Filter | None = eqx.field(default=None, kw_only=True)

    def unmet(self, subject: Any) -> str | None:
        return self.describe_lack(self.first_need, subject) or super().unmet(subject)

    @abstractmethod
    def run(self, target: Target, key: Array) -> Estimate:
        """Fit the target. This is a pure function, which is compiled, and in a study batched."""

    def check(self, target: Target, key: Array) -> None:
        """Refuse, before one fit, what only running something can show."""

    def run_alone(self, target: Target, key: Array) -> Estimate:
        """The same result as ``run``, for one fit that may have all the cores."""
        return compiled.run(type(self).run, self, target, key)

    @property
    def lanes(self) -> int:
        """How many fits a core should run in lockstep: one, if they branch or loop too differently for that."""
        return 1


def _lacks_gradient(target: Target) -> str | None:
    if target.filter is not None and target.random:
        return f"{target.filter.name} only estimates that of {target.model.model_name} at random"
    return None


GRADIENT = Need("a likelihood with a gradient", _lacks_gradient)
