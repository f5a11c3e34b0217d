"""Every model against every engine: each pair agrees with a reference, or is refused in a sentence."""

import dataclasses
import functools
import itertools
import re
import warnings

import jax
import numpy as np
import pytest

import statespace as ss
from benchmarks.mechanistic_models import Simulated
from statespace.inference.choose import choose_filter
from statespace.numerics.mixing import mixing
from tests.grid import cases, engines, refusal

CLIMBERS = {"MaximumLikelihood": 0.05, "BestBreaks": 0.05, "EM": 1.0, "IteratedFiltering": 0.3}
"""How far below the best of the reference's log likelihoods each may end."""

APPROXIMATE = (
    "MAP",
    "Laplace",
    "Tune",
    "SelectTerms",
    "LiuWest",
    "EnsembleKalman",
    "SlidingWindow",
    "PracticalFilter",
    "OnlineEM",
)
"""These may be one posterior sd off, and have half or twice its spread. The others are held to Monte Carlo error."""

UNKNOWN_ESS = 150
"""Taken for the draws of an engine that reports none."""

QUICK = {
    "Model": ("NUTS", "SelfTuningMH", "TemperedSMC", "MaximumLikelihood"),
    "StateSpaceModel": ("IndependenceMH", "Laplace", "EM", "IBIS", "Storvik", "LiuWest", "EKF", "ParticleFilter"),
    "Simulator": ("NUTS", "Kalman"),
    "LatentModel": ("IBIS",),
    "ComponentModel": ("ReversibleJump", "NUTS"),
    "UnnormalizedModel": ("Exchange", "MAP"),
}
"""The pairs that are not left to the slow tests."""

SMALLER = {"TemperedSMC": {"particles": 200, "chains": 4}, "PowerPosterior": {"draws": 400, "warmup": 400, "chains": 4}}
MUST_WARN = {
    ("`KnownFluxes`", "Laplace"): "the peak is at a jump, where the faintest source becomes impossible",
    ("`SARIMA`", "EM"): "a moving average acts where there is no noise",
}
UNIDENTIFIED = ("axes",)  # a fiber's sign


@functools.cache
def data_of(name):
    return cases()[name].data


def exact_twin(model):
    return model.model if isinstance(model, Simulated) else model


@functools.cache
def reference(name, walkers=40, steps=1500):
    """Posterior draws by differential evolution (ter Braak, 2006) in plain NumPy, and their best log likelihood.

    The draws are walker × step × ...
    """
    (model, truth, _), data, random = cases()[name][:3], data_of(name), np.random.default_rng(0)
    model = exact_twin(model)
    target = ss.Target(model, data, choose_filter(model, data, None))
    density = jax.jit(jax.vmap(lambda x: (target.log_prior(x), target.log_likelihood(x))))
    inside = {key: 0.999 * np.asarray(value) for key, value in truth.items()}
    x = jax.jit(lambda: target.unconstrain(inside))() + random.normal(0, 0.05, (2, walkers // 2, target.size))
    x = np.array(x)
    now, kept, best = np.full(x.shape[:2], -np.inf), [], -np.inf
    for step in range(2 * steps):
        own, other = x[step % 2], x[1 - step % 2]
        gaps = other[random.permutation(len(other))] - other[random.permutation(len(other))]
        tried = (
            own + gaps * random.uniform(0.1, 2, (len(own), 1)) / target.size**0.5 + random.normal(0, 1e-4, own.shape)
        )
        prior, likelihood = map(np.asarray, density(tried))
        moved = np.log(random.random(len(own))) + now[step % 2] < prior + likelihood
        own[moved], now[step % 2, moved] = tried[moved], (prior + likelihood)[moved]
        best = max(best, likelihood[moved].max(initial=-np.inf))
        kept += [np.vstack(x)] * (step > steps // 2 and step % 10 == 0)
    return jax.device_get(jax.jit(jax.vmap(jax.vmap(lambda x: target.constrain(x))))(np.stack(kept, 1))), best


def refused(name, method):
    """Whether the pair is refused; in which case the sentence names engines that do take the model."""
    model, data = cases()[name].model, cases()[name].blank
    if not (sentence := refusal(model, data, method)):
        return False
    found = re.fullmatch(rf"{method.name} needs .+, but .+; (.+) would work\.", sentence)
    assert found, sentence
    kind = ss.Filter if isinstance(method, ss.Filter) else ss.Engine
    assert not any(refusal(model, data, engines(kind)[other]) for other in re.split(", | or ", found[1]))
    return True


def pairs(names, kind):
    for name, method in itertools.product(names, engines(kind).values()):
        short = name.replace("`", "").split()[-1]
        marks = [pytest.mark.slow] * (method.name not in QUICK.get(short, ()))
        yield pytest.param(name, method, id=f"{short}-{method.name}", marks=marks)


def faults(fit, key, right):
    """How a fit's posterior of one parameter differs from the reference's draws by more than it may."""
    pooled, has_warned = np.concatenate(right), fit.diagnostics["message"] != "converged"
    ours = np.concatenate(fit.draws[key]) if fit.draws else None
    if fit.engine not in APPROXIMATE:
        chances, found = np.array([0.1, 0.5, 0.9]), []
        ours_ess = np.fmin(*(fit.diagnostics.get(x, {}).get(key, UNKNOWN_ESS) for x in ("ess", "ess_tail")))
        variance = 1 / ours_ess + 1 / mixing(np.moveaxis(right, (0, 1), (-2, -1)))[1]
        for chance in chances:
            error = np.abs((pooled < np.quantile(ours, chance, 0)).mean(0) - chance)
            if (error > np.minimum(4.5 * np.sqrt(chance * (1 - chance) * variance), 0.25)).any():
                found.append(f"the {chance} quantile of {key} is off by {error} in probability")
        return found
    low, center, high = np.quantile(pooled, [0.16, 0.5, 0.84], 0)
    shift = ((fit.params[key] if ours is None else np.median(ours, 0)) - center) / pooled.std(0)
    spread = fit.sd[key] if ours is None else np.ptp(np.quantile(ours, [0.16, 0.84], 0), axis=0) / 2
    ratio = 2 * spread / (high - low)  # NaN from an engine that gives no errors
    found = [f"{key} is off by {shift} sds"] * bool((np.abs(shift) > (3 if has_warned else 1)).any())
    least = 1 / 3 if fit.engine == "MAP" else 1 / 2  # with no Jacobian, a skewed scale's mode is where it is narrowest
    return found + [f"{key} has {ratio} of the spread"] * bool(((ratio < least) | (ratio > 2)).any() and not has_warned)


@pytest.mark.parametrize("engine", ["NUTS", "Laplace"])
def test_a_posterior_that_is_shifted_or_too_narrow_would_be_caught(engine):
    right, ours = np.random.default_rng(0).normal(size=(2, 4, 1000))

    def judged(draws):
        fit = ss.Fit.of_values({"x": 0.0}, "any", engine, ess={"x": 1000}, ess_tail={"x": 1000})
        return faults(dataclasses.replace(fit, draws={"x": draws}), "x", right)

    shift, scale = (0.3, 0.75) if engine == "NUTS" else (1.2, 0.45)
    assert judged(ours) == []
    assert judged(ours + shift)
    assert judged(ours * scale)


@pytest.mark.parametrize(("name", "engine"), list(pairs(cases(), ss.Engine)))
def test_a_fit(name, engine):
    if refused(name, engine):
        return
    (model, truth, design), data = cases()[name][:3], data_of(name)
    engine = dataclasses.replace(
        engine, **SMALLER.get(engine.name, {"chains": 2} if isinstance(engine, ss.Sampler) else {})
    )
    if isinstance(engine, ss.SlidingWindow):  # the reference is given all the rows
        engine = dataclasses.replace(engine, window=max(engine.window, len(data)))
    with warnings.catch_warnings(action="ignore", category=ss.ConvergenceWarning):
        fit = ss.fit(model, data, engine)
    said = fit.diagnostics["message"]
    if (name, engine.name) in MUST_WARN:
        assert not fit.diagnostics["converged"], MUST_WARN[name, engine.name]
    elif isinstance(model, ss.ComponentModel):
        assert np.median(fit.draws["count"]) == design.inputs["count"], said
    elif isinstance(model, ss.UnnormalizedModel):
        right = np.random.default_rng(0).gamma(3 + len(data), 1 / (2 + data.y.sum()), (4, 10_000))
        assert faults(fit, "rate", right) == [], said
    elif engine.name in CLIMBERS:
        assert (
            ss.log_likelihood(exact_twin(model), data, fit.params if engine.name == "IteratedFiltering" else fit)
            > reference(name)[1] - CLIMBERS[engine.name]
        ), said
    else:
        assert [
            x for key in sorted(truth.keys() - UNIDENTIFIED) for x in faults(fit, key, reference(name)[0][key])
        ] == [], said


STATEFUL = [name for name, case in cases().items() if isinstance(case.model, ss.StateSpaceModel)]


@pytest.mark.parametrize(("name", "filter"), list(pairs(STATEFUL, ss.Filter)))
def test_a_filter(name, filter):
    """After the start is forgotten, the states lie within a fraction of an sd of those of the model's own filter.

    Their spread is within a quarter of its own.
    """
    if refused(name, filter):
        return
    (model, truth, _), data = cases()[name][:3], data_of(name)
    filter = dataclasses.replace(filter, particles=10_000) if filter.random else filter
    ours, right = (ss.filter(model, data, truth, engine) for engine in (filter, None))
    assert np.sqrt(np.mean(((ours.mean - right.mean) / (right.sd + 1e-6))[20:] ** 2)) < 0.5
    assert np.abs(np.log((ours.sd + 1e-6) / (right.sd + 1e-6))[20:].mean()) < np.log(1.25)
