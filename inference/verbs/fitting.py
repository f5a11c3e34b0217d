"""``ss.fit``."""

import dataclasses
import itertools
import warnings
from typing import Any

import jax
import numpy as np

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.start import find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import BoundaryWarning, ConvergenceWarning, InputError, listing, warn
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import labels, placeholders
from statespace.core.results.fit import Fit, labeled
from statespace.core.results.summary import summarize
from statespace.core.runtime import compiled
from statespace.core.runtime.progress import watching
from statespace.core.runtime.seeds import Seed, as_key
from statespace.core.storage.files import PathLike
from statespace.inference.checking.pointwise import remembering
from statespace.inference.choose import choose_engine, require_fit_inputs
from statespace.inference.correction.self_check import SelfCheck, Verdict
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.mcmc.particle_count import with_chosen_particles
from statespace.inference.verbs.filtering import warn_of_lost_particles
from statespace.inference.verbs.likelihood import counting_losses
from statespace.inference.verbs.screening import without_idle_gaps


def fit(
    model: BaseModel,
    data: Data | Panel,
    engine: Engine | None = None,
    seed: Seed = 0,
    *,
    start: Params | Fit | None = None,
    level: float = 0.95,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    check: bool = True,
) -> Fit:
    """Estimate a model's parameters from data, by an optimiser, a sampler or any other engine.

    A fit that did not converge says so in its diagnostics, and gives an ``ss.ConvergenceWarning``.

    Args:
        model: any model.
        data: one series, or a panel whose series share the parameters.
        engine: such as ``ss.MaximumLikelihood()`` or ``ss.NUTS()``. By default the model's own choice, or else NUTS, or
            adaptive Metropolis if the likelihood has no gradient.
        seed: for the starting values and all other random numbers.
        start: starting values for some or all of the parameters, or an earlier fit. By default they are the best of
            some draws from the prior.
        level: the probability that each interval is to hold.
        checkpoint: a folder in which an MCMC engine keeps its chains as they grow. Run again, they go on from there.
        progress: whether a fit that takes over two seconds shows a bar; by default, on a terminal or in a notebook.
        check: whether a fit through an approximate filter is compared with an unbiased likelihood near its estimate.
            ``diagnostics["shift"]`` is then how far the estimate would move, in standard errors; past a half it warns.

    Returns:
        A ``Fit``, whose ``summary()`` is the table of estimates. Every other verb takes it in place of a dict of
            parameters.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> fit = ss.fit(model, data, ss.MaximumLikelihood())
        >>> list(fit.summary().index), fit.diagnostics["converged"]
        (['level_sd', 'noise_sd'], True)
        >>> bool(abs(fit.params["noise_sd"] - truth["noise_sd"]) < 3 * fit.sd["noise_sd"])
        True
    """
    options: Any = {"start": start, "level": level, "checkpoint": checkpoint, "progress": progress, "check": check}
    result = quiet_fit(model, data, engine, seed, **options)
    if result.diagnostics["message"] != Status.OK.message:
        message = f"{result.engine} on {result.model}: {result.diagnostics['message']}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    warn_if_on_bound(result, advise=True)
    warn_of_lost_particles(result.diagnostics.get("lost_particles"), 0.0, model)
    return result


def warn_if_on_bound(result: Fit, *, advise: bool = False) -> None:
    """Give an ``ss.BoundaryWarning`` if an estimate lies on the edge of its support, as ``ss.fit`` does.

    A fit with profile-likelihood intervals gives none, since those hold there.

    Args:
        result: the fit, such as one from ``quiet_fit``.
        advise: whether to suggest ``intervals="profile"``, if the engine has that setting.
    """
    if (names := result.diagnostics.get("on_bound")) and result.settings.get("intervals") != "profile":
        shown = listing(names if len(names) <= 6 else [*names[:5], f"{len(names) - 5} more"])
        remedy = '; intervals="profile" gives an interval that does' * ("intervals" in result.settings and advise)
        warn(
            f"{result.engine} on {result.model}: the estimate of {shown} lies on the edge of its support or runs off "
            f"to infinity, so its standard error and interval do not hold{remedy}.",
            BoundaryWarning,
        )


def quiet_fit(
    model: BaseModel,
    data: Data | Panel,
    engine: Engine | None = None,
    seed: Seed = 0,
    *,
    start: Any = None,
    level: float = 0.95,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    check: bool = False,
) -> Fit:
    """Fit a model as ``ss.fit`` does, but with no warning about the result, for a fit that is only a step on the way.

    Args:
        model: any model.
        data: one series, or a panel.
        engine: the fitting engine; by default, that of ``ss.fit``.
        seed: for all random numbers.
        start: starting values for some or all of the parameters, or an earlier fit.
        level: the probability that each interval is to hold.
        checkpoint: a folder in which an MCMC engine keeps its chains as they grow.
        progress: whether a long fit shows a bar; by default, on a terminal or in a notebook.
        check: whether to check an approximate filter. Unlike in ``ss.fit``, it is off by default.

    Returns:
        The ``Fit``. Its ``diagnostics["converged"]`` says whether to trust it.
    """
    engine, target = choose_engine(*require_fit_inputs(model, data), engine, start, level)
    target = dataclasses.replace(target, data=without_idle_gaps(target.model, target.data))
    key = as_key(seed)
    stopwatch = compiled.Stopwatch()
    with watching(f"{engine.name} on {target.model.model_name}", progress):
        facts: dict[str, Any] = {}
        if isinstance(target.filter, ParticleFilter) and target.filter.is_automatic:
            target, facts = with_chosen_particles(target, key)
        engine.check(target, key)
        if checkpoint is not None:
            from statespace.inference.mcmc import resumable  # late, since it imports xarray

            folder, target = resumable.opened(engine, target, key, checkpoint)
        own_check = SelfCheck(engine, target, key) if check else None
        found = engine.run_alone(target, key) if checkpoint is None else resumable.run(engine, target, key, folder)
        batch = jax.tree.map(lambda x: np.asarray(x)[None], found)
        timings = stopwatch.read()
        estimate = jax.tree.map(lambda x: x[0], summarize(batch, target))
        status = _explained(Status(estimate.status), estimate, target)
        verdict = own_check.of(estimate) if own_check and own_check.applies and not status.failed else None
    if status == Status.NO_START:
        raise InputError(_why_no_start(target, key))
    result = _as_fit(estimate, engine, target, status, timings | facts | _losses(estimate, engine, target, key))
    result = labeled(result if verdict is None else _judged(result, verdict), target.model, data)
    return remembering(result, model, data)


def _losses(estimate: Estimate, engine: Engine, target: Target, key: jax.Array) -> dict[str, Any]:
    """How many particles a run of the filter loses at the estimate."""
    if not (isinstance(target.filter, ParticleFilter) and engine.trusts_filter) or Status(estimate.status).failed:
        return {}
    if "lost_particles" in estimate.diagnostics:
        return {}
    p = {name: estimate.params[name] for name in target.layout.free}
    return {"lost_particles": int(compiled.run(counting_losses, target.model, target.data, p, target.filter, key)[1])}


def _explained(status: Status, estimate: Estimate, target: Target) -> Status:
    if status != Status.NOT_MIXED or estimate.components:
        return status
    means = {name: estimate.draws[name].mean(1) for name in target.layout.free if name in estimate.draws}
    is_relabeled = means and target.model.differ_by_labels(target.data, target.filter, means)
    return Status.LABELS_DIFFER if is_relabeled else status


def _judged(result: Fit, verdict: Verdict) -> Fit:
    facts: dict[str, Any] = result.diagnostics | verdict.diagnostics
    if verdict.biased and facts["converged"]:
        facts |= Status.BIASED.verdict() | {"message": verdict.problem}
    elif verdict.problem:
        facts["message"] += f"{', but' if facts['converged'] else '. Also,'} {verdict.problem}"
    return dataclasses.replace(result, diagnostics=facts)


def _as_fit(estimate: Estimate, engine: Engine, target: Target, status: Status, timings: dict[str, Any]) -> Fit:
    def ordered(values: Params) -> Params:
        return {name: np.asarray(values[name])[()] for name in [*target.layout.shapes, *values] if name in values}

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return ordered(value)
        return value if value is None or np.ndim(value) else np.asarray(value).item()

    y = counted_y(target.model, target.data, estimate.params)
    diagnostics: dict[str, Any] = status.verdict() | {
        "filter": target.filter and target.filter.name,
        "rows": len(target.data),
        "observed_rows": len(target.data) if y is None else int((~np.isnan(y)).reshape(len(y), -1).any(1).sum()),
        "free_parameters": target.size,
        "diffuse_states": target.model.diffuse_states(target.data, target.filter),
        "y_sums": y_sums(y),
    }
    diagnostics |= timings | {name: plain(value) for name, value in estimate.diagnostics.items()}
    if isinstance(flags := diagnostics.get("on_bound"), dict):
        names = labels({name: np.shape(flag) for name, flag in flags.items()})
        diagnostics["on_bound"] = list(itertools.compress(names, np.concatenate(list(flags.values()), axis=None)))
    if "ess" in diagnostics:
        diagnostics["ess_per_second"] = {name: ess / timings["seconds"] for name, ess in diagnostics["ess"].items()}
    return Fit(
        ordered(estimate.params),
        ordered(estimate.sd),
        ordered(estimate.lower),
        ordered(estimate.upper),
        draws=ordered(estimate.draws),
        log_likelihood=plain(estimate.log_likelihood),
        log_evidence=plain(estimate.log_evidence),
        diagnostics=diagnostics,
        level=target.level,
        model=target.model.model_name,
        engine=engine.name,
        settings=engine.settings() | {"filter": target.filter and target.filter.describe()},
        components=ordered(estimate.components),
        filter=target.filter,
        sample_stats=dict(estimate.sample_stats),
    )


def y_sums(y: np.ndarray | None) -> list[float] | None:
    """By which ``ss.compare`` and ``ss.load`` tell other data."""
    return None if y is None else [float(np.nansum(y)), float(np.nansum(np.abs(y)))]


def counted_y(model: BaseModel, data: Data, p: Params) -> np.ndarray | None:
    """``y`` without what a mask leaves out; ``None`` for a NumPyro function that holds its own data."""
    if data.y is None or not compiled.inspect(_is_masked, model, data):
        return data.y if data.y is None else np.asarray(data.y)
    return np.asarray(compiled.run(type(model).counted_y, model, p, data))


def _is_masked(model: BaseModel, data: Data) -> bool:
    return model.counted_y(placeholders(model, data), data) is not data.y


def _why_no_start(target: Target, key: jax.Array) -> str:
    if target.model.why_no_likelihood():
        return (
            f"The density of {target.model.model_name} is zero or NaN wherever the fit tried to start: check that the "
            "model can produce these y, or give it starting values."
        )
    position = compiled.run(find_start, target, key).position
    log_prior = float(compiled.run(Target.log_prior, target, position))
    log_likelihood = float(compiled.run(Target.log_likelihood, target, position, key))
    holed = [name for name, values in target.data.inputs.items() if not np.isfinite(np.asarray(values)).all()]
    part, value = ("likelihood", log_likelihood) if np.isfinite(log_prior) else ("prior", log_prior)
    if part == "prior":
        advice = "check the prior's arguments"
    elif np.isnan(value) and holed:
        advice = f"the input {holed[0]!r} has missing values, and only y may"
    elif np.isnan(value) and target.data.y is not None and np.isnan(np.asarray(target.data.y)).any():
        advice = (
            "y has missing values, which may be observed but not computed with, nor be part of a value that must be "
            "whole; or else the priors let a parameter leave its valid range"
        )
    elif np.isnan(value):
        advice = "check that the priors keep each parameter in its valid range"
    else:
        advice = "check that the model can produce these y, or pass start="
    return f"The log {part} of {target.model.model_name} is {value:g} wherever the fit tried to start: {advice}."
