"""Maximum likelihood by expectation and maximisation."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.learner import of_states
from statespace.core.engine.start import Start, find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import InputError, listing
from statespace.core.method import Need, count
from statespace.core.model import params
from statespace.core.model.calls import explained
from statespace.core.model.latent import Latent
from statespace.core.model.states import StateSpace
from statespace.core.runtime import compiled
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.inference.filters.regimes import RegimeFilter
from statespace.inference.latent import expectations, quadrature, walk
from statespace.inference.latent.expectations import Expected
from statespace.inference.optimize import stencil, verdict
from statespace.inference.optimize.intervals import delta_method
from statespace.inference.optimize.minimize import FLAT, Minimum, minimize
from statespace.inference.optimize.objective import Traced

SCHEMES = ("sufficient", "ancillary", "alternating", "interwoven")
E_STEPS = ("quadrature", "monte-carlo")

WINDOW = 20
"""A Monte Carlo run ends when its last so many iterations show no drift, and its estimate is their mean."""

NEAR_ENOUGH = 0.1
"""The fit has converged if Newton's steps from its end gain less log likelihood than this."""


class _Run(NamedTuple):
    """``recent`` holds the last positions, newest last, and ``path`` the log likelihood at each iteration."""

    recent: Array
    walkers: Any
    path: Array
    iteration: Array
    settled: Array


class EM(Engine):
    """Maximum likelihood by the EM algorithm (Dempster, Laird and Rubin, 1977), for a latent or a state-space model.

    ``MaximumLikelihood`` finds the same maximum directly. EM also takes a latent value that is a vector, for which no
    likelihood can be computed. The fit's diagnostics hold the ``log_likelihood_path``, from the start on.

    Attributes:
        scheme: what the missing data are taken to be. ``"sufficient"`` takes the latent values. ``"ancillary"`` takes
            their probability integral transforms. ``"alternating"`` takes each in turn. ``"interwoven"`` takes both
            after each E-step, and is the default where the latent's distribution has ``cdf`` and ``icdf``. A
            state-space model has only the first.
        e_step: ``"quadrature"``, which for states is the Gaussian smoother, or ``"monte-carlo"``. By default the first
            where it applies.
        draws: how many a Monte Carlo E-step takes; 200 by default.
        max_iterations: the most iterations; 1000 by default.
        tolerance: a run with an exact E-step ends when the gains in log likelihood that are still to come, extrapolated
            from the last two, are below this; 1e-5 by default.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regimes()
        >>> fit = ss.fit(model, data, ss.EM())
        >>> round(fit.params["shift"]), truth["shift"]
        (3, 3.0)
    """

    needs = ()

    scheme: str | None = None
    e_step: str | None = None
    draws: int = count(200)
    max_iterations: int = count(1000)
    tolerance: float = 1e-5

    def __check_init__(self) -> None:
        for setting, known in (("scheme", SCHEMES), ("e_step", E_STEPS)):
            if getattr(self, setting) not in (None, *known):
                raise InputError(f"EM's {setting} is {listing(known, 'or')}, not {getattr(self, setting)!r}.")
        self.require_count("draws")
        self.require_count("max_iterations")
        self.require_between("tolerance", 0.0, 1.0)

    def all_needs(self) -> tuple[Need, ...]:
        return (
            Need("latent values or hidden states", _nothing_hidden),
            Need(needs.STATE_DENSITY.what, _only_simulated),
            *[Need("a latent with cdf and icdf for this scheme", _no_pit)] * (self.scheme not in (None, "sufficient")),
            *[Need("a scalar latent or a Gaussian filter for this E-step", _no_rule)] * (self.e_step == "quadrature"),
        )

    def run_alone(self, target: Target, key: Array) -> Estimate:
        found = super().run_alone(target, key)
        path = np.asarray(found.diagnostics["log_likelihood_path"])[: int(found.diagnostics["iterations"]) + 1]
        return dataclasses.replace(found, diagnostics=found.diagnostics | {"log_likelihood_path": path})

    def run(self, target: Target, key: Array) -> Estimate:
        exact, known = self.e_step != "monte-carlo" and not _no_rule(target), _has_likelihood(target)
        start_key, walk_key, key = jax.random.split(key, 3)
        start = find_start(target, start_key, judged=known)
        log_likelihood = jax.jit(lambda x: target.log_likelihood(x, start_key) if known else jnp.full((), jnp.nan))
        walkers = None
        if not exact and isinstance(target.model, Latent):
            walkers = walk.start(target.model, target.data, target.constrain(start.position), walk_key)

        def iterate(run: _Run) -> _Run:
            own = jax.random.fold_in(key, run.iteration)
            position, walkers = self._update(target, start._replace(position=run.recent[-1]), run, exact, own)
            number, recent = run.iteration + 1, jnp.vstack([run.recent[1:], position])
            path = run.path.at[number].set(log_likelihood(position))
            settled = self._has_leveled(path, number) if exact else (number >= WINDOW) & ~_drifts(recent)
            return _Run(recent, walkers, path, number, settled)

        path = jnp.full(self.max_iterations + 1, jnp.nan).at[0].set(log_likelihood(start.position))
        first = _Run(
            jnp.tile(start.position, (WINDOW, 1)), walkers, path, jnp.zeros((), int), ~jnp.isfinite(start.log_density)
        )
        last = lax.while_loop(lambda run: ~run.settled & (run.iteration < self.max_iterations), iterate, first)
        position = jnp.where(last.settled & (not exact), last.recent.mean(0), last.recent[-1])
        diagnostics: dict[str, Any] = {"iterations": last.iteration, "log_likelihood_path": last.path}
        status = jnp.where(last.settled, Status.OK, Status.NOT_CONVERGED)
        root, value = jnp.full((target.size, target.size), jnp.nan), None
        if known and not target.random:
            root, value, status, on_bound = _judged(target, lambda x: -log_likelihood(x), start, position)
            diagnostics["on_bound"] = verdict.by_parameter(target, on_bound)
        mean, sd, lower, upper = delta_method(target.constrain, position, root, target.level, target.bounded)
        status = jnp.where(jnp.isfinite(start.log_density), status, Status.NO_START)
        mode = position, root
        return Estimate(mean, sd, lower, upper, status, log_likelihood=value, diagnostics=diagnostics, mode=mode)

    def _update(self, target: Target, start: Start, run: _Run, exact: bool, key: Array) -> tuple[Array, Any]:
        model: Any = target.model
        p, walkers = target.constrain(start.position), run.walkers

        def maximize(expected: Expected, position: Array) -> Array:
            return _search(
                target, lambda x: -expected(target.constrain(x)), start._replace(position=position), 20
            ).at.position

        if exact and isinstance(target.filter, RegimeFilter):
            return maximize(expectations.by_regimes(target, p), start.position), None
        if isinstance(model, StateSpace):
            expected = (
                expectations.by_smoother(target, p) if exact else expectations.by_path_draws(target, p, self.draws, key)
            )
            return maximize(expected, start.position), None
        if exact:
            imputed = expectations.by_quadrature(target, p)
        else:
            imputed, walkers = expectations.by_metropolis(target, p, walkers, self.draws, key)

        def sufficient(position: Array) -> Array:
            with explained(f"{model.model_name}.m_step"):
                closed = model.m_step(p, *imputed, target.data) if model.defines("m_step") else None
            return maximize(imputed.sufficient(target), position) if closed is None else target.unconstrain(p | closed)

        def ancillary(position: Array) -> Array:
            return maximize(imputed.ancillary(target, target.constrain(position)), position)

        scheme = self.scheme or ("sufficient" if _no_pit(target) else "interwoven")
        if scheme == "alternating":
            return lax.cond(run.iteration % 2 == 0, sufficient, ancillary, start.position), walkers
        position = start.position if scheme == "ancillary" else sufficient(start.position)
        return position if scheme == "sufficient" else ancillary(position), walkers

    def _has_leveled(self, path: Array, number: Array) -> Array:
        """Aitken's rule, over two iterations at a time, since the alternating scheme's gains alternate too."""
        gain, before = path[number] - path[number - 2], path[number - 2] - path[number - 4]
        rate = jnp.where(before > 0, gain / before, 0.0).clip(0, 0.999)
        return (number >= 4) & ~(jnp.abs(gain) / (1 - rate) > self.tolerance)


def _judged(target: Target, objective: Any, start: Start, position: Array) -> tuple[Any, ...]:
    """A root of the estimate's covariance, the log likelihood, the status, and which coordinates lie on a bound.

    EM creeps along a ridge and toward a bound, so those are looked for where Newton's steps go on to.
    """
    ends = lax.map(
        lambda steps: _search(target, objective, start._replace(position=position), steps), np.array([0, 30])
    )
    here, further = (jax.tree.map(operator.itemgetter(index), ends) for index in range(2))
    further = further._replace(status=jnp.where(further.at.least_curvature < FLAT, Status.FLAT, Status.OK))
    status, on_bound = verdict.examined(Traced(objective), further, start, target.bounded)
    near = (here.at.value - further.at.value < NEAR_ENOUGH) & (further.at.gain < verdict.NEAR)
    status = jnp.where(near, status, Status.NOT_CONVERGED)
    return jnp.where(status == Status.FLAT, jnp.nan, here.at.whitener), -here.at.value, status, on_bound & near


def _search(target: Target, objective: Any, start: Start, steps: Any) -> Minimum:
    few = target.size <= stencil.FEW_PARAMETERS
    return minimize(Traced(objective), start, target.bounded, steps + 1 if few else 2 * steps, 1e-8, differences=few)


def _drifts(recent: Array) -> Array:
    """Whether the steps go one way by more than their own scatter explains."""
    steps = jnp.diff(recent, axis=0)
    return (jnp.abs(steps.mean(0)) > steps.std(0) / len(steps) ** 0.5).any()


def _only_simulated(target: Target) -> str | None:
    return of_states(needs.STATE_DENSITY).lack(target) if isinstance(target.model, StateSpace) else None


def _nothing_hidden(target: Target) -> str | None:
    return None if isinstance(target.model, Latent | StateSpace) else f"{target.model.model_name} has neither"


def _no_rule(target: Target) -> str | None:
    if isinstance(target.model, Latent):
        return quadrature.why_not(target.model, target.data)
    return None if isinstance(target.filter, GaussianFilter | RegimeFilter) else "the filter is of another kind"


def _has_likelihood(target: Target) -> bool:
    model = target.model
    return not isinstance(model, Latent) or target.filter is None or not quadrature.why_not(model, target.data)


def _no_pit(target: Target) -> str | None:
    if not isinstance(target.model, Latent):
        return f"{target.model.model_name} has states, which take the sufficient scheme"
    return compiled.inspect(_lacks_pit, target.model, target.data)


def _lacks_pit(model: Latent, data: Any) -> str | None:
    latent = model.latents(params.placeholders(model, data), data)
    try:
        if not latent.event_shape and not latent.support.is_discrete:
            values = (params.unknown(data, (len(data),)),)
            jax.jvp(lambda z: latent.icdf(latent.cdf(z)), values, values)
            return None
    except (NotImplementedError, ImportError):
        pass
    return f"that of {model.model_name} is {type(latent).__name__}"
