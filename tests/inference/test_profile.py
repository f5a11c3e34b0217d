"""Profile-likelihood intervals, against closed forms and against a profile found by brute force."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import optimize, stats

import statespace as ss
from tests import zoo

PROFILE = ss.MaximumLikelihood(intervals="profile")
FALL = stats.chi2.ppf(0.95, 1) / 2


def ends(profile, top, low, middle, high):
    """Where a profile log likelihood crosses its cut; or the limit of the search, if it does not."""

    def excess(x):
        return profile(x) - top + FALL

    return [optimize.brentq(excess, middle, far) if excess(far) < 0 else far for far in (low, high)]


def best(function, low, high):
    grid = np.linspace(low, high, 201)
    place = np.argmax(function(grid))
    near = grid[max(place - 1, 0)], grid[min(place + 1, 200)]
    return max(-optimize.minimize_scalar(lambda x: -function(x), bounds=near).fun, function(grid[place]))


class Sample(ss.Model):
    def prior(self):
        return {"mean": dist.Normal(0.0, 1e4), "sd": dist.HalfNormal(1e3), "ratio": lambda p: p["mean"] / p["sd"]}

    def observation(self, p, data):
        return dist.Normal(p["mean"], p["sd"])


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_a_normal_sample_with_a_derived_ratio(unit):
    y = unit * (2 + zoo.NOISE[:8])
    fit, sd = ss.fit(Sample(), ss.Data(y), PROFILE), y.std()

    def log_likelihood(mean, sd):
        return stats.norm.logpdf(y, np.expand_dims(mean, -1), np.expand_dims(sd, -1)).sum(-1)

    top, reach = log_likelihood(y.mean(), sd), sd * np.expm1(2 * FALL / 8) ** 0.5
    right = {
        "mean": [y.mean() - reach, y.mean() + reach],
        "sd": unit * np.array(ends(lambda x: log_likelihood(y.mean(), unit * x), top, 0.1, sd / unit, 9)),
        "ratio": ends(
            lambda r: best(lambda s: log_likelihood(r * s * unit, s * unit), 0.1, 6), top, 0, y.mean() / sd, 9
        ),
    }
    for name, both in right.items():
        np.testing.assert_allclose([fit.lower[name], fit.upper[name]], both, rtol=2e-3)


@pytest.mark.parametrize(("level_sd", "noise_sd"), [(40, 120), (0, 120), (120, 0), (8, 120)])
def test_each_sd_of_a_local_level_even_at_zero(level_sd, noise_sd):
    """The other sd may have to leave zero as this one is held lower."""
    y = 1000 + level_sd * zoo.NOISE[100:160].cumsum() + noise_sd * zoo.NOISE[200:260]
    fit = ss.fit(zoo.LocalLevel(), ss.Data(y), PROFILE)
    profiles = {
        "level_sd": lambda x: best(lambda other: zoo.level_log_likelihood(y, x, other), 1e-3, 400),
        "noise_sd": lambda x: best(lambda other: zoo.level_log_likelihood(y, other, x), 1e-3, 400),
    }
    for name, profile in profiles.items():
        right = ends(profile, fit.log_likelihood, 0.0, fit.params[name], 400)
        np.testing.assert_allclose([fit.lower[name], fit.upper[name]], right, atol=0.1)


class Classes(ss.Model):
    def prior(self):
        return {"shares": dist.Dirichlet(jnp.ones(3))}

    def observation(self, p, data):
        return dist.Categorical(p["shares"])


@pytest.mark.parametrize("counts", [(12, 5, 3), (14, 6, 0)])
def test_the_shares_of_a_simplex_have_binomial_profiles(counts):
    fit = ss.fit(Classes(), ss.Data(np.repeat([0, 1, 2], counts)), PROFILE)
    profile = stats.binom.logpmf
    for place, count in enumerate(counts):
        right = ends(lambda x, k=count: profile(k, 20, x), profile(count, 20, count / 20), 1e-12, count / 20, 1 - 1e-12)
        np.testing.assert_allclose([fit.lower["shares"][place], fit.upper["shares"][place]], right, atol=1e-3)


class Logistic(ss.Model):
    def prior(self):
        return {"slope": dist.Normal(0.0, 3.0)}

    def observation(self, p, data):
        return dist.Bernoulli(logits=p["slope"] * data.inputs["x"])


def test_a_separated_coefficient_has_one_endless_side():
    x = np.linspace(-1, 1, 10)
    fit = ss.fit(Logistic(), ss.Data(x > 0, x=x), PROFILE)
    lower = optimize.brentq(lambda slope: FALL - np.log1p(np.exp(-slope * np.abs(x))).sum(), 0, 50)
    assert (fit.lower["slope"], fit.upper["slope"]) == (pytest.approx(lower, rel=3e-3), np.inf)


@pytest.mark.filterwarnings("ignore:.*stopped short")  # a few series have a higher peak at zero
def test_in_a_study_they_cover_where_walds_do_not():
    """A small noise_sd, which is estimated at zero in about half of the series."""
    truth, design = {"level_sd": 120.0, "noise_sd": 20.0}, ss.Data(t=np.arange(30))
    wald, profile = (
        ss.study(zoo.LocalLevel(), engine, truth=truth, design=design, replicates=400)
        for engine in (ss.MaximumLikelihood(), PROFILE)
    )
    assert wald.summary().loc["noise_sd", "coverage"] < 0.88
    assert profile.summary()["coverage"].between(0.91, 0.995).all()
    assert not profile.table["noise_sd_upper"].isna().any()


def test_another_kind_of_interval_is_refused():
    with pytest.raises(ss.InputError, match="'wald' or 'profile'"):
        ss.MaximumLikelihood(intervals="bootstrap")
