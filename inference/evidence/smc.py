"""Sequential Monte Carlo from the prior to the posterior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.learner import EXACT_FILTER
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.runtime.late import blackjax
from statespace.inference.sequential.swarm import PROPER_PRIOR, fitted_normal

IMPOSSIBLE = -1e15
"""Stands for a log likelihood of minus infinity, which BlackJAX's search for the next temperature cannot take."""

MOST_STAGES = 500


class TemperedSMC(Engine):
    """Sequential Monte Carlo from the prior to the posterior, by adaptive tempering, with the marginal likelihood.

    Use it to compare models by Bayes factors, or for a posterior with several modes. It is BlackJAX's adaptive tempered
    SMC, with random-walk moves scaled by the particles' covariance. It needs a proper prior, and a likelihood that is
    not random.

    The fit has a chain of draws for each run, and the ``log_evidence``. Its diagnostics hold ``log_evidence_se``, and
    the mean number of temperatures, ``stages``.

    Attributes:
        particles: how many each run carries; 2000 by default.
        chains: the number of independent runs, whose scatter gives the standard error; 10 by default.
        steps: the Metropolis steps at each temperature; 15 by default.
        effective_share: the relative effective sample size that each rise in temperature is to leave; 0.7 by default.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.TemperedSMC(particles=500, chains=4))
        >>> exact = -72.5  # in closed form, since this model is conjugate
        >>> bool(abs(fit.log_evidence - exact) < 0.5)
        True
    """

    needs = (PROPER_PRIOR, EXACT_FILTER)

    particles: int = count(2000)
    chains: int = count(10)
    steps: int = count(15)
    effective_share: float = 0.7

    def __check_init__(self) -> None:
        for setting, least in (("particles", 20), ("chains", 2), ("steps", 1)):
            self.require_count(setting, least)
        self.require_between("effective_share", 0.05, 0.99)

    def run(self, target: Target, key: Array) -> Estimate:
        positions, log_evidences, stages = lax.map(
            lambda key: self._one(target, key), jax.random.split(key, self.chains)
        )
        total = jax.nn.logsumexp(log_evidences) - jnp.log(self.chains)
        troubles = [~(total > IMPOSSIBLE / 2), (stages >= MOST_STAGES).any()]
        return Estimate(
            draws=jax.vmap(jax.vmap(target.constrain))(positions),
            status=jnp.select(troubles, [Status.NO_START, Status.NOT_MIXED]),
            log_evidence=total,
            diagnostics={
                "log_evidence_se": log_evidences.std(ddof=1) / self.chains**0.5,
                "stages": stages.mean(dtype=float),
            },
        )

    def _one(self, target: Target, key: Array) -> tuple[Array, Array, Array]:
        def log_likelihood(position: Array) -> Array:
            return jnp.fmax(target.log_likelihood(position), IMPOSSIBLE)

        def stage(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, total, number = carry
            root = fitted_normal(state.particles, jnp.log(state.weights))[1] * 2.2 / target.size**0.5

            def move(key: Array, walker: Any, log_density: Any) -> Any:
                random_walk = blackjax.mcmc.random_walk
                return random_walk.build_additive_step()(key, walker, log_density, random_walk.normal(root))

            kernel = blackjax.smc.adaptive_tempered.build_kernel(
                target.log_prior,
                log_likelihood,
                move,
                blackjax.rmh.init,
                blackjax.smc.resampling.systematic,
                self.effective_share,
            )
            state, info = kernel(jax.random.fold_in(key, number), state, self.steps, {})
            return state, total + info.log_likelihood_increment, number + 1

        start_key, pick_key, key = jax.random.split(key, 3)
        state = blackjax.smc.adaptive_tempered.init(jax.vmap(target.draw)(jax.random.split(start_key, self.particles)))
        first = jax.tree.map(lambda x: jnp.asarray(x, float), state), jnp.zeros(()), jnp.zeros((), int)
        state, total, stages = lax.while_loop(lambda c: (c[0].tempering_param < 1) & (c[2] < MOST_STAGES), stage, first)
        picked = blackjax.smc.resampling.systematic(pick_key, state.weights, self.particles)
        return state.particles[picked], total, stages
