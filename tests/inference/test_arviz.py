"""What ArviZ is given, against exact leave-one-out and dense normal densities; and a summary's cautions."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def at(model, data, p, folder):
    """The terms that ArviZ gets from a saved fit, both of whose draws are ``p``."""
    fit = ss.Fit.of_values(p, model.model_name, "hand")
    draws = {name: np.broadcast_to(x, (1, 2, *np.shape(x))) for name, x in fit.params.items()}
    dataclasses.replace(fit, draws=draws).save(folder / "fit.nc")
    return ss.load(folder / "fit.nc", model, data).to_arviz().log_likelihood["y"][0, 1]


@pytest.fixture(scope="module")
def line():
    model, data, _ = ss.examples.regression()
    return model, data, ss.fit(model, data, ss.NUTS())


def test_loo_is_exact_leave_one_out_on_a_conjugate_model(line):
    import arviz

    _, data, fit = line
    design = np.c_[np.ones(50), data.inputs["x"]]
    precision = np.linalg.inv(100 * design @ design.T + np.eye(50))
    exact = stats.norm.logpdf(precision @ data.y / np.diag(precision), 0, np.diag(precision) ** -0.5)
    exported = fit.to_arviz()
    found = arviz.loo(exported, pointwise=True)
    ours = np.asarray(found.loo_i if hasattr(found, "loo_i") else found.elpd_i)
    inverse = np.exp(-exported.log_likelihood["y"].to_numpy()).reshape(-1, 50)
    shares = inverse / inverse.mean(0)  # by the delta method, an estimate's error is that of their mean
    least_ess = min(fit.diagnostics["ess_tail"].values()) / 2
    np.testing.assert_array_less(np.abs(ours - exact), 4.5 * shares.std(0) / least_ess**0.5)
    assert abs(ours.sum() - exact.sum()) < 4.5 * shares.sum(1).std() / least_ess**0.5 < 0.3


def test_compare_and_bfmi_take_plain_fits(line):
    import arviz

    model, data, fit = line
    flat = ss.fit(model, ss.Data(data.y, x=0 * data.inputs["x"]), ss.NUTS())
    exported = fit.to_arviz()
    assert list(arviz.compare({"flat": flat.to_arviz(), "line": exported}).index) == ["line", "flat"]
    bfmi = arviz.bfmi(exported)
    assert (np.asarray(bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"]) > 0.7).all()
    np.testing.assert_array_equal(exported.observed_data["y"], data.y)
    np.testing.assert_array_equal(exported.constant_data["x"], data.inputs["x"])
    log_prior = sum(stats.norm.logpdf(x, 0, 10) for x in fit.draws.values())
    np.testing.assert_allclose(exported.sample_stats["lp"], log_prior + exported.log_likelihood["y"].sum("row"))
    assert exported.sample_stats["diverging"].dtype == bool
    assert fit.sample_stats["n_steps"].mean() == pytest.approx(fit.diagnostics["leapfrog_steps"])


def test_a_saved_fit_gets_its_terms_back_from_its_own_model_and_data(line, tmp_path):
    model, data, fit = line
    fit.save(path := tmp_path / "fit.nc")
    assert not hasattr(ss.load(path).to_arviz(), "log_likelihood")
    assert not hasattr(fit.to_arviz(log_likelihood=False), "log_likelihood")
    again = ss.load(path, model, data).to_arviz()
    np.testing.assert_array_equal(again.log_likelihood["y"], fit.to_arviz().log_likelihood["y"])
    np.testing.assert_array_equal(again.sample_stats["energy"], fit.sample_stats["energy"])
    for other in (data.y / 2, 2 * data.y):
        with pytest.raises(ss.InputError, match="other data"):
            ss.load(path, model, data.replace(y=other))
    with pytest.raises(ss.InputError, match="not of LocalLevel"):
        ss.load(path, *ss.examples.local_level()[:2])
    assert pickle.loads(pickle.dumps(fit)).params == fit.params


@pytest.mark.parametrize("repeated", [True, False], ids=["by the filter", "by its shortcut"])
def test_a_state_space_models_terms_are_one_step_ahead(tmp_path, repeated):
    model, data, dense = zoo.linear_case(3 if repeated else 4)
    if not repeated:
        data = data.replace(t=data.t + 0.05 * np.arange(16))
        dense = zoo.Dense(model, zoo.LINEAR, np.asarray(data.t), np.asarray(data.inputs["u"]))
    y = np.asarray(data.y)
    so_far = [dense.log_likelihood(np.where(np.arange(16)[:, None] <= row, y, np.nan)) for row in range(16)]
    terms = at(model, data, zoo.LINEAR, tmp_path)
    assert 7 not in terms["row"]  # it is wholly missing
    np.testing.assert_allclose(terms, np.delete(np.diff(so_far, prepend=0), 7))


def test_the_rows_that_settle_a_diffuse_start_have_no_term(tmp_path):
    from statespace.models.timeseries import Level, Structural

    terms = at(Structural(Level()), ss.Data([3.0, 5.0, 4.0]), {"level_sd": 1.0, "noise_sd": 2.0}, tmp_path)
    assert terms["row"].to_numpy().tolist() == [1, 2]
    assert terms[0] == pytest.approx(stats.norm.logpdf(5, 3, 3))


class Censored(ss.Model):
    def prior(self):
        return {"rate": dist.Exponential()}

    def log_likelihood(self, p, data):
        return (data.inputs["died"] * jnp.log(p["rate"]) - p["rate"] * data.y).sum()


class Lagged(Censored):
    def log_likelihood(self, p, data):
        return dist.Normal(p["rate"] * data.y[:-1]).log_prob(data.y[1:]).sum()


class Correlated(Censored):
    log_likelihood = ss.Model.log_likelihood

    def observation(self, p, data):
        return dist.MultivariateNormal(0.0, jnp.exp(-p["rate"] * jnp.abs(data.t - data.t[:, None])))


def two_sites(died, y=None):
    rate = numpyro.sample("rate", dist.Exponential())
    numpyro.factor("penalty", -(rate**2))
    numpyro.sample("died", dist.Poisson(rate), obs=died)
    numpyro.sample("y", dist.Exponential(rate), obs=y)


Y, DIED = np.array([0.3, 2.0, 1.1, 0.7]), np.array([1.0, 0.0, 1.0, 1.0])


def test_a_likelihood_that_is_one_number_is_split_if_it_is_a_sum_over_rows(tmp_path):
    data, p = ss.Data(Y, died=DIED), {"rate": 0.5}
    np.testing.assert_allclose(at(Censored(), data, p, tmp_path), DIED * np.log(0.5) - 0.5 * Y)
    with pytest.warns(UserWarning, match="does not split"), pytest.raises(AttributeError):
        at(Lagged(), data, p, tmp_path)


def test_under_one_normal_of_all_rows_each_is_given_the_others(tmp_path):
    cov, others = np.exp(-0.5 * np.abs(np.arange(4) - np.arange(4)[:, None])), ~np.eye(4, dtype=bool)
    rest = [stats.multivariate_normal.logpdf(Y[x], cov=cov[np.ix_(x, x)]) for x in others]
    right = stats.multivariate_normal.logpdf(Y, cov=cov) - rest
    np.testing.assert_allclose(at(Correlated(), ss.Data(Y), {"rate": 0.5}, tmp_path), right)


def test_a_numpyro_models_sites_are_added_by_row(tmp_path):
    data = ss.Data(np.r_[Y[:3], np.nan], died=DIED)
    right = stats.poisson.logpmf(DIED, 0.5) + np.r_[stats.expon.logpdf(Y[:3], scale=2), 0]
    np.testing.assert_allclose(at(ss.from_numpyro(two_sites), data, {"rate": 0.5}, tmp_path), right)


def test_a_hierarchy_has_each_series_terms_at_its_own_values(tmp_path):
    panel = ss.Panel({"a": ss.Data(Y, died=DIED), "b": ss.Data(Y[:2], died=DIED[:2])})
    p = {"rate_center": 1.0, "rate_spread": 1.0, "rate": np.array([0.5, 3.0])}
    right = np.r_[DIED * np.log(0.5) - 0.5 * Y, DIED[:2] * np.log(3) - 3 * Y[:2]]
    np.testing.assert_allclose(at(ss.Hierarchical(Censored(), ["rate"]), panel, p, tmp_path), right)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, None),
        ({"r_hat": {"intercept": 1.0, "slope": 1.02}}, "R-hat is over 1.01 for slope"),
        ({"ess": {"intercept": 399.0, "slope": 900.0}}, "ESS is under 400 for intercept"),
        ({"ess_tail": {"intercept": 900.0, "slope": 399.0}}, "ESS is under 400 for slope"),
        ({"divergences": 1}, "1 trajectory diverged"),
    ],
)
def test_a_summary_says_what_falls_short_though_the_fit_converged(line, changes, said):
    fit = dataclasses.replace(line[2], diagnostics=line[2].diagnostics | changes)
    table = fit.summary()
    assert fit.diagnostics["converged"]
    assert len(fit.cautions) == bool(said)
    assert np.isfinite(table.to_numpy()).all()
    assert all(said in text for text in (repr(fit), str(table), table._repr_html_()) if said)
    assert "ess_tail" in table
