"""MCMC on a sliding window of rows: Algorithm 5.2 of Cao, *Inference and Characterization of Planar Trajectories*."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import EXACT_FILTER, STATES, Learner, Mixture
from statespace.core.engine.sampler import Info
from statespace.core.engine.start import find_start
from statespace.core.engine.target import Target
from statespace.core.errors import InputError
from statespace.core.method import count
from statespace.inference.mcmc.delayed import WIDENING
from statespace.inference.mcmc.self_tuning import CoordinateState, SelfTuningMH
from statespace.inference.sequential.step_size import best_step
from statespace.inference.sequential.window import Normal, Posterior, Window
from statespace.numerics import small
from statespace.numerics.trees import choose


class Sliding(NamedTuple):
    """``step_sizes`` are the learning phase's; ``positions`` the kept draws, and ``beliefs`` their filters' last."""

    window: Window
    surrogate: Normal
    step_sizes: Array
    positions: Array
    beliefs: Any
    lost: Array


class SlidingWindow(Learner):
    """On-line MCMC on a sliding window of rows, for parameters that drift.

    At each row it samples the parameters anew, given the last ``window`` rows, by delayed acceptance behind a Gaussian
    surrogate. A learning phase fits that surrogate when 1, 2, 4, ... rows have come, when the window first fills, and
    if the chain gets stuck. The state is a mixture of the filters at some of the draws. This is Algorithm 5.2 of Cao,
    *Inference and Characterization of Planar Trajectories*.

    Attributes:
        window: how many of the latest rows are used (Cao's L); 100 by default.
        iterations: the steps of delayed acceptance at each row; 10,000 by default.
        threshold: the surrogate is refitted to a row's draws if their second acceptance rate is below this; 0.7 by
            default.
        gap: the window is emptied after this long without a row; by default, never.
        restart: after a gap, ``"hot"``, the default, leans on the earlier posterior until the window refills;
            ``"relearn"`` does not.
        learning: the sweeps of ``SelfTuningMH`` in a learning phase; 400 by default.
        components: how many draws make up the state's mixture; 100 by default.
        step_size: the length of the jumps (Cao's ε); by default, what gives the most effective draws a second.
        filter: the filter that each parameter value carries, which must not be random; by default, the best that
            applies.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.SlidingWindow(iterations=1000))
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (STATES, EXACT_FILTER)
    gives_evidence = False

    window: int = count(100)
    iterations: int = count(10_000)
    threshold: float = 0.7
    gap: float | None = None
    restart: str = "hot"
    learning: int = count(400)
    components: int = count(100)
    step_size: float | None = None

    def __check_init__(self) -> None:
        for setting, least in (("window", 2), ("components", 2), ("iterations", self.components), ("learning", 20)):
            self.require_count(setting, least)
        self.require_between("threshold", 0.0, 1.0)
        for setting in ("gap", "step_size"):
            if getattr(self, setting) is not None:
                self.require_between(setting, 1e-300, math.inf)
        if self.restart not in ("hot", "relearn"):
            raise InputError(f"SlidingWindow's restart is hot or relearn, not {self.restart!r}.")

    def init(self, target: Target, key: Array) -> Sliding:
        start = find_start(target, key)
        surrogate = Normal(start.position, jnp.diag(start.scale))
        window = Window.empty(target, self.window, surrogate)
        positions, beliefs = jax.tree.map(
            lambda x: jnp.repeat(x[None], self.components, 0), (start.position, window.anchor)
        )
        return Sliding(window, surrogate, start.scale, positions, beliefs, jnp.asarray(False))

    def update(self, target: Target, state: Sliding, y: Array, step: Step, key: Array) -> tuple[Sliding, Info]:
        engine = target.state_filter
        learn_key, chain_key = jax.random.split(key)
        gains = jax.vmap(lambda x, belief: engine.step(target.system(x), belief, y, step)[1].log_likelihood)(
            state.positions, state.beliefs
        )
        cut = step.dt >= (self.gap or jnp.inf)
        window = state.window.slide(target, state.positions.mean(0), y, step)
        window = lax.cond(
            cut,
            lambda: window.cut(target, state.positions.mean(0), state.surrogate, self.restart == "hot"),
            lambda: window,
        )
        posterior, rows = Posterior(target, window), window.filled
        due = ((rows & (rows - 1) == 0) & (rows < self.window) | (rows == self.window)) & ~window.hot | state.lost
        position, surrogate, step_sizes = lax.cond(
            due,
            lambda: self._learn(posterior, state.positions[-1], state.step_sizes, learn_key),
            lambda: (state.positions[-1], state.surrogate, state.step_sizes),
        )
        draws, passed, accepted, broken = self._sample(posterior, position, surrogate, chain_key)
        second = accepted / jnp.maximum(passed, 1)
        surrogate = choose(second < self.threshold, surrogate.refitted(draws, accepted), surrogate)
        positions = draws[:: -(self.iterations // self.components)][: self.components][::-1]
        beliefs = lax.map(lambda position: posterior.filtered(position)[0], positions)
        info = {
            "log_likelihood": jax.nn.logsumexp(gains) - math.log(self.components),
            "first_acceptance_rate": passed / self.iterations,
            "second_acceptance_rate": second,
            "nan_rate": broken / self.iterations,
            "learned": due,
            "refreshed": second < self.threshold,
            "cut": cut,
        }
        return Sliding(window, surrogate, step_sizes, positions, beliefs, second < self.threshold / 5), info

    def mixture(self, target: Target, state: Sliding) -> Mixture:
        engine = target.state_filter
        weights = jnp.full(self.components, 1 / self.components)
        return Mixture(weights, state.positions, *jax.vmap(engine.moments)(state.beliefs))

    def _learn(self, posterior: Any, position: Array, step_sizes: Array, key: Array) -> tuple[Array, Normal, Array]:
        sampler = SelfTuningMH()

        def sweep(state: CoordinateState, number: Array) -> tuple[CoordinateState, Array]:
            own = jax.random.fold_in(key, number)
            state = sampler.adapt(posterior, *sampler.step(posterior, state, own), number, own)
            return state, state.position

        last, draws = lax.scan(
            sweep, CoordinateState(position, posterior.log_density(position), step_sizes), jnp.arange(self.learning)
        )
        guess = Normal(last.position, jnp.diag(last.step_sizes / 2.4))
        return last.position, guess.refitted(draws[self.learning // 4 :], jnp.asarray(self.learning)), last.step_sizes

    def _sample(self, posterior: Posterior, position: Array, surrogate: Normal, key: Array) -> tuple[Array, ...]:
        """The draws, and how many proposals passed, were accepted and met a NaN. In ``u`` the surrogate is N(0, I)."""
        jump_key, test_key = jax.random.split(key)
        root, step = WIDENING * surrogate.root, self.step_size or best_step(len(position), self.window)
        jumps = step / WIDENING * jax.random.normal(jump_key, (self.iterations, len(position)))
        thresholds = jnp.log(jax.random.uniform(test_key, (self.iterations, 2)))

        def iterate(carry: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
            (u, log_density, counts), new = carry, carry[0] + row[0]
            first_ratio = small.total(u**2 - new**2) / 2

            def second_stage() -> tuple[Array, Array, Array]:
                offered = posterior.log_density(surrogate.mean + small.matvec(root, new))
                accepted = row[1][1] < offered - log_density - first_ratio
                tally = counts + jnp.array([1, accepted, jnp.isnan(offered)])
                return jnp.where(accepted, new, u), jnp.where(accepted, offered, log_density), tally

            carry = lax.cond(row[1][0] < first_ratio, second_stage, lambda: carry)
            return carry, carry[0]

        first = small.solve_lower(root, position - surrogate.mean), posterior.log_density(position), jnp.zeros(3, int)
        (_, _, counts), draws = lax.scan(iterate, first, (jumps, thresholds))
        return surrogate.mean + draws @ root.T, *counts
