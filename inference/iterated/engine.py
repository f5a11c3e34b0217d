"""Iterated filtering."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.learner import PROPER_START
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import Need, count
from statespace.core.model.states import StateSpace
from statespace.core.model.structure import structure
from statespace.core.runtime import compiled, progress
from statespace.core.runtime.threads import on_all_cores
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.iterated import profile, search, surface
from statespace.inference.iterated.profile import Profile
from statespace.inference.iterated.search import Search, one_series
from statespace.inference.iterated.surface import Surface
from statespace.inference.kinds.pooled import Pooled
from statespace.inference.optimize.intervals import delta_method, profiled
from statespace.numerics.driver import COMPILED, HOST, Driver

JUDGING_RUNS, FINAL_RUNS = 4, 24
MOST_AVERAGED = 6
NOISIEST = 2.5
"""The largest standard deviation of a log likelihood, after averaging, that passes."""


def _lacks_shared_states(target: Target) -> str | None:
    if isinstance(target.model, Pooled) and type(target.model) is not Pooled:
        return f"{target.model.model_name} lets them vary"
    model, series = one_series(target)
    if not isinstance(model, StateSpace):
        return f"{model.model_name} has no hidden states"
    return PROPER_START.lack(Target(model, series))


class Standings(NamedTuple):
    """How the starts ended.

    Attributes:
        averaged: how many runs of the filter go into each later estimate.
        noise: the standard deviation of such an estimate.
    """

    log_likelihoods: Array
    averaged: Array
    noise: Array


class IteratedFiltering(Engine):
    """Maximum likelihood by iterated filtering (IF2), for a state-space model that need only be simulated.

    Use it where only a particle filter can estimate the likelihood, as in a stochastic epidemic. From each start,
    particle filters run through the data while the parameters take a random walk that tunes itself and dies down
    (Ionides et al., 2015). The best end is refined by regression on estimates of the likelihood round it. The intervals
    are profile-likelihood intervals, widened for the Monte Carlo error. A panel's series share the parameters.

    The fit's ``diagnostics`` hold ``traces`` and ``log_likelihood_traces`` (start × iteration), each start's
    ``start_log_likelihoods``, and the Monte Carlo errors: ``log_likelihood_se``, and ``mcse`` for the parameters.

    Attributes:
        particles: how many each filter carries; 1000 by default.
        iterations: the passes through the data from each start; by default 20, and 5 more for each parameter.
        starts: how many searches to run; 6 by default. They begin in the prior, or near any starting values.
        filter: the filter through which the estimate is refined; by default an exact one if there is one, and otherwise
            a particle filter.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.IteratedFiltering(particles=200, iterations=10, starts=2))
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 3 * fit.sd["persistence"])
        True
    """

    needs = (Need("a state-space model with a proper first state, and shared parameters", _lacks_shared_states),)

    particles: int = count(1000)
    iterations: int | None = count(None)
    starts: int = count(6)

    def __check_init__(self) -> None:
        self.require_count("particles", 50)
        self.require_count("starts")
        if self.iterations is not None:
            self.require_count("iterations", 2)

    def own_filter(self, target: Target) -> Any:
        """The estimate is refined through an exact filter, if there is one."""
        if structure(*one_series(target)).linear_gaussian or target.state_filter.exact:
            return target.filter
        is_better = target.random and target.filter != ParticleFilter()
        return target.filter if is_better else ParticleFilter(self.particles)

    def run(self, target: Target, key: Array) -> Estimate:
        return self._fit(target, key, COMPILED, lambda: None)

    def run_alone(self, target: Target, key: Array) -> Estimate:
        report = progress.reporter()
        report.begin("filters")
        compiled.ahead(_estimated, target, np.zeros(target.size), np.zeros((), int), key, np.zeros((), int))
        try:
            return self._fit(target, key, HOST._replace(map=_on_all_cores), report.advance)
        except BaseException:
            report.stopped.set()
            raise

    def _fit(self, target: Target, key: Array, driver: Driver, count_one: Callable[[], None]) -> Estimate:
        run, xp, iterations = compiled.run, driver.xp, self.iterations or 20 + 5 * target.size
        search_key, judge_key, surface_key, top_key, ridge_key, profile_key = run(_keys, key)

        def finished(first: Search, key: Array, number: Array) -> Search:
            def advance(state: Search) -> Search:
                count_one()
                return run(_iterate, target, state, key, number)

            return driver.while_loop(lambda state: state.iteration < iterations, advance, first)

        def searched(number: Array) -> Search:
            return finished(run(_begin, target, self.particles, iterations, search_key, number), search_key, number)

        def on_ridge(trial: tuple[Array, Array, Array]) -> Array:
            first = run(_resumed, searches, peak.root, ridge_key, *trial)
            return finished(first, ridge_key, trial[2]).means[-1]

        def estimated(positions: Any, averaged: Any, key: Array, round: Any = 0) -> tuple[Array, Array]:
            def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
                count_one()
                return run(_estimated, target, row[0], averaged, key, row[1])

            return driver.map(
                one, (xp.asarray(positions), xp.asarray(round) * len(positions) + xp.arange(len(positions)))
            )

        def refine(state: Surface) -> Surface:
            positions = run(surface.design, state, standings.noise, surface_key)
            values = estimated(positions, standings.averaged, surface_key, state.round)[0]
            return run(surface.update, state, positions, values, standings.noise, target.bounded)

        def reach(state: Profile) -> Profile:
            ends, directions = run(profile.trials, target, peak, state)
            ridges = driver.map(
                on_ridge, (ends, directions, xp.asarray(state.round) * len(ends) + xp.arange(len(ends)))
            )
            positions = xp.tile(xp.vstack([ends, ridges]), (profile.REPEATS, 1))
            values = estimated(positions, standings.averaged, profile_key, state.round)[0]
            return run(profile.update, target, peak, state, ridges, values, tops[0])

        searches = driver.map(searched, xp.arange(self.starts))
        ends = xp.tile(searches.means[:, -1], (JUDGING_RUNS, 1))
        standings, peak = run(_judged, searches, estimated(ends, xp.ones((), int), judge_key)[0])
        is_alive = xp.isfinite(standings.log_likelihoods).any()
        peak = driver.while_loop(lambda state: state.unfinished & is_alive, refine, peak)
        tops = estimated(xp.tile(peak.center, (FINAL_RUNS, 1)), standings.averaged, top_key)
        found = driver.while_loop(
            lambda x: (x.round < profile.ROUNDS) & is_alive, reach, run(profile.begin, target, peak)
        )
        return run(_estimate, target, searches, standings, peak, tops, found)


def _on_all_cores(function: Callable[[Any], Any], stacked: Any) -> Any:
    rows = [jax.tree.map(lambda x, i=i: np.asarray(x[i]), stacked) for i in range(len(jax.tree.leaves(stacked)[0]))]
    return jax.tree.map(lambda *each: np.stack(each), *on_all_cores(function, rows))


def _keys(key: Array) -> list[Array]:
    return list(jax.random.split(key, 6))


def _begin(target: Target, particles: int, iterations: int, key: Array, number: Array) -> Search:
    return search.begin(target, particles, iterations, jax.random.fold_in(key, 2 * number))


def _resumed(searches: Search, root: Array, key: Array, end: Array, direction: Array, number: Array) -> Search:
    like = jax.tree.map(lambda x: x[0], searches)
    return search.resumed(like, end, root, direction, profile.PASSES, jax.random.fold_in(key, 2 * number))


def _iterate(target: Target, state: Search, key: Array, number: Array) -> Search:
    return search.iterate(target, state, jax.random.fold_in(key, 2 * number + 1))


def _estimated(target: Target, position: Array, averaged: Array, key: Array, number: Array) -> tuple[Array, Array]:
    """The logarithm of the mean of so many estimates of the likelihood, and the mean number of particles lost."""
    p, key = target.constrain(position), jax.random.fold_in(key, number)

    def add(repeat: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        value, lost = target.model.counting_losses(p, target.data, target.filter, jax.random.fold_in(key, repeat))
        return jnp.logaddexp(totals[0], jnp.where(jnp.isnan(value), -jnp.inf, value)), totals[1] + lost

    total, lost = lax.fori_loop(0, averaged, add, (jnp.full((), -jnp.inf, float), jnp.zeros(())))
    return total - jnp.log(averaged), lost / averaged


def _judged(searches: Search, values: Array) -> tuple[Standings, Surface]:
    """The noise is pooled over the starts that ended near the best."""
    values = values.reshape(JUDGING_RUNS, -1)
    each = jax.nn.logsumexp(values, 0) - math.log(JUDGING_RUNS)
    best, variances = jnp.argmax(each), jnp.minimum(jnp.nan_to_num(values.var(0, ddof=1), nan=100.0), 100.0)
    variance = variances.mean(where=each >= each[best] - 3 - 2 * jnp.sqrt(variances[best]))
    averaged = jnp.clip(jnp.ceil(variance), 1, MOST_AVERAGED).astype(int)
    noise = jnp.maximum(jnp.sqrt(variance / averaged), 0.02)
    return Standings(each, averaged, noise), surface.begin(searches.means[best, -1], 3 * searches.spread[best])


def _estimate(
    target: Target, searches: Search, standings: Standings, peak: Surface, tops: tuple[Array, Array], found: Profile
) -> Estimate:
    params, sd, *ends = delta_method(target.constrain, peak.center, peak.root, target.level, target.bounded)
    values, lost = tops
    log_likelihood = jax.nn.logsumexp(values) - math.log(FINAL_RUNS)
    noise, chance = values.std(ddof=1), 3.5 * values.std(ddof=1) / profile.REPEATS**0.5
    is_level = found.is_open & (found.falls < 0.25 + chance)
    is_erratic = found.variances > jnp.maximum(4.0, 5 * noise**2)
    status = jnp.select(
        [
            ~jnp.isfinite(standings.log_likelihoods).any(),
            ~(noise < NOISIEST) | (is_erratic & ~found.is_open).any(),
            found.is_open.all(0).any(),
            (peak.gain > 1.0) | (found.least_fall < -0.75 - chance),
        ],
        [Status.NO_START, Status.NOISY, Status.FLAT, Status.NOT_CONVERGED],
    )
    flat, unravel = ravel_pytree(params)
    on_bound = unravel(jnp.zeros_like(flat).at[profiled(target)].set(is_level.any(0) & (status == Status.OK)))
    sd = profile.standard_errors(target, peak, found, sd)
    diagnostics = {
        "log_likelihood_se": jnp.exp(values - log_likelihood).std(ddof=1) / FINAL_RUNS**0.5,
        "mcse": unravel(profile.monte_carlo_errors(target, peak)),
        "traces": jax.vmap(jax.vmap(target.constrain))(searches.means),
        "log_likelihood_traces": searches.log_likelihoods,
        "start_log_likelihoods": standings.log_likelihoods,
        "lost_particles": lost.mean(),
        "on_bound": {name: on_bound[name] > 0 for name in target.layout.free},
    }
    lower, upper = profile.intervals(target, peak, found, *ends)
    mode = peak.center, peak.root
    return Estimate(params, sd, lower, upper, status, log_likelihood=log_likelihood, diagnostics=diagnostics, mode=mode)
