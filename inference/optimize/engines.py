"""Maximum likelihood, the posterior mode, and the Laplace approximation."""

import dataclasses
from abc import abstractmethod
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.engine.base import GRADIENT, Engine, Estimate
from statespace.core.engine.start import Candidates, Start, candidates, find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import InputError
from statespace.core.method import count
from statespace.core.model.calls import explained
from statespace.core.runtime import compiled, progress, xla
from statespace.inference.optimize import stencil, verdict
from statespace.inference.optimize.hosted import Hosted
from statespace.inference.optimize.intervals import delta_method
from statespace.inference.optimize.minimize import Minimum, minimize, scout
from statespace.inference.optimize.objective import Curvature, Objective, Traced
from statespace.inference.optimize.profile import with_profiles
from statespace.numerics.gaussian import LOG_TWO_PI
from statespace.numerics.splitmix import as_light


class Optimizer(Engine):
    """An engine that maximises the log likelihood plus a term of its own, with errors from the Hessian.

    Attributes:
        max_iterations: the most BFGS steps.
        tolerance: the fit has converged when a Newton step would gain less log density than this.
        differences: take Newton steps by finite differences. That needs no gradient, and suits a few
            parameters: each step costs about half their number squared in evaluations.
        starts: how many places to climb a little way from, before going on from the best. They are found in the prior,
            or by the model's method ``starts(data, count)``, which returns parameters with a first axis that long.
            A model whose likelihood often has several peaks asks for more by its ``fewest_starts``.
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
        objective = Traced(lambda position: -target.log_likelihood(position) - self.log_penalty(target, position))
        minimum, on_bound = self._optimize(target, objective, self._candidates(target, key))
        return self._with_intervals(target, objective, minimum, self._estimate(target, key, minimum, on_bound))

    def run_alone(self, target: Target, key: Array) -> Estimate:
        """The same search, driven from the host, so that little but the likelihood and its gradient is compiled."""
        kind = type(self)
        if kind.run is not Optimizer.run:
            return super().run_alone(target, key)
        objective, choose = self.objective(target), xla.lightly_optimized(kind._candidates)
        compiled.ahead(choose, self, target, key)
        compiled.ahead(kind._estimate, self, target, key, *_blank(target.size))
        found = jax.device_get(compiled.run(choose, self, target, key))
        progress.reporter().begin("evaluations")
        with np.errstate(all="ignore"):
            minimum, on_bound = self._optimize(target, objective, found)
            estimate = compiled.run(kind._estimate, self, target, key, jax.tree.map(np.asarray, minimum), on_bound)
            return self._with_intervals(target, objective, minimum, estimate)

    def objective(self, target: Target) -> Hosted:
        """What it minimises, to be called from the host."""
        penalty = None if type(self).log_penalty is MaximumLikelihood.log_penalty else self.log_penalty
        return Hosted(target, penalty, smooth=not self._by_differences(target))

    def _with_intervals(self, target: Target, objective: Objective, minimum: Minimum, estimate: Estimate) -> Estimate:
        return estimate

    def _starts(self, target: Target) -> int:
        return 1 if target.start else max(self.starts, target.model.fewest_starts)

    def _by_differences(self, target: Target) -> bool:
        return self.differences or (target.model.costly_derivatives and target.size <= stencil.FEW_PARAMETERS)

    def _candidates(self, target: Target, key: Array) -> tuple[Candidates, Array]:
        """For each place to climb from, the positions among which it is chosen, and their priors beyond the penalty."""
        with explained(f"{target.model.model_name}.starts"):
            is_asked = self._starts(target) > 1 and target.model.defines("starts")
            given = target.model.starts(target.data, self._starts(target)) if is_asked else {}
        if self._starts(target) == 1:
            found = jax.tree.map(lambda x: x[None], candidates(target, key))
        elif given:
            best = lax.map(lambda p: find_start(dataclasses.replace(target, start=p), key, judged=False), given)
            found = Candidates(best.position[:, None], best.scale)
        else:
            found = lax.map(lambda key: candidates(target, key), jax.random.split(as_light(key), self._starts(target)))
        return found, jax.vmap(jax.vmap(lambda x: target.log_prior(x) - self.log_penalty(target, x)))(found.positions)

    def _optimize(self, target: Target, objective: Objective, found: tuple[Candidates, Any]) -> tuple[Minimum, Any]:
        """The minimum, and which of its coordinates lie on a bound."""
        driver, bounded = objective.driver, target.bounded

        def chosen(own: tuple[Candidates, Any]) -> Start:
            return own[0].best(own[1] - objective.rough_values(own[0].positions), driver.xp)

        def scouted(own: tuple[Candidates, Any]) -> Start:
            start = chosen(own) if len(own[1]) > 1 else own[0].best(own[1], driver.xp)
            return scout(objective, start, bounded, len(target.data) ** -0.5)

        if self._starts(target) == 1:
            start = chosen(jax.tree.map(lambda x: x[0], found))
        else:
            ends = driver.map(scouted, found)
            best = driver.xp.argmax(driver.xp.nan_to_num(ends.log_density, nan=-np.inf))
            start = jax.tree.map(lambda x: x[best], ends)
        minimum = minimize(objective, start, bounded, self.max_iterations, self.tolerance, self._by_differences(target))
        status, on_bound = verdict.examined(objective, minimum, start, bounded)
        return minimum._replace(status=status), on_bound

    def _estimate(self, target: Target, key: Array, minimum: Minimum, on_bound: Array) -> Estimate:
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
            mode=(at.position, root),
        )


def _blank(size: int) -> tuple[Minimum, np.ndarray]:
    """A result of the right shapes."""
    vector, real, whole = np.zeros(size), np.zeros(()), np.zeros((), int)
    return Minimum(Curvature(vector, real, vector, np.eye(size), real, real), whole, whole, real), vector > 0


class MaximumLikelihood(Optimizer):
    """Maximum likelihood estimation, with standard errors from the Hessian and Wald or profile-likelihood intervals.

    The prior gives only the constraints and the starting values. The search is by BFGS, and finds a local maximum. An
    estimate on the edge of its support is listed in ``diagnostics["on_bound"]``, and its Wald interval does not hold.

    Attributes:
        max_iterations: the most BFGS steps; 1000 by default.
        tolerance: the fit has converged when a Newton step would gain less log density than this; 1e-6 by default.
        differences: whether to take Newton steps by finite differences instead. That needs no gradient, and suits up to
            about eight parameters.
        starts: how many places to climb a little way from, before going on from the best; 1 by default. Raise it if
            there may be several peaks. The places are found in the prior, or by the model's method
            ``starts(data, count)``. It has no effect if ``ss.fit`` is given ``start=``.
        intervals: ``"wald"``, the default, for intervals that are symmetric in the unconstrained parameters; or
            ``"profile"`` for profile-likelihood intervals, which take longer but hold for a variance near zero. Both
            also run inside ``ss.study``.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> fit = ss.fit(model, data, ss.MaximumLikelihood())
        >>> bool(abs(fit.params["level_sd"] - truth["level_sd"]) < 3 * fit.sd["level_sd"])
        True
        >>> fit = ss.fit(model, data, ss.MaximumLikelihood(intervals="profile"))
        >>> bool(fit.lower["level_sd"] < truth["level_sd"] < fit.upper["level_sd"])
        True
    """

    needs = (GRADIENT,)

    intervals: Literal["wald", "profile"] = eqx.field(default="wald", kw_only=True)

    def __check_init__(self) -> None:
        if self.intervals not in ("wald", "profile"):
            raise InputError(f"MaximumLikelihood's intervals are 'wald' or 'profile', not {self.intervals!r}.")

    def log_penalty(self, target: Target, position: Array) -> Array:
        return jnp.zeros(())

    def _with_intervals(self, target: Target, objective: Objective, minimum: Minimum, estimate: Estimate) -> Estimate:
        return estimate if self.intervals == "wald" else with_profiles(target, objective, minimum.at, estimate)


class MAP(Optimizer):
    """Maximum a posteriori estimation: the mode of the posterior, with standard errors from the Hessian.

    The mode is that of the parameters as the model names them, with no Jacobian, so this is also penalised maximum
    likelihood. The search is by BFGS, and finds a local maximum. For draws and the evidence too, see ``Laplace``.

    Attributes:
        max_iterations: the most BFGS steps; 1000 by default.
        tolerance: the fit has converged when a Newton step would gain less log density than this; 1e-6 by default.
        differences: whether to take Newton steps by finite differences instead. That needs no gradient, and suits up to
            about eight parameters.
        starts: how many places to climb a little way from, before going on from the best; 1 by default. Raise it if
            there may be several peaks. The places are found in the prior, or by the model's method
            ``starts(data, count)``. It has no effect if ``ss.fit`` is given ``start=``.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.MAP())
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
    """

    needs = (GRADIENT,)

    def log_penalty(self, target: Target, position: Array) -> Array:
        return target.log_prior(position, jacobian=False)


class Laplace(Optimizer):
    """Laplace's approximation to the posterior: a Gaussian at the mode of the unconstrained parameters.

    It is a quick stand-in for MCMC where the posterior is nearly normal on that scale. The fit has draws from the
    Gaussian, and the ``log_evidence``, which is NaN under an improper prior.

    Attributes:
        draws: how many to take from the Gaussian; 4000 by default.
        max_iterations: the most BFGS steps; 1000 by default.
        tolerance: the fit has converged when a Newton step would gain less log density than this; 1e-6 by default.
        differences: whether to take Newton steps by finite differences instead. That needs no gradient, and suits up to
            about eight parameters.
        starts: how many places to climb a little way from, before going on from the best; 1 by default. Raise it if
            there may be several peaks. The places are found in the prior, or by the model's method
            ``starts(data, count)``. It has no effect if ``ss.fit`` is given ``start=``.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.Laplace())
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
        >>> fit.draws["slope"].shape  # chain × draw
        (1, 4000)
    """

    needs = (GRADIENT,)

    draws: int = count(4000)

    def __check_init__(self) -> None:
        self.require_count("draws")

    def log_penalty(self, target: Target, position: Array) -> Array:
        return target.log_prior(position)

    def _estimate(self, target: Target, key: Array, minimum: Minimum, on_bound: Array) -> Estimate:
        at, draw_key = minimum.at, jax.random.fold_in(as_light(key), 1)
        positions = at.position + jax.random.normal(draw_key, (1, self.draws, target.size)) @ at.whitener.T
        log_evidence = -at.value + (target.size * LOG_TWO_PI - at.log_det_hessian) / 2
        return dataclasses.replace(
            super()._estimate(target, key, minimum, on_bound),
            draws=jax.vmap(jax.vmap(target.constrain))(positions),
            log_evidence=jnp.where(minimum.status == Status.FLAT, jnp.nan, log_evidence),
        )
