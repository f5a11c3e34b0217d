"""The protocol of MCMC engines, and the loop that runs their chains."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.start import Start, find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.model.base import Params
from statespace.core.runtime import compiled, progress
from statespace.core.runtime.threads import on_all_cores

STRETCH_SECONDS = 0.25

State = Any
"""A tree of arrays with an attribute ``position``."""

Info = dict[str, Array]
"""What one step reports. A fit's diagnostics hold the mean of each entry after warm-up."""


class Chain(NamedTuple):
    """``info`` is summed over the steps after warm-up, and ``stats`` has a row for each draw."""

    draws: Params
    info: Info
    started: Array
    kept: Any
    stats: Info | None = None


class Sampler(Engine):
    """The base of every MCMC engine. It runs the chains, thins them and checks their mixing.

    For one of your own, write ``init`` and ``step``, and ``adapt`` if it tunes itself. ``sample_stats`` says which
    numbers of each step are kept beside the draws.

    Attributes:
        draws: how many draws are kept from each chain; 1000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 1000 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.
    """

    not_averaged: ClassVar[tuple[str, ...]] = ()
    """The entries of a step's info that are only for ``sample_stats``."""

    draws: int = count(1000)
    warmup: int = count(1000)
    chains: int = count(4)
    thin: int = count(1)

    def __check_init__(self) -> None:
        for setting, least in (("draws", 4), ("warmup", 0), ("chains", 1), ("thin", 1)):
            self.require_count(setting, least)

    @abstractmethod
    def init(self, target: Target, start: Start) -> State:
        """Form the state of a new chain. Each chain has a start and a tuning of its own.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            start: the position to begin at, a rough scale for each coordinate, and the log density there.

        Returns:
            A tree of arrays with a field ``position``, such as a named tuple.
        """

    @abstractmethod
    def step(self, target: Target, state: State, key: Array) -> tuple[State, Info]:
        """Make one transition that leaves the posterior invariant.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            state: the chain's state.
            key: a JAX random key.

        Returns:
            The new state, and a dict of numbers such as ``acceptance_rate``, whose means go to the fit's diagnostics.
        """

    def adapt(self, target: Target, state: State, info: Info, iteration: Array, key: Array) -> State:
        """Tune the state after a step of warm-up. It is never called later, so the kept draws are exact.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            state: the chain's state after the step.
            info: the dict that the step returned.
            iteration: the step's number, from zero.
            key: a JAX random key.

        Returns:
            The tuned state.
        """
        return state

    def begin(self, target: Target, key: Array) -> tuple[State, Array]:
        """Find a start. Returns the first state, and whether the posterior density is positive there."""
        start = find_start(target, key)
        return self.init(target, start), jnp.isfinite(start.log_density)

    def keep(self, target: Target, state: State) -> Any:
        """What is recorded at each draw, beside the position."""
        return None

    def sample_stats(self, state: State, info: Info) -> Info:
        """Pick the numbers that ``Fit.sample_stats`` holds of the step that made each draw.

        Args:
            state: the chain's state after that step.
            info: the dict that the step returned.

        Returns:
            Scalars under ArviZ's names. By default they are ``lp``, if the state has a ``log_density``, and
                ``acceptance_rate``, if the step reports one.
        """
        found = {"lp": getattr(state, "log_density", None), "acceptance_rate": info.get("acceptance_rate")}
        return {name: jnp.asarray(x, float) for name, x in found.items() if x is not None and not jnp.ndim(x)}

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        """From the mean of what the steps reported: the diagnostics, and whether each kind of trouble occurred."""
        return mean_info, {}

    def run(self, target: Target, key: Array) -> Estimate:
        chains = lax.map(lambda index: self._chain(target, key, index), jnp.arange(self.chains))
        return self.estimate(chains._replace(stats=None))

    def run_alone(self, target: Target, key: Array) -> Estimate:
        """The chains run on all cores, in stretches short enough to show progress and to be stopped."""

        def chain(index: Any) -> Chain:
            run = Run(self, target, key, index, report, progress.Pace(STRETCH_SECONDS, STRETCH_SECONDS))
            while not run.finished:
                run.advance()
            return run.chain()

        report = progress.reporter()
        return self.run_chains(chain)

    def run_chains(self, chain: Callable[[Any], Any]) -> Estimate:
        """The result of ``chain(index)`` for every chain, on all cores."""
        report = progress.reporter()
        report.begin("steps", self.chains * self.total_steps)
        try:
            chains = on_all_cores(chain, np.arange(self.chains))
        except BaseException:
            report.stopped.set()
            raise
        if any(own.stats is None for own in chains):
            chains = [own._replace(stats=None) for own in chains]
        return self.estimate(jax.tree.map(lambda *leaves: np.stack(leaves), *chains))

    @property
    def total_steps(self) -> int:
        """Of each chain, with its warm-up."""
        return self.warmup + self.draws * self.thin

    def draws_by(self, step: Any) -> Any:
        """How many draws a chain has kept after this many steps."""
        return (step - self.warmup) * (step > self.warmup) // self.thin

    def begin_chain(self, target: Target, key: Array, index: Array) -> tuple[State, Array]:
        return self.begin(target, jax.random.split(jax.random.fold_in(key, index))[0])

    def _chain(self, target: Target, key: Array, index: Array) -> Chain:
        state, started = self.begin_chain(target, key, index)
        return self.run_stretch(target, key, index, state, started, (0, self.total_steps), self.draws)[1]

    def run_stretch(
        self, target: Target, key: Array, index: Array, state: State, started: Array, span: Any, slots: int
    ) -> tuple[State, Chain]:
        """Take a chain's steps from ``span[0]`` up to ``span[1]``. The draws among them fill the first ``slots``."""
        key = jax.random.split(jax.random.fold_in(key, index))[1]
        # Jitted so that it is traced once, though it is called twice here.
        step = jax.jit(lambda state, key: self.step(target, state, key))
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(step, state, key)[1])
        no_totals = {
            name: jax.tree.map(lambda x: x.astype(float), x)
            for name, x in blank.items()
            if name not in self.not_averaged
        }

        # Warm-up and sampling share one loop, so that the likelihood is compiled once.
        def advance(iteration: Array, carry: tuple[State, Info, Info]) -> tuple[State, Info, Info]:
            step_key, adapt_key = jax.random.split(jax.random.fold_in(key, iteration))
            state, info = step(carry[0], step_key)
            warm, counted = iteration < self.warmup, {name: info[name] for name in no_totals}
            state = lax.cond(warm, lambda: self.adapt(target, state, info, iteration, adapt_key), lambda: state)
            return state, jax.tree.map(lambda total, new: total + jnp.where(warm, 0, new), carry[1], counted), info

        def draw(carry: tuple[State, Info], number: Array) -> tuple[tuple[State, Info], Any]:
            end = self.warmup + (number + 1) * self.thin
            first = jnp.maximum(jnp.where(number == 0, 0, end - self.thin), span[0])
            state, totals, info = lax.fori_loop(first, jnp.minimum(end, span[1]) * started, advance, (*carry, blank))
            return (state, totals), (state.position, self.keep(target, state), self.sample_stats(state, info))

        numbers = self.draws_by(span[0]) + jnp.arange(slots)
        (state, totals), (positions, kept, stats) = lax.scan(draw, (state, no_totals), numbers)
        return state, Chain(jax.vmap(target.constrain)(positions), totals, started, kept, stats)

    def estimate(self, chains: Chain) -> Estimate:
        """The result, from all the chains stacked."""
        diagnostics, troubles = self.report(
            {name: x.mean(0) / (self.draws * self.thin) for name, x in chains.info.items()}
        )
        status: Any = Status.OK.value
        for trouble, found in [*troubles.items(), (Status.NO_START, ~chains.started.all())]:
            status += found * (trouble.value - status)  # arithmetic, to suit NumPy and JAX arrays alike
        return Estimate(draws=chains.draws, status=status, diagnostics=diagnostics, sample_stats=chains.stats or {})


class Run:
    """One chain on the host, as far as it has got.

    Attributes:
        done: how many steps it has taken.
        form: a stretch's result, as shapes.
        parts: what each stretch gave.
    """

    def __init__(
        self, engine: Sampler, target: Target, key: Array, index: Any, report: progress.Reporter, pace: progress.Pace
    ) -> None:
        self._engine, self._given, self._report, self._pace = engine, (engine, target, key, index), report, pace
        self._slots, self.done = min(engine.draws, max(64, engine.draws // 32)), 0
        self.state, self._started = compiled.ahead(type(engine).begin_chain, *self._given)
        self.form = compiled.ahead(type(engine).run_stretch, *self._arguments(0))[1]
        self.state, self._started = compiled.run(type(engine).begin_chain, *self._given)
        self.parts: list[Chain] = []

    @property
    def finished(self) -> bool:
        return self.done >= self._engine.total_steps

    def advance(self) -> None:
        engine, drawn = self._engine, self._engine.draws_by(self.done)
        last = min(self.done + self._pace.size, engine.total_steps, engine.warmup + (drawn + self._slots) * engine.thin)
        (state, part), seconds = compiled.ready(type(engine).run_stretch, *self._arguments(last)).timed()
        part = jax.tree.map(np.asarray, part)
        filled = engine.draws_by(last) - drawn
        draws, kept, stats = jax.tree.map(lambda x: x[:filled].copy(), _by_draw(part))  # a view would keep every slot
        self._pace.took(last - self.done, seconds)
        self.reach(last, state, part._replace(draws=draws, kept=kept, stats=stats))

    def reach(self, step: int, state: State, part: Chain) -> None:
        self._report.advance(step - self.done)
        self.done, self.state = step, state
        self.parts.append(part)

    def chain(self) -> Chain:
        has_stats = all(part.stats is not None for part in self.parts)  # an older checkpoint has none
        parts = [part if has_stats else part._replace(stats=None) for part in self.parts]
        draws, kept, stats = jax.tree.map(lambda *rows: np.concatenate(rows), *map(_by_draw, parts))
        return Chain(draws, jax.tree.map(lambda *x: sum(x), *[part.info for part in parts]), self._started, kept, stats)

    def _arguments(self, last: int) -> tuple[Any, ...]:
        return *self._given, self.state, self._started, np.array([self.done, last]), self._slots


def _by_draw(chain: Chain) -> tuple[Any, Any, Any]:
    return chain.draws, chain.kept, chain.stats
