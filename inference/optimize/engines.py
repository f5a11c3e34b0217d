"""Maximum likelihood, the posterior mode, and the Laplace approximation."""

import dataclasses
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.base import GRADIENT, Engine, Estimate
from statespace.core.engine.start import Start, find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.model.calls import explained
from statespace.inference.optimize import stencil, verdict
from statespace.inference.optimize.intervals import delta_method
from statespace.inference.optimize.minimize import Minimum, Objective, minimize, scout
from statespace.numerics.gaussian import LOG_TWO_PI


class Optimizer(Engine):
    """An engine that maximises the log likelihood plus a term of its own, with errors from the Hessian.

    Attributes:
        max_iterations: the most L-BFGS steps.
        tolerance: the fit has converged when a Newton step would gain less log density than this.
        differences: take Newton steps by finite differences. That compiles several times as fast, and suits a few
            parameters: each step costs about half their number squared in evaluations.
        starts: how many places to climb a little way from, before going on from the best. They are found in the prior,
            or by the model's method ``starts(data, count)``, which returns parameters with a first axis that long.
    """

    optimizes = True

    max_iterations: int = count(1000)
    tolerance: float = 1e-6
    differences: bool = eqx.field(default=False, kw_only=True)
    starts: int = eqx.field(default=1, kw_only=True)

    def __check_init__(self) -> None:
        self.require_count("starts")
        self.require_count("max_iterations")
        self.require_between("tolerance", 1e-20, 1.0)

    @abstractmethod
    def log_penalty(self, target: Target, position: Array) -> Array:
        """What is added to the log likelihood."""

    @property
    def lanes(self) -> int:
        return 32 if self.starts == 1 else 1

    def run(self, target: Target, key: Array) -> Estimate:
        return self._estimate(target, *self._optimize(target, key))

    def _optimize(self, target: Target, key: Array) -> tuple[Minimum, Array]:
        """The minimum, and which of its coordinates lie on a bound."""

        def objective(position: Array) -> Array:
            return -target.log_likelihood(position) - self.log_penalty(target, position)

        by_differences = self.differences or (target.model.costly_derivatives and target.size <= stencil.FEW_PARAMETERS)
        search = stencil.minimize if by_differences else minimize
        start = (
            find_start(target, key) if self.starts == 1 or target.start else self._best_start(target, objective, key)
        )
        minimum = search(objective, start, target.bounded, self.max_iterations, self.tolerance)
        status, on_bound = verdict.examined(objective, minimum, start, target.bounded)
        return minimum._replace(status=status), on_bound

    def _best_start(self, target: Target, objective: Objective, key: Array) -> Start:
        def scouted(start: Start) -> Start:
            return scout(objective, start, target.bounded, len(target.data) ** -0.5)

        if target.model.defines("starts"):
            with explained(f"{target.model.model_name}.starts"):
                given = target.model.starts(target.data, self.starts)
            ends = lax.map(
                lambda p: scouted(find_start(dataclasses.replace(target, start=p), key, judged=False)), given
            )
        else:
            ends = lax.map(lambda key: scouted(find_start(target, key)), jax.random.split(key, self.starts))
        return jax.tree.map(lambda x: x[jnp.argmax(jnp.nan_to_num(ends.log_density, nan=-jnp.inf))], ends)

    def _estimate(self, target: Target, minimum: Minimum, on_bound: Array) -> Estimate:
        at = minimum.at
        root = jnp.where(minimum.status == Status.FLAT, jnp.nan, at.whitener)
        own = delta_method(target.constrain, at.position, root, target.level, target.bounded)
        others = target.model.conditional_estimates(
            lambda scores: target.constrain(at.position + at.whitener @ scores),
            target.size,
            target.data,
            target.filter,
            target.level,
        )
        params, sd, lower, upper = (first | second for first, second in zip(own, others, strict=True))
        return Estimate(
            params,
            sd,
            lower,
            upper,
            status=minimum.status,
            log_likelihood=-at.value - self.log_penalty(target, at.position),
            diagnostics={"iterations": minimum.iterations, "on_bound": verdict.by_parameter(target, on_bound)},
        )


class MaximumLikelihood(Optimizer):
    """The maximum of the likelihood. The prior gives only the constraints and the starting values."""

    needs = (GRADIENT,)

    def log_penalty(self, target: Target, position: Array) -> Array:
        return jnp.zeros(())


class MAP(Optimizer):
    """The mode of the posterior, in the parameters as the model names them."""

    needs = (GRADIENT,)

    def log_penalty(self, target: Target, position: Array) -> Array:
        return target.log_prior(position, jacobian=False)


class Laplace(Optimizer):
    """A Gaussian at the posterior mode of the unconstrained parameters, with draws and the log evidence.

    Attributes:
        draws: how many to take from the Gaussian.
    """

    needs = (GRADIENT,)

    draws: int = count(4000)

    def __check_init__(self) -> None:
        self.require_count("draws")

    def log_penalty(self, target: Target, position: Array) -> Array:
        return target.log_prior(position)

    def run(self, target: Target, key: Array) -> Estimate:
        start_key, draw_key = jax.random.split(key)
        minimum, on_bound = self._optimize(target, start_key)
        at = minimum.at
        positions = at.position + jax.random.normal(draw_key, (1, self.draws, target.size)) @ at.whitener.T
        log_evidence = -at.value + (target.size * LOG_TWO_PI - at.log_det_hessian) / 2
        return dataclasses.replace(
            self._estimate(target, minimum, on_bound),
            draws=jax.vmap(jax.vmap(target.constrain))(positions),
            log_evidence=jnp.where(minimum.status == Status.FLAT, jnp.nan, log_evidence),
        )
