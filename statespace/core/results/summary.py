"""Finishing estimates on the host: summarising draws, and judging whether a fit can be trusted."""

import dataclasses

import numpy as np

from statespace.core.engine.base import Estimate
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.model import params
from statespace.core.model.base import Params
from statespace.numerics.mixing import mixing, tail_ess

MOST_R_HAT = 1.05
LEAST_ESS = 100


def summarize(batch: Estimate, target: Target) -> Estimate:
    """Finish a batch of estimates, one along the first axis of every array."""
    if not batch.params:
        batch = _from_draws(batch, target)
    at_mode = "on_bound" in batch.diagnostics  # as an optimiser's estimates are
    if batch.draws and not at_mode and target.whose_prior(params.may_exclude_its_mean):
        batch = _within_support(batch, target)
    if batch.log_evidence is not None and target.flat_priors:
        diagnostics = batch.diagnostics | {"log_evidence_up_to_a_constant": batch.log_evidence}
        batch = dataclasses.replace(batch, log_evidence=np.nan * batch.log_evidence, diagnostics=diagnostics)
    broken = _anywhere({name: ~np.isfinite(value) for name, value in batch.params.items()})
    status = np.where(broken & (batch.status != Status.NO_START), Status.NOT_FINITE, batch.status)
    unknown = {name: np.full(value.shape, np.nan) for name, value in batch.params.items()}
    errors = {part: unknown | getattr(batch, part) for part in ("sd", "lower", "upper")}
    return dataclasses.replace(batch, status=status, **errors)


def _from_draws(batch: Estimate, target: Target) -> Estimate:
    mean, sd, lower, upper, r_hat, ess, ess_tail = (Params() for _ in range(7))
    for name, draws in batch.draws.items():
        chains = np.moveaxis(np.asarray(draws, float), (1, 2), (-2, -1))
        pooled = chains.reshape(*chains.shape[:-2], -1)
        with np.errstate(invalid="ignore", over="ignore"):
            offsets = pooled - pooled[..., :1]  # so that a fixed entry keeps its exact value, and an sd of zero
            mean[name], sd[name] = pooled[..., 0] + offsets.mean(-1), offsets.std(-1, ddof=1)
            lower[name], upper[name] = np.quantile(pooled, [(1 - target.level) / 2, (1 + target.level) / 2], axis=-1)
            r_hat[name], ess[name] = mixing(chains)
            ess_tail[name] = tail_ess(chains)
    free = [name for name in batch.draws if name in target.layout.free or name not in target.layout.shapes]
    slow = _anywhere({name: (r_hat[name] > MOST_R_HAT) | (ess[name] < LEAST_ESS) for name in free})
    for name in target.layout.free:  # one that never moved has no R-hat
        slow |= ~_anywhere({name: sd[name] > 0}) & target.coordinates([name]).any()
    status = np.where(slow & (batch.status == Status.OK), Status.NOT_MIXED, batch.status)
    diagnostics = batch.diagnostics | {"r_hat": r_hat, "ess": ess, "ess_tail": ess_tail}
    return dataclasses.replace(
        batch, params=mean, sd=sd, lower=lower, upper=upper, status=status, diagnostics=diagnostics
    )


def _within_support(batch: Estimate, target: Target) -> Estimate:
    def one(row: int) -> Params:
        means, draws = ({name: x[row] for name, x in part.items()} for part in (batch.params, batch.draws))
        return params.within_support(target.model, target.data, means, draws)

    rows = [one(row) for row in range(len(batch.status))]
    return dataclasses.replace(batch, params={name: np.stack([row[name] for row in rows]) for name in batch.params})


def _anywhere(flags: Params) -> np.ndarray:
    """For each member of the batch, whether any of its flags is set."""
    return np.hstack([flag.reshape(len(flag), -1) for flag in flags.values()]).sum(axis=1) > 0
