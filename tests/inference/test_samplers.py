from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from tests.zoo import (
    LocalLevel,
    assert_posterior,
    level_data,
    level_posterior,
    regression_case,
)

SAMPLERS = [ss.AdaptiveMH(), ss.SelfTuningMH(), ss.DelayedAcceptance(), ss.NUTS()]


def name(engine):
    return engine.name


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize(
    "engine", [ss.AdaptiveMH(), ss.DelayedAcceptance(), ss.NUTS(), ss.SelfTuningMH(thin=60, warmup=30_000)], ids=name
)
def test_a_correlated_gaussian_posterior_in_any_units(engine, unit):
    model, data, mean, cov, _ = regression_case(unit)
    fit = ss.fit(model, data, engine)
    assert_posterior(fit, {"beta": mean}, {"beta": np.sqrt(np.diag(cov))})
    assert fit.draws["beta"].shape == (4, engine.draws, 2)
    assert (fit.diagnostics["ess"]["beta"] > 300).all()
    assert (fit.diagnostics["ess_per_second"]["beta"] > 0).all()


class PriorOnly(ss.Model):
    """Skewed, bounded and heavy-tailed priors, one with a support that moves."""

    def prior(self):
        return {
            "rate": dist.Gamma(2.0, 5.0),
            "share": dist.Beta(2.0, 6.0),
            "part": lambda p: dist.Uniform(0.0, p["share"]),
            "heavy": dist.StudentT(3.0, 20.0, 0.1),
        }

    def log_likelihood(self, p, data):
        return 0.0


@pytest.mark.parametrize("engine", SAMPLERS, ids=name)
@pytest.mark.slow
def test_with_no_likelihood_the_prior_comes_back(engine):
    fit = ss.fit(PriorOnly(), ss.Data([0.0]), engine)
    draws = fit.draws
    uniform = {
        "rate": stats.gamma.cdf(draws["rate"], 2, scale=0.2),
        "share": stats.beta.cdf(draws["share"], 2, 6),
        "part": draws["part"] / draws["share"],
        "heavy": stats.t.cdf(draws["heavy"], 3, 20, 0.1),
    }
    for key, values in uniform.items():
        assert stats.kstest(values.ravel(), "uniform").statistic < 2.3 / np.sqrt(fit.diagnostics["ess"][key])


def rough_likelihood(p, data):
    return (
        dist.Normal(0.0, jnp.sqrt(p["level_sd"] ** 2 + 2.2 * p["noise_sd"] ** 2)).log_prob(jnp.diff(data.y)).sum() / 2
    )


@pytest.mark.parametrize(
    "engine",
    [
        *SAMPLERS,
        pytest.param(ss.DelayedAcceptance(surrogate=rough_likelihood), marks=pytest.mark.slow),
        ss.AdaptiveMH(2000, 800, filter=ss.ParticleFilter(60, "guided")),
        pytest.param(ss.AdaptiveMH(filter=ss.ParticleFilter(200)), marks=pytest.mark.slow),
        pytest.param(ss.SelfTuningMH(3000, filter=ss.ParticleFilter(200)), marks=pytest.mark.slow),
        ss.DelayedAcceptance(1000, 800, surrogate=ss.Kalman(), filter=ss.ParticleFilter(150)),
    ],
    ids=name,
)
def test_a_state_space_posterior_equals_the_grid(engine):
    data = level_data(rows=40)
    assert_posterior(ss.fit(LocalLevel(), data, engine), *level_posterior(data.y)[:2])


def test_the_same_seed_gives_the_same_draws_and_new_data_compile_nothing(compilations):
    first = ss.fit(LocalLevel(), level_data(40), ss.AdaptiveMH(), seed=7)
    compilations.clear()
    again, other = (ss.fit(LocalLevel(), level_data(40), ss.AdaptiveMH(), seed=seed) for seed in (7, 8))
    ss.fit(LocalLevel(), level_data(40, seed=1), ss.AdaptiveMH())
    assert not compilations
    np.testing.assert_array_equal(first.draws["level_sd"], again.draws["level_sd"])
    assert not np.array_equal(first.draws["level_sd"], other.draws["level_sd"])
    assert not np.array_equal(*first.draws["level_sd"][:2])


def test_each_coordinate_is_tuned_to_its_target():
    fit = ss.fit(PriorOnly(), ss.Data([0.0]), ss.SelfTuningMH(target_acceptance=0.3))
    np.testing.assert_allclose(fit.diagnostics["acceptance_by_coordinate"], 0.3, atol=0.05)


@pytest.mark.parametrize("in_study", [pytest.param(False, marks=pytest.mark.slow), True])
def test_delayed_acceptance_really_skips_the_costly_call(in_study):
    calls = []

    class Counted(ss.Model):
        def prior(self):
            return {"mean": dist.Normal(0.0, 10.0)}

        def observation(self, p, data):
            jax.debug.callback(lambda _: calls.append(1), p["mean"])
            return dist.Normal(p["mean"], 1.0)

    engine = ss.DelayedAcceptance(draws=1000, warmup=300, chains=1, thin=3)
    if in_study:
        ss.study(Counted(), engine, truth={"mean": 1.0}, design=ss.Data(t=np.arange(3)), replicates=1)
    else:
        rates = ss.fit(Counted(), ss.Data([1.0, 2.0, 4.0]), engine).diagnostics
        assert 200 < len(calls) - 3000 * rates["first_acceptance_rate"] < 350
        assert rates["acceptance_rate"] == pytest.approx(
            rates["first_acceptance_rate"] * rates["second_acceptance_rate"]
        )
    assert 300 < len(calls) < 3300 / 2


def test_an_exact_surrogate_passes_the_second_stage_always():
    fit = ss.fit(LocalLevel(), level_data(40), ss.DelayedAcceptance(surrogate=ss.EKF()))
    assert fit.diagnostics["second_acceptance_rate"] == pytest.approx(1)


class Unguarded(ss.Model):
    def prior(self):
        return {"variance": dist.Normal(1.0, 2.0)}

    def log_likelihood(self, p, data):
        return -jnp.sum(jnp.log(p["variance"]) + data.y**2 / p["variance"]) / 2


def test_nan_and_short_chains_are_not_passed_over_in_silence():
    with pytest.warns(ss.ConvergenceWarning, match="NaN at some proposals"):
        assert ss.fit(Unguarded(), ss.Data([0.5, -1.0]), ss.AdaptiveMH()).diagnostics["nan_rate"] > 0
    with pytest.warns(ss.ConvergenceWarning, match="not mixed"):
        assert not ss.fit(PriorOnly(), ss.Data([0.0]), ss.AdaptiveMH(draws=20, warmup=0)).diagnostics["converged"]
    with pytest.warns(ss.ConvergenceWarning, match="diverged"):
        fit = ss.fit(Unguarded(), ss.Data([1e-3]), ss.NUTS())
    assert fit.diagnostics["divergences"] == fit.sample_stats["diverging"].sum() > 40
    assert "trajectories diverged" in str(fit.summary())


class Point(NamedTuple):
    position: jax.Array
    log_density: jax.Array


class PlainWalk(ss.Sampler):
    def init(self, target, start):
        return Point(start.position, start.log_density)

    def step(self, target, state, key):
        jump_key, accept_key = jax.random.split(key)
        position = state.position + 0.3 * jax.random.normal(jump_key, state.position.shape)
        proposed = Point(position, target.log_density(position))
        accepted = jnp.log(jax.random.uniform(accept_key)) < proposed.log_density - state.log_density
        return jax.lax.cond(accepted, lambda: proposed, lambda: state), {"acceptance_rate": accepted}


def test_a_users_own_sampler_needs_only_init_and_step():
    data = level_data(40)
    assert_posterior(ss.fit(LocalLevel(), data, PlainWalk(draws=5000, thin=4)), *level_posterior(data.y)[:2])
