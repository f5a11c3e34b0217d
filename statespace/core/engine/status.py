"""How a fit can end."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How a fit ended: ``OK``, or the reason not to trust it.

    It is a fit's ``status``, and its ``message`` says what to do. Inside compiled code it travels as an integer.

    Attributes:
        OK: it converged.
        NO_START: the log density is not finite at any starting point.
        NOT_FINITE: the estimate is not finite.
        NOT_CONVERGED: the optimiser stopped short of a maximum.
        FLAT: the data do not determine all the parameters.
        NOT_MIXED: an R-hat is above 1.05, or an effective sample size under 100.
        DIVERGED: over 1% of NUTS's trajectories diverged.
        MET_NAN: the log density was NaN at some proposals, which were rejected.
        COLLAPSED: the draws have collapsed onto a few values.
        FULL: the number of components reached the model's ``max_components``.
        NO_DATA: the simulated data are infinite, or all missing.
        RAISED: a function of the study raised an error.
        NO_GRADIENT: the gradient is not finite.
        BIASED: an approximation moves the estimate by over half a standard error.
        UNEVEN_WEIGHTS: a few draws carry all the importance weight.
        LABELS_DIFFER: the chains differ only by the labels of the regimes.
        NOISY: the estimates of the likelihood are too noisy for its maximum and its intervals.
        NO_PROFILE: the end of a profile-likelihood interval could not be found.
    """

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
    BIASED = 13
    UNEVEN_WEIGHTS = 14
    LABELS_DIFFER = 15
    NOISY = 16
    NO_PROFILE = 17

    @property
    def failed(self) -> bool:
        """Whether there is no estimate at all, rather than a doubtful one."""
        return self in (Status.NO_START, Status.NOT_FINITE, Status.NO_DATA, Status.RAISED)

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def verdict(self) -> dict[str, Any]:
        """The entries ``converged``, ``message`` and ``status`` of a fit's diagnostics."""
        return {"converged": self == Status.OK, "message": self.message, "status": self.name.lower()}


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
    Status.BIASED: "the approximation moves the estimate by over half a standard error",
    Status.UNEVEN_WEIGHTS: "a few draws carry all the importance weight; use more particles, or particle MCMC",
    Status.NOISY: "the estimates of the likelihood are too noisy for its maximum and its intervals; use more particles",
    Status.NO_PROFILE: "the end of a profile interval could not be found, and is NaN",
    Status.LABELS_DIFFER: (
        "the chains differ only by the labels of the regimes, so their means mix the regimes up; order the regimes in "
        "the prior, or give start= so that all chains begin alike"
    ),
}
