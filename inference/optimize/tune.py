"""Choosing parameters quickly, with no standard errors."""

import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.base import GRADIENT, Engine, Estimate
from statespace.core.engine.start import Start, find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import Need
from statespace.core.model.calls import number_from
from statespace.inference.optimize.minimize import scout
from statespace.inference.optimize.objective import Traced

ROUNDS, SETTLED = 8, 0.05

PRIOR_SHARE = 0.01
"""Of the log prior, under a loss of the model's own. It keeps finite a parameter that the loss has no use for."""


class Tune(Engine):
    """A quick point estimate with no standard errors, which suits many hyperparameters.

    It finds a rough mode by BFGS, without the Hessians that the other optimisers take.

    Attributes:
        criterion: what to optimise. ``"likelihood"``, the default, is the posterior of the unconstrained parameters.
            Any other is the name of a method ``(p, data)`` of the model that gives a loss on the scale of a log
            likelihood, such as an emulator's ``"gcv"``.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.Tune())
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
    """

    needs = (GRADIENT,)
    optimizes = True

    criterion: str = "likelihood"

    def all_needs(self) -> tuple[Need, ...]:
        def lack(target: Target) -> str | None:
            return None if target.model.defines(self.criterion) else f"{target.model.model_name} has none"

        own = Need(f"the criterion likelihood, or a method {self.criterion}(p, data)", lack)
        return self.needs if self.criterion == "likelihood" else (own,)

    def run(self, target: Target, key: Array) -> Estimate:
        def objective(position: Array) -> Array:
            if self.criterion == "likelihood":
                return -target.log_density(position)
            loss = number_from(target.model, self.criterion, target.constrain(position), target.data)
            return loss - PRIOR_SHARE * target.log_prior(position)

        def descend(carry: tuple[Start, Array, Array]) -> tuple[Start, Array, Array]:
            start = scout(Traced(objective), carry[0], target.bounded, 0.3)
            return start, start.log_density - carry[0].log_density, carry[2] + 1

        start = find_start(target, key, judged=False)._replace(log_density=jnp.asarray(-jnp.inf))
        first = start, jnp.asarray(jnp.inf), jnp.zeros((), int)
        end, gain, _ = lax.while_loop(lambda carry: (carry[1] > SETTLED) & (carry[2] < ROUNDS), descend, first)
        status = jnp.select([~jnp.isfinite(end.log_density), gain > SETTLED], [Status.NOT_FINITE, Status.NOT_CONVERGED])
        value = end.log_density - target.log_prior(end.position) if self.criterion == "likelihood" else None
        return Estimate(target.constrain(end.position), status=status, log_likelihood=value)
