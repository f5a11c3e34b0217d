"""Choosing an emulator's hyperparameters quickly, with no standard errors."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine import Engine, Estimate, Status
from statespace.core.errors import InputError
from statespace.core.method import Need
from statespace.core.start import Start, find_start
from statespace.core.target import Target
from statespace.inference.optimize.minimize import scout
from statespace.models.emulator.base import Emulator

ROUNDS, SETTLED = 8, 0.05


def _lacks_surface(target: Target) -> str | None:
    return None if isinstance(target.model, Emulator) else f"{target.model.model_name} is not one"


class Tune(Engine):
    """L-BFGS on the logs of the hyperparameters, without the Hessians that the general optimisers take.

    Attributes:
        criterion: ``"likelihood"``, for the marginal likelihood times the prior, or ``"gcv"``.
    """

    needs = (Need("an emulator", _lacks_surface),)

    criterion: str = "likelihood"

    def __check_init__(self) -> None:
        if self.criterion not in ("likelihood", "gcv"):
            raise InputError(f"The criterion must be likelihood or gcv, not {self.criterion!r}.")

    def run(self, target: Target, key: Array) -> Estimate:
        def objective(position: Array) -> Array:
            return _gcv(target, position) if self.criterion == "gcv" else -target.log_density(position)

        def descend(carry: tuple[Start, Array, Array]) -> tuple[Start, Array, Array]:
            start = scout(objective, carry[0], target.bounded, 0.3)
            return start, start.log_density - carry[0].log_density, carry[2] + 1

        start = find_start(target, key, judged=False)._replace(log_density=jnp.asarray(-jnp.inf))
        first = start, jnp.asarray(jnp.inf), jnp.zeros((), int)
        end, _, _ = lax.while_loop(lambda carry: (carry[1] > SETTLED) & (carry[2] < ROUNDS), descend, first)
        status = jnp.where(jnp.isfinite(end.log_density), Status.OK, Status.NOT_FINITE)
        value = None if self.criterion == "gcv" else end.log_density - target.log_prior(end.position)
        return Estimate(target.constrain(end.position), status=status, log_likelihood=value)


def _gcv(target: Any, position: Array) -> Array:
    """The log of GCV, on the scale of a log likelihood.

    GCV sets only the ratios of the variances, so a second term ties the noise to that of the residuals. A hundredth of
    the prior keeps a useless term's variance finite.
    """
    p, seen = target.constrain(position), ~jnp.isnan(target.data.y)
    found = target.model.solved(p, target.data)
    squares, trace = found.weights @ found.weights + 1e-300, jnp.diagonal(found.precision()) @ seen
    return (
        seen.sum() / 2 * jnp.log(squares / trace**2) + jnp.log(squares / trace) ** 2 - 0.01 * target.log_prior(position)
    )
