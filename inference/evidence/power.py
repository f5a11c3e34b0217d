"""Power posteriors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.learner import EXACT_FILTER
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError
from statespace.core.method import count
from statespace.core.model.base import Params, require_model
from statespace.core.model.latent import Latent
from statespace.core.model.params import checked, completed
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.evidence import ladder
from statespace.inference.evidence.ladder import Evidence, Tally
from statespace.inference.latent import walk
from statespace.inference.mcmc.metropolis import accepts
from statespace.inference.sequential.swarm import PROPER_PRIOR
from statespace.numerics import small
from statespace.numerics.trees import choose

LATENT_SHARE = 8
"""Over latents each row is a small problem of its own, which needs this many times fewer steps."""


class _Rungs(NamedTuple):
    """Ladder × rung × ...: the positions with their densities; and rung × ...: what the proposals are made from."""

    positions: Array
    log_prior: Array
    log_likelihood: Array
    mean: Array
    cov: Array
    scale: Array


class PowerPosterior(Engine):
    """The marginal likelihood, or evidence, by power posteriors (Friel and Pettitt, 2008).

    Use it to compare models by Bayes factors. It samples the prior times the likelihood raised to a ladder of powers
    from 0 to 1, all in one batch, and neighbouring rungs swap their states. It needs a proper prior, and a likelihood
    that is not random.

    The fit has the top rung's draws, which are from the posterior, and the stepping-stone estimate ``log_evidence``.
    Its diagnostics hold that estimate's standard error ``log_evidence_se``, and the corrected trapezoid rule's
    ``trapezoid`` and ``trapezoid_se``.

    Attributes:
        draws: how many draws are kept at each rung of each ladder; 4000 by default.
        warmup: the steps taken first, to tune the proposals; 1200 by default.
        chains: the number of independent ladders, whose scatter gives the standard error; 12 by default.
        rungs: the number of steps from the prior to the posterior; 30 by default.
        exponent: the power at rung ``k`` is ``(k / rungs) ** exponent``; 5 by default.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.PowerPosterior(draws=1000, warmup=300, chains=4, rungs=20))
        >>> exact = -72.5  # in closed form, since this model is conjugate
        >>> bool(abs(fit.log_evidence - exact) < 0.5)
        True
    """

    needs = (PROPER_PRIOR, EXACT_FILTER)

    draws: int = count(4000)
    warmup: int = count(1200)
    chains: int = count(12)
    rungs: int = count(30)
    exponent: float = 5.0

    def __check_init__(self) -> None:
        for setting, least in (("draws", 20), ("warmup", 0), ("chains", 3), ("rungs", 2)):
            self.require_count(setting, least)
        self.require_between("exponent", 1.0, 50.0)

    @property
    def temperatures(self) -> Array:
        return (jnp.arange(self.rungs + 1) / self.rungs) ** self.exponent

    def run(self, target: Target, key: Array) -> Estimate:
        start_key, key = jax.random.split(key)
        positions = jax.vmap(jax.vmap(target.draw))(jax.random.split(start_key, (self.chains, self.rungs + 1)))
        mean, spread = jnp.median(positions, (0, 1)), jnp.median(jnp.abs(positions[1:] - positions[:-1]), (0, 1))
        mean, cov, scale = (jnp.repeat(x[None], self.rungs + 1, 0) for x in (mean, jnp.diag(spread**2), jnp.ones(())))
        unknown = jnp.full(positions.shape[:2], -jnp.inf)

        def iterate(carry: tuple[_Rungs, Tally], number: Array) -> tuple[tuple[_Rungs, Tally], tuple[Array, ...]]:
            rungs, accepted, broken = self._step(target, carry[0], number, jax.random.fold_in(key, number + 1))
            warm = number < self.warmup
            rungs = lax.cond(warm, lambda: _adapted(rungs, accepted, number), lambda: rungs)
            added = jax.vmap(Tally.add, (0, 0, None))(carry[1], rungs.log_likelihood[..., None], self.temperatures)
            tally = choose(warm, carry[1], added)
            return (rungs, tally), (rungs.positions[:, -1], accepted[:, -1].mean(dtype=float), broken)

        first = _Rungs(positions, unknown, unknown, mean, cov, scale), Tally.empty(unknown[..., None])
        (last, tally), kept = lax.scan(iterate, first, jnp.arange(-1, self.warmup + self.draws))
        top, accepted, broken = (x[-self.draws :] for x in kept)
        found = ladder.estimate(tally, self.draws, self.temperatures)
        lost = ~jnp.isfinite(last.log_likelihood[:, -1]).all()
        return Estimate(
            draws=jax.vmap(jax.vmap(target.constrain))(top.swapaxes(0, 1)),
            status=jnp.select([lost, broken.any()], [Status.NO_START, Status.MET_NAN]),
            log_evidence=found.log_evidence,
            diagnostics={
                "log_evidence_se": found.se,
                "trapezoid": found.trapezoid,
                "trapezoid_se": found.trapezoid_se,
                "acceptance_rate": accepted.mean(),
            },
        )

    def _step(self, target: Target, now: _Rungs, number: Array, key: Array) -> tuple[_Rungs, Array, Array]:
        """Step −1 goes nowhere, and gives the first densities."""
        jump_key, test_key, swap_key = jax.random.split(key, 3)
        roots = (number >= 0) * now.scale[:, None, None] * jax.vmap(small.cholesky)(now.cov)
        offered = now.positions + (roots * jax.random.normal(jump_key, now.positions.shape)[..., None, :]).sum(-1)
        log_prior, log_likelihood = lax.map(
            jax.vmap(lambda x: (target.log_prior(x), target.log_likelihood(x))), offered
        )
        broken = jnp.isnan(log_likelihood)
        log_likelihood = jnp.where(broken, -jnp.inf, log_likelihood)
        gain = jnp.where(self.temperatures > 0, self.temperatures * (log_likelihood - now.log_likelihood), 0.0)
        accepted = accepts(gain + log_prior - now.log_prior, test_key) | (number < 0)
        positions = jnp.where(accepted[..., None], offered, now.positions)
        densities = choose(accepted, (log_prior, log_likelihood), now[1:3])
        order = ladder.swap_order(densities[1].T, self.temperatures, number, swap_key).T
        moved = (
            jnp.take_along_axis(positions, order[..., None], 1),
            *(jnp.take_along_axis(x, order, 1) for x in densities),
        )
        return _Rungs._make((*moved, *now[3:])), accepted, broken[:, -1].any()

    def over_latents(self, model: Latent, data: Data, params: Params | Fit, seed: Seed = 0) -> Evidence:
        """Estimate a latent model's log likelihood at fixed parameters, by power posteriors over its latent values.

        This is Algorithm 4 of Wong's thesis, *On some Complex and Massive Data Problems*.

        Args:
            model: an ``ss.LatentModel``.
            data: the data set.
            params: the parameters' values, as a dict by name, or a ``Fit``, whose estimate is used.
            seed: for the chains.

        Returns:
            A record of the stepping-stone estimate ``log_evidence`` and its ``se``, and of ``trapezoid`` and
                ``trapezoid_se``.
        """
        require_model(model)
        if not isinstance(model, Latent):
            raise EngineError(f"PowerPosterior gives the likelihood of a LatentModel, which {model.model_name} is not.")
        model.check(data)
        return compiled.run(PowerPosterior._over_latents, self, model, data, checked(model, data, params), as_key(seed))

    def _over_latents(self, model: Latent, data: Data, p: Params, key: Array) -> Evidence:
        p, temperatures = completed(model, data, p), self.temperatures
        warmup, draws = self.warmup // LATENT_SHARE, self.draws // LATENT_SHARE

        def one_ladder(key: Array) -> Tally:
            def iterate(number: Array, carry: tuple[walk.Walkers, Tally]) -> tuple[walk.Walkers, Tally]:
                keys, warm = jax.random.split(jax.random.fold_in(key, number), self.rungs + 2), number < warmup
                rate = warm * 1.0 / (1 + number / 30)
                now = jax.vmap(lambda *rung: walk.step(model, data, p, rung[0], rung[1], rate, rung[2]))(
                    carry[0], temperatures, keys[1:]
                )
                order = ladder.swap_order(now.log_rows, temperatures, number, keys[0]), jnp.arange(len(data))
                now = walk.Walkers(now.z[order], now.log_rows[order], now.steps)
                return now, lax.cond(warm, lambda: carry[1], lambda: carry[1].add(now.log_rows, temperatures))

            keys = jax.random.split(jax.random.fold_in(key, warmup + draws), self.rungs + 1)
            first = jax.vmap(lambda key: walk.start(model, data, p, key))(keys)
            return lax.fori_loop(0, warmup + draws, iterate, (first, Tally.empty(first.log_rows)))[1]

        return ladder.estimate(lax.map(one_ladder, jax.random.split(key, self.chains)), draws, temperatures)


def _adapted(now: _Rungs, accepted: Array, number: Any) -> _Rungs:
    """Each rung's proposal follows its draws in all the ladders, and soon forgets the way in from the prior."""
    weight = jnp.maximum(8 / (number + 80), 0.005)
    mean = (1 - weight) * now.mean + weight * now.positions.mean(0)
    offsets = now.positions - mean
    cov = (1 - weight) * now.cov + weight * (offsets[..., None] * offsets[..., None, :]).mean(0)
    scale = now.scale * jnp.exp((accepted.mean(0) - 0.3) / (1 + number / 100))
    return now._replace(mean=mean, cov=cov + 1e-10 * cov * jnp.eye(mean.shape[1]), scale=scale)
