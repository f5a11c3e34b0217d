"""The practical filter: §4.3.2 of Cao, *Inference and Characterization of Planar Trajectories*."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import PROPER_START, Learner, Mixture, of_states
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.kalman import Kalman
from statespace.inference.sequential import statistics
from statespace.inference.sequential.statistics import STATISTICS
from statespace.inference.sequential.swarm import PROPER_PRIOR
from statespace.numerics import factored
from statespace.numerics.gaussian import Gaussian
from statespace.numerics.splitmix import as_light
from statespace.numerics.trees import choose


class Chain(NamedTuple):
    """``anchor`` is the state before the window, which is never drawn again; ``sums`` are the statistics up to it."""

    position: Array
    anchor: Array
    sums: Any
    last: Gaussian


class Lagged(NamedTuple):
    """The chains, and the rows of the window, oldest first, after as many empty ones as there is room for."""

    chains: Chain
    y: Array
    steps: Step


class PracticalFilter(Learner):
    """The practical filter: on-line Gibbs sampling of parameters and recent states (Polson, Stroud and Müller, 2008).

    It needs a linear-Gaussian model that declares its sufficient statistics. At each row, every chain draws the
    parameters and the last ``lag`` states again; earlier states stay as they were last drawn. No chain is ever
    resampled, so an outlier costs no diversity. But the first states were drawn under poor parameters, which leaves a
    bias at any lag.

    Attributes:
        chains: how many independent chains to carry; 250 by default.
        lag: the number of rows whose states are drawn again; 15 by default.
        sweeps: the sweeps of the Gibbs sampler at each row; 3 by default.
        filter: a setting of every engine. This one draws the states itself, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.PracticalFilter(chains=100), check=False)
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (of_states(needs.LINEAR_GAUSSIAN), PROPER_START, STATISTICS, PROPER_PRIOR)
    gives_evidence = False
    biased = True

    chains: int = count(250)
    lag: int = count(15)
    sweeps: int = count(3)

    def __check_init__(self) -> None:
        for setting, least in (("chains", 40), ("lag", 1), ("sweeps", 1)):
            self.require_count(setting, least)

    def init(self, target: Target, key: Array) -> Lagged:
        def chain(key: Array) -> Chain:
            position = target.draw(key)
            first = Kalman().init(target.system(position), key)
            return Chain(position, first.mean, statistics.none(target, first.mean), first)

        y, steps = jax.tree.map(lambda x: jnp.repeat(x[:1], self.lag, 0), target.data.rows())
        return Lagged(jax.vmap(chain)(jax.random.split(key, self.chains)), jnp.nan * y, steps)

    def update(self, target: Target, state: Lagged, y: Array, step: Step, key: Array) -> tuple[Lagged, Info]:
        ys, steps = jax.tree.map(lambda old, new: jnp.roll(old, -1, 0).at[-1].set(new), state[1:], (y, step))
        is_anchored = step.index >= self.lag

        def sweep(chain: Chain, key: Array) -> tuple[Chain, tuple[Array, Any, Array]]:
            system, (path_key, draw_key) = target.system(chain.position), jax.random.split(key)
            known = Gaussian(chain.anchor, factored.factorize(jnp.zeros_like(chain.anchor)))
            start = choose(is_anchored, known, Kalman().init(system, key))
            path, last, fit = _window(system, start, ys, steps, path_key)
            before = jnp.vstack([chain.anchor, path[:-1]])
            seen = jax.vmap(system.as_observed)(ys, steps)[0]
            terms = jax.vmap(lambda *row: statistics.terms(target, *row))(before, path, seen, steps)
            drawn = statistics.draw(target, jax.tree.map(lambda a, b: a + b.sum(0), chain.sums, terms), draw_key)
            position = jnp.where(jnp.isfinite(drawn).all(), drawn, chain.position)
            return chain._replace(position=position, last=last), (path[0], jax.tree.map(lambda x: x[0], terms), fit)

        def advance(chain: Chain, key: Array) -> tuple[Chain, Array]:
            """The oldest row leaves with its last draw."""
            chain, each = lax.scan(sweep, chain, jax.random.split(key, self.sweeps))
            anchors, terms, fits = each
            sums = jax.tree.map(lambda total, new: total + new[-1], chain.sums, terms)
            return chain._replace(anchor=anchors[-1], sums=sums), fits[0]

        chains, fits = lax.map(lambda row: advance(*row), (state.chains, jax.random.split(as_light(key), self.chains)))
        log_likelihood = jax.nn.logsumexp(jnp.where(jnp.isnan(fits), -jnp.inf, fits)) - math.log(self.chains)
        return Lagged(chains, ys, steps), {
            "log_likelihood": log_likelihood,
            "nan_rate": jnp.isnan(fits).mean(dtype=float),
        }

    def mixture(self, target: Target, state: Lagged) -> Mixture:
        weights = jnp.full(self.chains, 1 / self.chains)
        return Mixture(weights, state.chains.position, *jax.vmap(Kalman().moments)(state.chains.last))


def _window(system: System, start: Gaussian, y: Array, steps: Step, key: Array) -> tuple[Array, Gaussian, Array]:
    """A draw of the window's states, the last one's distribution, and the last row's log predictive density."""
    engine = Kalman()
    beliefs, rows = engine.linked(system, start, (y, steps))
    last = jax.tree.map(lambda x: x[-1], Gaussian(*beliefs[:2]))
    return engine.sample_paths(system, beliefs, steps, key, 1)[0], last, rows.log_likelihood[-1]
