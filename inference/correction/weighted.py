"""MCMC on an approximate likelihood, made exact by importance weights."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.sampler import Sampler
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import InputError
from statespace.core.method import Need, count
from statespace.core.results.summary import LEAST_ESS
from statespace.core.runtime import compiled, progress
from statespace.core.runtime.threads import on_all_cores
from statespace.inference.correction.unbiased import unbiased_targets
from statespace.inference.mcmc.independence import IndependenceMH
from statespace.inference.mcmc.nuts import NUTS
from statespace.numerics.resampling import systematic

FEW_PARAMETERS = 6
BATCH = 32
"""Draws are weighed so many to a call, and side by side if their particles are too few to fill the processor."""

FEW_PARTICLES = 32


class ImportanceWeighted(Engine):
    """MCMC on an approximate likelihood, corrected by importance sampling (Vihola, Helske and Franks, 2020).

    It gives the exact posterior of a state-space model that is not Gaussian, at nearly the speed of an approximate
    filter. A sampler runs on the approximate likelihood. Each draw is then weighted, on all cores, by the ratio of a
    particle filter's unbiased likelihood to the approximate one. The draws are resampled in their order, so that they
    count equally. A model whose filter is exact needs no weights.

    The fit's diagnostics hold ``weights_ess``, the effective sample size of the weights; ``ess`` allows for both the
    weights and the chains.

    Attributes:
        sampler: the MCMC engine; by default ``IndependenceMH()`` for up to six parameters, and ``NUTS()`` for more.
        particles: how many are used to weight each draw. The twisted filter, which is used where it applies, takes one
            for each 128 rows by default and at least 8; the bootstrap filter takes 32 times as many.
        draws: how many draws are kept from each chain, in place of the sampler's own setting.
        warmup: the steps of warm-up, likewise.
        chains: the number of chains, likewise.
        filter: the approximate filter, which must not be random; by default the sampler's, or else the best that
            applies.

    Examples:
        >>> model, data, truth = ss.examples.counts()
        >>> sampler = ss.AdaptiveMH(draws=1000, warmup=300, chains=2)
        >>> fit = ss.fit(model, data, ss.ImportanceWeighted(sampler, filter=ss.LaplaceFilter()))
        >>> bool(abs(fit.params["drift_sd"] - truth["drift_sd"]) < 3 * fit.sd["drift_sd"])
        True
    """

    needs = (Need("a likelihood that is not random", lambda t: "a particle filter's is" if t.random else None),)

    sampler: Sampler | None = None
    particles: int | None = count(None)
    draws: int | None = count(None)
    warmup: int | None = count(None)
    chains: int | None = count(None)

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, Sampler | None):
            raise InputError(f"ImportanceWeighted takes a sampler such as ss.NUTS(), not {self.sampler!r}.")
        if self.filter is None and self.sampler is not None:
            self.filter = self.sampler.filter

    def __check_init__(self) -> None:
        for setting, least in (("particles", 2), ("draws", 4), ("warmup", 0), ("chains", 1)):
            if getattr(self, setting) is not None:
                self.require_count(setting, least)

    @property
    def trusts_filter(self) -> bool:
        return False

    def unmet(self, subject: Any) -> str | None:
        return super().unmet(subject) or self._sampler(subject).unmet(subject)

    def run(self, target: Target, key: Array) -> Estimate:
        sample_key, weigh_key = jax.random.split(key)
        found = self._sampler(target).run(target, sample_key)
        return self._corrected(target, found, weigh_key, lambda weigh, batches: lax.map(weigh, batches))

    def run_alone(self, target: Target, key: Array) -> Estimate:
        def on_host(weigh: Callable[..., Array], batches: Any) -> np.ndarray:
            def one(batch: Any) -> Array:
                found = weigh(batch)
                report.advance(BATCH)
                return found

            report.begin("weights", batches[1].size * BATCH)
            rows = [jax.tree.map(lambda x, row=row: x[row], batches) for row in range(len(batches[1]))]
            return np.array(on_all_cores(one, rows))

        (sample_key, weigh_key), report = jax.random.split(key), progress.reporter()
        return self._corrected(target, self._sampler(target).run_alone(target, sample_key), weigh_key, on_host)

    def _sampler(self, target: Target) -> Sampler:
        sampler = self.sampler or (IndependenceMH() if target.size <= FEW_PARAMETERS else NUTS())
        sizes: Any = {name: x for name in ("draws", "warmup", "chains") if (x := getattr(self, name)) is not None}
        return dataclasses.replace(sampler, **sizes)

    def _corrected(self, target: Target, found: Estimate, key: Array, each: Callable[..., Any]) -> Estimate:
        shape = next(iter(found.draws.values())).shape[:2]
        total, particles = math.prod(shape), 8 * math.ceil(len(target.data) / 1024)
        exact = next(iter(unbiased_targets(target, self.particles or particles)), None)
        if exact is None:
            return dataclasses.replace(found, diagnostics=found.diagnostics | {"weights_ess": float(total)})
        if self.particles is None and not getattr(exact.filter, "looks_ahead", False):
            exact = unbiased_targets(target, 32 * particles)[0]
        places = np.resize(np.arange(total), (math.ceil(total / BATCH), BATCH))
        batches = {name: x.reshape(total, *x.shape[2:])[places] for name, x in found.draws.items()}
        log_weights = each(
            lambda batch: compiled.run(_log_weights, target, exact, key, *batch), (batches, np.arange(len(places)))
        )
        return compiled.run(_resampled, found, log_weights.ravel()[:total].reshape(shape), key)


def _log_weights(target: Target, exact: Target, key: Array, draws: dict[str, Array], number: Array) -> Array:
    def one(draw: tuple[dict[str, Array], Array]) -> Array:
        position = target.unconstrain(draw[0])
        return exact.log_likelihood(position, draw[1]) - target.log_likelihood(position)

    given = draws, jax.random.split(jax.random.fold_in(key, number + 1), BATCH)
    return jax.vmap(one)(given) if getattr(exact.filter, "particles", 0) <= FEW_PARTICLES else lax.map(one, given)


def _resampled(found: Estimate, log_weights: Array, key: Array) -> Estimate:
    """Systematically, along the chains laid end to end. Copies stay side by side, and so lower the ESS."""
    broken = jnp.isnan(log_weights)
    weights = jax.nn.softmax(jnp.where(broken, -jnp.inf, log_weights).ravel())
    total, ess = len(weights), 1 / (weights**2).sum()
    picked = systematic(jax.random.fold_in(key, 0), weights)
    draws = {name: x.reshape(total, *x.shape[2:])[picked].reshape(x.shape) for name, x in found.draws.items()}
    status = jnp.select(
        [found.status != Status.OK, broken.any(), ~(ess > min(LEAST_ESS, total / 4))],
        [found.status, Status.MET_NAN, Status.UNEVEN_WEIGHTS],
    )
    diagnostics = found.diagnostics | {"weights_ess": ess}
    return dataclasses.replace(found, draws=draws, status=status, diagnostics=diagnostics, sample_stats={})
