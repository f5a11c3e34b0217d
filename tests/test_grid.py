"""Every model against every engine: each pair agrees with a reference, or is refused in a sentence."""

import dataclasses
import functools
import re
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import statespace as ss
from benchmarks.mechanistic_models import Simulated
from statespace.inference.choose import choose_filter
from tests.grid import cases, engines, refusal

pytestmark = pytest.mark.slow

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
SMALLER = {"TemperedSMC": {"particles": 200, "chains": 4}, "PowerPosterior": {"draws": 400, "warmup": 400, "chains": 4}}
UNIDENTIFIED = ("axes",)  # a fiber's sign


@functools.cache
def data_of(name):
    return cases()[name].data


def exact_twin(model):
    return model.model if isinstance(model, Simulated) else model


@functools.cache
def reference(name, walkers=40, steps=1500):
    """Posterior draws by differential evolution (ter Braak, 2006) in plain NumPy, and their best log likelihood."""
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
        kept += [own.copy()] * (step > steps // 2 and step % 5 == 0)
    return jax.jit(jax.vmap(lambda x: target.constrain(x)))(np.vstack(kept)), best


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


@pytest.mark.parametrize("engine", engines(ss.Engine).values(), ids=lambda engine: engine.name)
@pytest.mark.parametrize("name", cases(), ids=lambda name: name.replace("`", "").split()[-1])
def test_a_fit(name, engine):
    if refused(name, engine):
        return
    (model, truth, design), data = cases()[name][:3], data_of(name)
    engine = dataclasses.replace(
        engine, **SMALLER.get(engine.name, {"chains": 2} if isinstance(engine, ss.Sampler) else {})
    )
    with warnings.catch_warnings(action="ignore", category=ss.ConvergenceWarning):
        fit = ss.fit(model, data, engine)
    said = fit.diagnostics["message"]
    if isinstance(model, ss.ComponentModel):
        assert np.median(fit.draws["count"]) == design.inputs["count"], said
    elif isinstance(model, ss.UnnormalizedModel):
        assert stats.gamma(3 + len(data), scale=1 / (2 + data.y.sum())).cdf(fit.params["rate"]) == pytest.approx(
            0.5, abs=0.1
        )
    elif engine.name in CLIMBERS:
        assert (
            ss.log_likelihood(exact_twin(model), data, fit.params if engine.name == "IteratedFiltering" else fit)
            > reference(name)[1] - CLIMBERS[engine.name]
        ), said
    else:
        draws, rough = reference(name)[0], engine.name in APPROXIMATE
        for key in truth.keys() - UNIDENTIFIED:
            center = np.median(np.concatenate(fit.draws[key]), 0) if fit.draws else fit.params[key]
            if rough:
                assert (np.abs(center - np.median(draws[key], 0)) < 3 * draws[key].std(0)).all(), (key, center, said)
            else:
                assert (np.abs((draws[key] < center).mean(0) - 0.5) < 0.25).all(), (key, center, said)


STATEFUL = [name for name, case in cases().items() if isinstance(case.model, ss.StateSpaceModel)]


@pytest.mark.parametrize("filter", engines(ss.Filter).values(), ids=lambda filter: filter.name)
@pytest.mark.parametrize("name", STATEFUL, ids=lambda name: name.replace("`", "").split()[-1])
def test_a_filter(name, filter):
    """After the start is forgotten, the states lie within a fraction of an sd of those of the model's own filter."""
    if refused(name, filter):
        return
    (model, truth, _), data = cases()[name][:3], data_of(name)
    filter = dataclasses.replace(filter, particles=10_000) if filter.random else filter
    ours, right = (ss.filter(model, data, truth, engine) for engine in (filter, None))
    assert np.sqrt(np.mean(((ours.mean - right.mean) / (right.sd + 1e-6))[20:] ** 2)) < 0.5
