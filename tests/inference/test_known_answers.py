"""Published answers on real data."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist

import statespace as ss
from benchmarks.count_models import TrendCounts
from tests.zoo import LocalLevel, assert_posterior, level_posterior


@pytest.fixture(scope="module")
def reference(shared_data):
    return shared_data / "reference"


@pytest.fixture(scope="module")
def nile(reference):
    table = pd.read_csv(reference / "nile.csv")
    return ss.Data(table["value"], table["time"])


def test_nile_variances(nile):
    fit = ss.fit(LocalLevel(start_sd=1e7), nile, ss.MaximumLikelihood())
    assert fit.params["noise_sd"] ** 2 == pytest.approx(15099, abs=1)
    assert fit.params["level_sd"] ** 2 == pytest.approx(1469.1, abs=0.2)


@pytest.mark.parametrize(
    "engine",
    [
        ss.AdaptiveMH(),
        ss.SelfTuningMH(),
        ss.DelayedAcceptance(),
        ss.NUTS(),
        pytest.param(ss.AdaptiveMH(filter=ss.ParticleFilter(500)), marks=pytest.mark.slow),
    ],
    ids=lambda engine: engine.name,
)
def test_every_sampler_gives_the_nile_posterior(nile, engine):
    assert_posterior(ss.fit(LocalLevel(), nile, engine), *level_posterior(nile.y)[:2])


@pytest.mark.parametrize(
    "engine",
    [
        ss.ImportanceWeighted(),
        ss.AdaptiveMH(),
        ss.DelayedAcceptance(2500, surrogate=ss.LaplaceFilter(), filter=ss.ParticleFilter(500)),
    ],
    ids=lambda engine: engine.name,
)
@pytest.mark.slow
def test_poisson_series(reference, engine):
    y = pd.read_csv(reference / "bssm_poisson_series.csv")["y"]
    fit = ss.fit(TrendCounts(float(2 * np.log(y.clip(lower=0.1)).std())), ss.Data(y), engine)
    assert fit.params["level_sd"] == pytest.approx(0.093, abs=0.007)
    assert fit.params["slope_sd"] == pytest.approx(0.016, abs=0.002)


def assert_matches(fit, folder, stem, names):
    """Means and mean squares, within the Monte Carlo errors of the fit and of the reference."""
    draws = np.concatenate([fit.draws[name].reshape(-1, np.size(fit.params[name])) for name in names], 1)
    ess = np.concatenate([np.ravel(fit.diagnostics["ess"][name]) for name in names])
    for power, kind in ((1, "mean_value"), (2, "mean_squared_value")):
        known = json.loads((folder / f"{stem}.{kind}.json").read_text())
        error = np.hypot((draws**power).std(0) / np.sqrt(ess), known["mcse_mean"])
        np.testing.assert_array_less(np.abs((draws**power).mean(0) - known[kind]), 4.5 * error)


class Schools(ss.Model):
    def prior(self):
        return {
            "mu": dist.Normal(0.0, 5.0),
            "tau": dist.HalfCauchy(5.0),
            "z": dist.Normal(jnp.zeros(8), 1.0),
            "theta": lambda p: p["mu"] + p["tau"] * p["z"],
        }

    def observation(self, p, data):
        return dist.Normal(p["theta"], data.inputs["sigma"])


def schools(J, sigma, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", J):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("obs", dist.Normal(theta, sigma), obs=y)


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (ss.from_numpyro(schools), ss.NUTS()),
        pytest.param(Schools(), ss.AdaptiveMH(warmup=10_000, thin=10), marks=pytest.mark.slow),
    ],
)
def test_eight_schools(reference, model, engine):
    data = ss.Data(**json.loads((reference / "eight_schools.data.json").read_text()))
    assert_matches(ss.fit(model, data, engine), reference, "eight_schools", ["theta", "mu", "tau"])


def flat(support):
    return dist.ImproperUniform(support, (), ())


class Garch(ss.Model):
    def prior(self):
        return {
            "mu": flat(dist.constraints.real),
            "alpha0": flat(dist.constraints.positive),
            "alpha1": flat(dist.constraints.unit_interval),
            "beta1": lambda p: flat(dist.constraints.interval(0.0, 1 - p["alpha1"])),
        }

    def observation(self, p, data):
        def advance(variance, y):
            return p["alpha0"] + p["alpha1"] * (y - p["mu"]) ** 2 + p["beta1"] * variance, variance

        return dist.Normal(p["mu"], jnp.sqrt(jax.lax.scan(advance, 0.25, data.y)[1]))


@pytest.mark.parametrize("engine", [ss.NUTS(), ss.DelayedAcceptance()], ids=lambda engine: engine.name)
@pytest.mark.slow
def test_garch(reference, engine):
    data = ss.Data(json.loads((reference / "garch.data.json").read_text())["y"])
    assert_matches(ss.fit(Garch(), data, engine), reference, "garch", ["mu", "alpha0", "alpha1", "beta1"])
