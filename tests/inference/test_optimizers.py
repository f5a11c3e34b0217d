import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import optimize

import statespace as ss
from tests.zoo import LocalLevel, level_data, level_log_likelihood, regression_case


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_laplace_is_exact_on_a_gaussian_posterior_in_any_units(unit):
    model, data, mean, cov, log_evidence = regression_case(unit)
    fit, sd = ss.fit(model, data, ss.Laplace(), level=0.9), np.sqrt(np.diag(cov))
    assert_allclose(fit.params["beta"], mean, rtol=1e-7)
    assert_allclose(fit.sd["beta"], sd, rtol=1e-7)
    assert_allclose(fit.upper["beta"], mean + 1.6448536 * sd, rtol=1e-7)
    assert fit.log_evidence == pytest.approx(log_evidence, abs=1e-6)
    assert_allclose(np.cov(fit.draws["beta"][0].T), cov, rtol=5 * np.sqrt(2 / 4000))


class Sample(ss.Model):
    def prior(self):
        return {
            "mean": dist.Normal(0.0, 1.0),
            "sd": dist.HalfNormal(1.0),
            "variance": lambda p: p["sd"] ** 2,
            "known": 3.0,
        }

    def observation(self, p, data):
        return dist.Normal(p["mean"] + p["known"], p["sd"])


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e6, 1e4), (-40, 1e-5), (1e9, 1)])
def test_maximum_likelihood_has_the_closed_form_however_wrong_the_prior(origin, unit):
    y = origin + unit * np.random.default_rng(0).gamma(2, size=50)
    fit = ss.fit(Sample(), ss.Data(np.append(y, np.nan)), ss.MaximumLikelihood())
    assert fit.params["mean"] == pytest.approx(y.mean() - 3, abs=1e-4 * unit)
    assert_allclose([fit.params["sd"], fit.params["variance"], fit.params["known"]], [y.std(), y.var(), 3], rtol=1e-4)
    assert_allclose(list(fit.sd.values()), [y.std() / 50**0.5, y.std() / 10, y.var() / 5, 0], rtol=1e-4)
    assert fit.lower["sd"] == pytest.approx(y.std() * np.exp(-0.195996), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-25 * (1 + np.log(2 * np.pi * y.var())), abs=1e-4)


class Shares(ss.Model):
    def prior(self):
        return {"shares": dist.Dirichlet(jnp.array([2.0, 5.0, 3.0]))}

    def observation(self, p, data):
        return dist.Categorical(p["shares"])


def test_map_is_the_mode_in_the_models_own_parameters():
    fit = ss.fit(Shares(), ss.Data([0, 0, 0, 1, 2, 2, 0]), ss.MAP())
    assert_allclose(fit.params["shares"], np.array([5, 5, 4]) / 14, rtol=1e-4)


def test_a_state_space_fit_equals_scipy_and_a_second_compiles_nothing(compilations):
    ss.fit(LocalLevel(), level_data(seed=5), ss.MaximumLikelihood())
    compilations.clear()
    data = level_data()
    fit = ss.fit(LocalLevel(), data, ss.MaximumLikelihood(), seed=3)
    assert not compilations
    best = optimize.minimize(lambda x: -level_log_likelihood(data.y, *x), [40, 120], method="Nelder-Mead")
    assert_allclose(list(fit.params.values()), best.x, rtol=1e-4)
    assert fit.diagnostics["filter"] == "Kalman"
    assert fit.diagnostics["compile_seconds"] == 0


def test_a_maximum_at_the_edge_converges_with_a_finite_interval():
    y = 1000 + 100 * (-1.0) ** np.arange(100)
    fit = ss.fit(LocalLevel(), ss.Data(y), ss.MaximumLikelihood())
    assert fit.params["level_sd"] < 0.01
    assert 0.1 < fit.upper["level_sd"] < 20
    assert fit.log_likelihood == pytest.approx(level_log_likelihood(y, 0, fit.params["noise_sd"]), abs=1e-5)


@pytest.mark.parametrize("start", [{"level_sd": 1e-6, "noise_sd": 1e5}, {"level_sd": 1e6, "noise_sd": 1e-4}])
def test_a_start_on_the_plateau_at_an_edge_is_left(start):
    best = ss.fit(LocalLevel(), level_data(), ss.MaximumLikelihood())
    fit = ss.fit(LocalLevel(), level_data(), ss.MaximumLikelihood(), start=start)
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-5)


class Banana(ss.Model):
    def prior(self):
        return {"x": dist.Normal(jnp.zeros(12), 2.0)}

    def log_likelihood(self, p, data):
        x = p["x"]
        return -jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (data.y - x[::2]) ** 2)


def test_a_curved_valley_is_followed_or_the_fit_says_it_stopped_short():
    assert_allclose(ss.fit(Banana(), ss.Data([1.0]), ss.MaximumLikelihood()).params["x"], 1, atol=3e-3)
    with pytest.warns(ss.ConvergenceWarning, match="stopped short"):
        assert not ss.fit(Banana(), ss.Data([1.0]), ss.MaximumLikelihood(max_iterations=2)).diagnostics["converged"]


def test_parameters_that_the_data_do_not_determine_get_no_errors():
    class Redundant(ss.Model):
        def prior(self):
            return {"a": dist.Normal(), "b": dist.Normal()}

        def observation(self, p, data):
            return dist.Normal(p["a"] + 2 * p["b"], 1.0)

    with pytest.warns(ss.ConvergenceWarning, match="do not determine"):
        fit = ss.fit(Redundant(), ss.Data([1.0, 2.0, 6.0]), ss.MaximumLikelihood())
    assert fit.params["a"] + 2 * fit.params["b"] == pytest.approx(3)
    assert np.isnan(fit.sd["a"])


def test_priors_so_vague_that_their_draws_overflow_still_give_a_start():
    class Vague(ss.Model):
        def prior(self):
            return {"mean": dist.ImproperUniform(dist.constraints.real, (), ()), "precision": dist.Gamma(1e-3, 1e-3)}

        def observation(self, p, data):
            return dist.Normal(p["mean"], p["precision"] ** -0.5)

    fit = ss.fit(Vague(), ss.Data([10.0, 12.0, 17.0]), ss.MaximumLikelihood())
    assert_allclose(list(fit.params.values()), [13, 3 / 26], rtol=1e-4)
