"""A fit's check of its own approximation, against an unbiased likelihood near its estimate."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.target import Target
from statespace.core.model.params import labels
from statespace.core.runtime import compiled, progress
from statespace.inference.correction import shifts
from statespace.inference.correction.shifts import Evaluate, Shift
from statespace.inference.correction.unbiased import at_each, traces, unbiased_targets
from statespace.inference.filters.moment_matching import QuadratureFilter
from statespace.inference.optimize.engines import Optimizer
from statespace.inference.optimize.hosted import Hosted

LIMIT = 0.5
"""The largest move that passes, in standard errors."""

SPREAD_LIMIT = 2.0
"""The largest factor by which a standard deviation may be off."""

GAP_LIMIT = 0.1
"""The largest error in the log likelihood that passes, for each observed value, once it is over ten in all."""

PRECISE = 0.05
VAGUE = 0.25
"""Monte Carlo errors: one that ends the check, and one that leaves it undecided."""

BUDGET = 2e8
"""The most moves of a particle, after which no new round begins."""

MOST_ROUNDS = 24
PILOT_RUNS = 4
MORE_PARTICLES = 16


class Verdict(NamedTuple):
    """``problem`` is a sentence if the check failed, which makes the fit ``biased``, or if it could not decide."""

    diagnostics: dict[str, float]
    problem: str | None = None
    biased: bool = False


class SelfCheck:
    """Made before a fit, so that its filter compiles meanwhile."""

    def __init__(self, engine: Engine, target: Target, key: Array) -> None:
        self._engine, self._target, self._key = engine, target, jax.random.fold_in(key, 0x5EED)
        self._particles = max(64, 2 ** math.ceil(math.log2(2 * math.sqrt(max(len(target.data), 1)))))
        self._function = Target.log_density if engine.biased else Target.log_likelihood
        candidates = unbiased_targets(target, self._particles) if engine.biased or engine.trusts_filter else []
        self._candidates = candidates or [target] * engine.biased
        self._reference, self._runs, self._work = target, 0, 0.0
        self._noise = self._value = self._gap = math.nan
        self.applies = bool(self._candidates and target.size)
        if self.applies:
            traces(self._function, self._candidates[0])

    def of(self, estimate: Estimate) -> Verdict | None:
        """``None`` for an estimate that has no standard errors to measure a move in."""
        located = self._locate(estimate)
        if located is None or not np.isfinite(located[1]).all():
            return None
        progress.reporter().begin("checks")
        with np.errstate(all="ignore"):
            self._choose_reference(located[0])
            found = self._settled(self._rounds(estimate, located)) if math.isfinite(self._noise) else None
        return self._verdict(found)

    def _locate(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray] | None:
        """The estimate's position; and a root of its covariance, or else its draws."""
        if estimate.mode is not None:
            return estimate.mode
        if not estimate.draws:
            return None
        pooled = {name: x.reshape(-1, *x.shape[2:]) for name, x in estimate.draws.items()}
        draws = np.asarray(compiled.run(_positions, self._target, pooled))
        draws = draws[np.isfinite(draws).all(1)]
        return (draws.mean(0), draws) if len(draws) > 1 else None

    def _choose_reference(self, position: np.ndarray) -> None:
        """An unbiased estimate's logarithm is too low on average, so the highest is the best."""
        tried: list[tuple[float, float, Target]] = []

        def attempt(candidate: Target) -> None:
            self._reference = candidate
            if traces(self._function, candidate):
                values = self._exact(np.tile(position, (PILOT_RUNS if candidate.random else 2, 1)))
                tried.extend([(values.mean(), values.std(ddof=1), candidate)] * bool(np.isfinite(values).all()))
                tried.sort(key=lambda x: -x[0])

        def is_noisy() -> bool:
            return not tried or tried[0][1] > shifts.step(len(self._target.data)) / 2

        for candidate in self._candidates:
            if is_noisy():
                attempt(candidate)
        larger = unbiased_targets(self._target, MORE_PARTICLES * self._particles)
        if larger and is_noisy() and MORE_PARTICLES * self._work < BUDGET:
            attempt(larger[next(i for i, x in enumerate(self._candidates) if x is tried[0][2]) if tried else -1])
        if tried:
            self._value, self._noise, self._reference = tried[0]

    def _rounds(self, estimate: Estimate, located: tuple[np.ndarray, np.ndarray]) -> Iterator[Shift]:
        engine, target, rows = self._engine, self._target, len(self._target.data)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(self._key)))
        if engine.biased:
            return shifts.of_draws(self._exact, located[1], rng)
        objective = engine.objective(target) if isinstance(engine, Optimizer) else Hosted(target, None, smooth=False)
        self._gap = float(self._value - objective.log_likelihoods(located[0][None])[0])

        def error_of(points: np.ndarray) -> Evaluate:
            approximate = objective.log_likelihoods(points)
            return lambda points: self._exact(points) - approximate

        if estimate.mode is None:
            return shifts.of_posterior(error_of, located[1], rows, rng)
        return shifts.of_maximum(error_of, objective.values, located, target.bounded, rows, self._noise)

    def _exact(self, positions: np.ndarray) -> np.ndarray:
        numbers, self._runs = self._runs + np.arange(len(positions)), self._runs + len(positions)
        self._work += len(positions) * len(self._target.data) * getattr(self._reference.filter, "particles", 1)
        return at_each(self._function, self._reference, positions, self._key, numbers)

    def _settled(self, rounds: Iterator[Shift]) -> Shift | None:
        for number, found in enumerate(rounds, 1):
            size, margin = np.abs(found.move), _margin(found)
            decided = (size + margin < LIMIT).all() or (size - margin > LIMIT).any() or (found.error < PRECISE).all()
            if not np.isfinite(size).all():
                return None
            if (decided and number > 1) or number == MOST_ROUNDS or self._work > BUDGET:
                break
        return found

    def _verdict(self, found: Shift | None) -> Verdict:
        through = self._target.filter and self._target.filter.name
        what = "its posterior" if self._engine.biased else f"the approximate likelihood of {through}"
        if found is None:
            problem = f"{what} could not be checked, since no particle filter gives a likelihood near the estimate"
            return Verdict({"shift": math.nan, "shift_error": math.nan}, f"{problem}; check=False skips that")
        size, worst = np.abs(found.move), int(np.argmax(np.abs(found.move)))
        diagnostics = {"shift": float(size[worst]), "shift_error": float(found.error[worst])}
        move = f"the exact likelihood would move {self._name(worst)} by {size[worst]:.2f} standard errors"
        is_sure = (size - _margin(found) > LIMIT).any() or found.error[worst] < PRECISE
        if size[worst] > LIMIT and is_sure:
            return Verdict(diagnostics, f"{what} is biased here: {move}; use {self._advice(size[worst])}", True)
        if found.spread is not None and (factors := np.abs(np.log(found.spread))).max() > math.log(SPREAD_LIMIT):
            off = int(np.argmax(factors))
            spread = f"the sd of {self._name(off)} is {found.spread[off]:.2g} times the exact posterior's"
            return Verdict(diagnostics, f"{what} is biased here: {spread}; use {self._advice(math.inf)}", True)
        if self._gap > max(10.0, GAP_LIMIT * np.isfinite(np.asarray(self._target.data.y)).sum()):
            gap = f"it is {self._gap:.0f} below the exact log likelihood, so its standard errors do not hold"
            return Verdict(diagnostics, f"{what} is biased here: {gap}; use {self._advice(math.inf)}", True)
        if size[worst] > LIMIT or found.error.max() > VAGUE:
            problem = f"{what} may be biased here: {move}, give or take {found.error[worst]:.2f}"
            return Verdict(diagnostics, f"{problem}; to be sure, use {self._advice(size[worst])}")
        return Verdict(diagnostics)

    def _name(self, coordinate: int) -> str:
        target = self._target
        name = next(name for name in target.layout.free if target.coordinates([name])[coordinate])
        own, names = np.flatnonzero(target.coordinates([name])), labels({name: target.layout.shapes[name]})
        return names[coordinate - own[0]] if len(names) == len(own) else name

    def _advice(self, size: float) -> str:
        """Weights mend a small shift, and would collapse under a large one."""
        target, reference = self._target, self._reference.filter
        if not self._reference.random:
            return "ss.IBIS() or ss.NUTS()"
        method, count = getattr(reference, "method", "bootstrap"), getattr(reference, "particles", 1000)
        count = 100 * math.ceil(count * max(self._noise, 0.5) ** 2 / 50)
        exact = f'ss.AdaptiveMH(filter=ss.ParticleFilter({count}, method="{method}"))'
        exact = "ss.ImportanceWeighted()" if size < 1.5 and method == "twisted" else exact
        usual = target.model.choose_integrator(target.data, None)
        if isinstance(usual, QuadratureFilter) and not isinstance(target.filter, QuadratureFilter):
            return f"filter=ss.QuadratureFilter(), or for the exact posterior {exact}"
        return exact


def _margin(found: Shift) -> np.ndarray:
    """Of error, wider for more coordinates, since the largest of their moves is judged."""
    return (0.8 + math.sqrt(2 * math.log(2 * len(found.move)))) * found.error


def _positions(target: Target, draws: dict[str, Array]) -> Array:
    return jax.vmap(target.unconstrain)(draws)
