"""Particle Gibbs, the choice of particles, and the thesis's three filters, against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import statespace as ss
from benchmarks.mechanistic_models import Simulated
from statespace.studies.papers.online import Autoregression, exact_phi
from tests.zoo import LINEAR, Counts, LocalLevel, assert_posterior, level_data, level_posterior, linear_case


def series(rows):
    return ss.simulate(Autoregression(), {"phi": 0.8}, ss.Data(t=np.arange(rows)), seed=3)


def test_particle_gibbs_is_exact_with_few_particles():
    data = series(25)
    mean, sd, *_ = exact_phi(data.y)
    engine = ss.Gibbs(blocks=[ss.ParticleGibbsBlock(5)], draws=6000, chains=2)
    assert_posterior(ss.fit(Autoregression(), data, engine), {"phi": mean}, {"phi": sd})


@pytest.mark.slow
def test_particle_mcmc_chooses_particles_that_give_a_variance_near_one():
    data, model = level_data(), Simulated(LocalLevel())
    fit = ss.fit(model, data, ss.AdaptiveMH(filter=ss.ParticleFilter("auto"), draws=3000, warmup=1000))
    assert_posterior(fit, *level_posterior(data.y)[:2])
    assert fit.filter.particles == fit.diagnostics["particles"]
    assert 0.4 < np.var([ss.log_likelihood(model, data, fit, seed=seed) for seed in range(200)]) < 2.5


def test_only_a_fit_chooses_the_particles():
    with pytest.raises(ss.InputError, match=r"Only ss\.fit chooses"):
        ss.filter(Autoregression(), series(25), {"phi": 0.8}, ss.ParticleFilter("auto"))


def test_the_mcmc_filter_agrees_with_the_kalman_filter():
    model, data, dense = linear_case(2, 2)
    found, (mean, cov) = ss.filter(model, data, LINEAR, ss.MCMCFilter(20_000)), dense.states(np.asarray(data.y), lag=0)
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    assert np.abs((found.mean - mean) / sd).max() < 0.15
    np.testing.assert_allclose(found.sd, sd, rtol=0.08)
    assert found.log_likelihood == pytest.approx(dense.log_likelihood(np.asarray(data.y)), abs=0.25)


def test_the_practical_filter_is_near_the_exact_posterior():
    data = series(120)
    mean, sd, _, state, state_sd = exact_phi(data.y)
    fit = ss.fit(Autoregression(), data, ss.PracticalFilter(1000), check=False)
    assert fit.params["phi"] == pytest.approx(mean, abs=0.25 * sd)
    assert fit.sd["phi"] == pytest.approx(sd, rel=0.15)
    assert fit.diagnostics["state_path"][-1, 0] == pytest.approx(state, abs=0.05 * state_sd)


def test_on_line_em_is_consistent_though_the_models_start_is_not_stationary():
    data = series(20_000)
    mean, sd, *_ = exact_phi(data.y)
    fit = ss.fit(Autoregression(), data, ss.OnlineEM(), check=False)
    assert fit.params["phi"] == pytest.approx(mean, abs=2 * sd)
    assert 1 < fit.sd["phi"] / sd < 1.5


class Conjugate(ss.StateSpaceModel):
    def prior(self):
        return {"phi": dist.Normal(0.5, 0.3), "noise": dist.InverseGamma(4.0, 3.0)}

    def initial(self, p):
        return dist.Normal(0.0, 1.0)

    def transition(self, p, x, step):
        return dist.Normal(p["phi"] * x, 1.0)

    def observation(self, p, x, step):
        return dist.Normal(x, jnp.sqrt(p["noise"]))

    def transition_statistics(self, before, x, step):
        return {"cross": before * x, "squares": before**2}

    def observation_statistics(self, x, y, step):
        return {"rows": 1.0, "errors": (y - x) ** 2}

    def posterior(self, s):
        precision = 1 / 0.09 + s["squares"]
        phi = dist.Normal((0.5 / 0.09 + s["cross"]) / precision, precision**-0.5)
        return {"phi": phi, "noise": dist.InverseGamma(4 + s["rows"] / 2, 3 + s["errors"] / 2)}


def gibbs(block):
    return ss.Gibbs(blocks=[block], chains=1, warmup=500, draws=49, thin=80)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.core.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (Conjugate(), ss.Storvik()),
        (Conjugate(), ss.ParticleLearning()),
        (Conjugate(), gibbs(ss.PathBlock())),
        (Conjugate(), gibbs(ss.StateWalkBlock())),
        (Conjugate(), gibbs(ss.ParticleGibbsBlock(8))),
        (Counts(), gibbs(ss.ParticleGibbsBlock(8))),
    ],
    ids=["Storvik", "ParticleLearning", "PathBlock", "StateWalkBlock", "ParticleGibbs", "ParticleGibbs-counts"],
)
def test_they_pass_simulation_based_calibration(model, engine):
    check = ss.sbc(model, engine, design=ss.Data(t=np.arange(20)), replicates=400)
    assert check.passed, check
