"""Many series: with shared parameters, with a population of them, and apart."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from statespace.core.data.panel import buckets
from statespace.core.data.series import Padded, bucketed
from tests.zoo import NOISE, WALK, Walk

BEST = ss.MaximumLikelihood()


class Pushed(Walk):
    def transition(self, p, x, step):
        return dist.Normal(x + step.inputs["push"] + step.inputs["site"] * step.index / 10, p["q"] * jnp.sqrt(step.dt))


def series(rows, first, empty=False):
    y, t = NOISE[first : first + rows].cumsum(), 3 * first + np.abs(NOISE[500:][:rows]).cumsum()
    return ss.Data(np.nan * y if empty else y, t, push=NOISE[700 + first :][:rows], site=first / 100)


PANEL = ss.Panel({"a": series(40, 0), "one row": series(1, 50), "empty": series(7, 60, True), 7: series(23, 100)})
OBSERVED = ["a", "one row", 7]


@pytest.mark.parametrize("engine", [None, ss.DiffuseKalman()], ids=["Kalman", "DiffuseKalman"])
def test_the_likelihood_is_the_sum_of_the_series(engine):
    alone = sum(float(ss.log_likelihood(Pushed(), PANEL[name], WALK, engine)) for name in OBSERVED)
    assert ss.log_likelihood(Pushed(), PANEL, WALK, engine) == pytest.approx(alone, abs=1e-10)


def line(x, y=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * (x - x.mean()), 1.0), obs=y)


def test_a_model_without_states_is_never_padded():
    panel = ss.Panel({rows: ss.Data(NOISE[:rows], x=NOISE[rows : 2 * rows]) for rows in (3, 5, 9)})
    model, p = ss.from_numpyro(line), {"b": 0.4}
    assert ss.log_likelihood(model, panel, p) == pytest.approx(
        sum(ss.log_likelihood(model, x, p) for x in panel.values())
    )


def test_a_long_series_pads_no_other():
    lengths = np.append(np.random.default_rng(0).integers(20, 501, 10_000), 100_000)
    found = buckets(lengths, 1e6)
    assert (found[-1][0].tolist(), found[-2][1]) == ([10_000], 500)
    assert sorted(np.concatenate([group for group, _ in found])) == list(range(10_001))
    assert [size for _, size in buckets([3, 5, 5, 100_000], 1e9)] == [5, 100_000]


def test_skipping_the_padding_changes_nothing_even_after_a_long_gap():
    y = np.where((np.arange(200) < 30) | (np.arange(200) > 90), NOISE[:200], np.nan)
    series = [ss.Data(y[:rows]) for rows in (200, 120, 7)]
    batch = jax.tree.map(lambda *x: jnp.stack(x), *(Padded.of(bucketed(x, [200])) for x in series))
    found = jax.vmap(lambda data: ss.Kalman().integrate(Walk(), data, WALK, jax.random.key(0)))(batch)
    assert_allclose(found, [ss.log_likelihood(Walk(), bucketed(x, [200]), WALK) for x in series], atol=1e-10)


def test_the_verbs_answer_by_series():
    smoothed = ss.smooth(Pushed(), PANEL, WALK, draws=2)
    future = {name: ss.Data(t=PANEL[name].t[-1] + np.arange(1, 3), push=[1.0, 2.0]) for name in (7, "a")}
    ahead, between = (verb(Pushed(), PANEL, WALK, ss.Panel(future)) for verb in (ss.forecast, ss.predict))
    assert (list(smoothed), list(ahead), smoothed[7].draws.shape) == (list(PANEL), [7, "a"], (2, 23, 1))
    assert_allclose(smoothed[7].mean, ss.smooth(Pushed(), PANEL[7], WALK).mean)
    assert_allclose(smoothed["empty"].sd[0], 1)
    right = ss.forecast(Pushed(), PANEL[7], WALK, future[7]).to_frame()
    for found in (ahead, between):
        pd.testing.assert_frame_equal(found.to_frame().loc[7], right)
    made = ss.simulate(Pushed(), WALK | {"r": 0.0}, PANEL)
    assert np.isnan(made["empty"].y).all()
    assert_allclose(made[7].y, made[7].latent[:, 0])


def test_a_long_table_is_cut_into_series_on_one_calendar():
    months = pd.to_datetime(["2020-03-01", "2020-01-01", "2020-05-01", "2020-02-01", "2020-02-01"])
    table = pd.DataFrame({"animal": list("baaab"), "month": months, "depth": np.arange(5.0)})
    panel = ss.Panel.from_frame(table, series="animal", y="depth", time="month")
    assert {name: x.t.tolist() for name, x in panel.items()} == {"b": [1, 2], "a": [0, 1, 2, 3, 4]}
    assert_allclose(panel["a"].y, [1, 3, np.nan, np.nan, 2])
    frame = ss.forecast(Walk(), panel, WALK, 1).to_frame()
    assert (frame.index.names, list(frame.index)) == (
        ["animal", "month"],
        [("b", pd.Timestamp("2020-04")), ("a", pd.Timestamp("2020-06"))],
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ss.Panel({"a": ss.Data([1.0], x=[1]), "b": ss.Data([1.0])}), "series 'b' has .* but 'a' has"),
        (lambda: ss.fit(Walk(), ss.Panel({"a": ss.Data([1, 2], [1, 0])})), "series 'a': Time goes backward"),
        (lambda: ss.fit(ss.Hierarchical(Walk(), ["q"]), ss.Data([1.0])), "needs an ss.Panel"),
        (lambda: ss.fit(ss.Hierarchical(Pushed(), ["s"]), PANEL), "no free parameter 's'"),
        (lambda: ss.fit(Pushed(), PANEL, ss.LiuWest()), "NUTS.*would work"),
    ],
)
def test_a_mismatch_is_refused(call, words):
    with pytest.raises(ss.StateSpaceError, match=words):
        call()


class Mean(ss.Model):
    def prior(self):
        return {"mean": dist.Normal(0.0, 5.0), "sd": dist.HalfNormal(2.0)}

    def observation(self, p, data):
        return dist.Normal(p["mean"], p["sd"])


GROUPS = np.repeat(np.arange(12), [4, 6] * 6)
Y = 3 + NOISE[100:112][GROUPS] + NOISE[:60]
GROUPED = ss.Panel.from_frame(pd.DataFrame({"group": [f"g{x}" for x in GROUPS], "y": Y}), "group", "y")
OWN = {"mean_center": dist.Normal(0.0, 5.0), "spread": dist.HalfNormal(5.0)}


def test_shared_parameters_have_the_pooled_estimate():
    assert_allclose(list(ss.fit(Mean(), GROUPED, BEST).params.values()), [Y.mean(), Y.std()], rtol=1e-4)


@pytest.mark.parametrize("own", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["default", "own"])
def test_random_intercepts_equal_a_mixed_model(own):
    population = {
        "mu": dist.Normal(0, 5.0),
        "tau": dist.HalfNormal(5.0),
        "mean": lambda p: dist.Normal(p["mu"], p["tau"]),
    }
    model = ss.Hierarchical(Mean(), ["mean"], population if own else None)
    fit, peer = ss.fit(model, GROUPED, BEST), sm.MixedLM(Y, np.ones(60), GROUPS).fit(reml=False, gtol=1e-9)
    names = ["mu", "tau", "sd"] if own else ["mean_center", "mean_spread", "sd"]
    assert_allclose(
        [fit.params[x] for x in names], [peer.fe_params[0], peer.cov_re[0, 0] ** 0.5, peer.scale**0.5], 1e-3
    )
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose(fit.params["mean"], peer.fe_params + np.hstack(list(peer.random_effects.values())), atol=1e-3)

    def blups(v):
        sizes, sums = np.bincount(GROUPS), np.bincount(GROUPS, Y)
        return v[0] + (sums - sizes * v[0]) / (sizes + v[2] ** 2 / v[1] ** 2)

    def log_likelihood(v):
        cov = v[1] ** 2 * (GROUPS[:, None] == GROUPS) + v[2] ** 2 * np.eye(60)
        return dist.MultivariateNormal(v[0], cov).log_prob(Y)

    best = jnp.array([fit.params[x] for x in names])
    slopes = jax.jacfwd(blups)(best)
    passed_on = np.diag(slopes @ np.linalg.solve(-jax.jit(jax.hessian(log_likelihood))(best), slopes.T))
    assert_allclose(fit.sd["mean"] ** 2, np.ravel(list(peer.random_effects_cov.values())) + passed_on, rtol=2e-3)
    assert fit.summary()["estimate"]["mean[g3]"] == fit.params["mean"][3]
    later = ss.predict(model, ss.Panel({"g3": GROUPED["g3"]}), fit, ss.Data(t=[9.0]))
    assert later["g3"].mean == pytest.approx(fit.params["mean"][3])


def test_nuts_gives_the_exact_posterior_of_a_population():
    fit = ss.fit(ss.Hierarchical(Mean(), ["mean"]), GROUPED)
    center, spread, sd = np.meshgrid(np.linspace(0, 6, 90), np.linspace(0.01, 4, 90), np.linspace(0.5, 1.7, 60))
    log_density = -((center / 5) ** 2 + (spread / 5) ** 2 + (sd / 2) ** 2) / 2
    for y in (Y[group == GROUPS] for group in range(12)):
        variance = spread**2 + sd**2 / len(y)
        log_density -= (len(y) - 1) * np.log(sd) + (
            len(y) * y.var() / sd**2 + np.log(variance) + (y.mean() - center) ** 2 / variance
        ) / 2
    weights = np.exp(log_density - log_density.max())
    for name, x in {"mean_center": center, "mean_spread": spread, "sd": sd}.items():
        mean, error = np.average(x, weights=weights), 4.5 / np.sqrt(fit.diagnostics["ess"][name])
        exact_sd = np.average((x - mean) ** 2, weights=weights) ** 0.5
        assert abs(fit.params[name] - mean) < error * exact_sd
        assert abs(fit.sd[name] / exact_sd - 1) < error


@pytest.mark.slow
def test_a_study_takes_a_panel_and_draws_each_replicates_population():
    def first_mean(panel):
        return {"mean_center": panel["g0"].y.mean()}

    truth = {"mean_center": 3.0, "mean_spread": 2.0, "sd": 0.5}
    engines = {"marginal": BEST, "first": first_mean}
    study = ss.study(ss.Hierarchical(Mean(), ["mean"]), engines, truth=truth, design=GROUPED, replicates=100)
    rmse = study.summary()["rmse"]
    assert rmse["marginal", "mean_center"] == pytest.approx(2 / 12**0.5, rel=0.3)
    assert rmse["first", "mean_center"] == pytest.approx(2, rel=0.3)
    assert rmse["marginal", "mean[0]"] == pytest.approx(0.25, rel=0.3)
    assert list(study.data(0)) == list(GROUPED)


class Eager(Walk):
    def start(self, data):
        return {"r": data.y.std() + 0.1}


@pytest.mark.filterwarnings("ignore::statespace.core.errors.BoundaryWarning")
def test_each_series_is_fitted_apart_and_failures_are_counted(tmp_path):
    made = {rows: ss.Data(0.6 * NOISE[rows:][:rows].cumsum() + NOISE[:rows]) for rows in (90, 40, 65)}
    panel = ss.Panel(made | {"empty": ss.Data([np.nan] * 3), "backward": ss.Data([1, 2], [1, 0])})
    for _ in range(2):  # the second time from the checkpoint
        with pytest.warns(ss.ConvergenceWarning, match="Of 5 series"):
            fits = ss.fit_each(Eager(), panel, BEST, checkpoint=tmp_path)
    assert (list(fits.table.index), fits.failures, fits.compile_seconds) == (list(panel), 2, 0)
    alone = ss.fit(Eager(), made[40], BEST)
    assert_allclose(fits.table.loc[40, ["q", "r", "r_sd"]].astype(float), [*alone.params.values(), alone.sd["r"]], 1e-3)
    assert (fits[40].log_likelihood, fits[40].diagnostics["rows"]) == (
        pytest.approx(alone.log_likelihood, abs=1e-5),
        40,
    )
    with pytest.raises(ss.InputError, match="Time goes backward"):
        fits["backward"]


@pytest.mark.slow
def test_the_hierarchical_model_is_calibrated():
    design = ss.Panel({number: ss.Data(t=np.arange(8 + 2 * number)) for number in range(6)})
    engine = ss.NUTS(400, 400, chains=1, target_acceptance=0.95)
    with pytest.warns(ss.ConvergenceWarning):
        assert ss.sbc(ss.Hierarchical(Walk(), ["q"]), engine, design=design, replicates=300, draws=19).passed


def test_a_new_kind_of_model_needs_no_change_to_the_library():
    """A mixture whose rows' classes are summed out, by an integrator of its own."""

    class OverClasses(ss.Integrator):
        def integrate(self, model, data, p, key):
            terms = model.given_class(p).log_prob(data.y[:, None]) + jnp.log(p["shares"])
            return jax.nn.logsumexp(terms, axis=1).sum()

    class Mixture(ss.BaseModel):
        def choose_integrator(self, data, named):
            return named or OverClasses()

        def default_engine(self):
            return ss.MaximumLikelihood()

        def draw_data(self, p, design, key):
            first, second = jax.random.split(key)
            classes = dist.Categorical(p["shares"]).sample(first, (len(design),))
            return self.given_class(p).sample(second, (len(design),))[jnp.arange(len(design)), classes], classes

    class Apart(Mixture):
        def prior(self):
            return {"shares": dist.Dirichlet(jnp.ones(2))}

        def given_class(self, p):
            return dist.Normal(jnp.array([0.0, 20.0]), 1.0)

    panel = ss.simulate(Apart(), {"shares": [0.3, 0.7]}, ss.Panel({x: ss.Data(t=np.arange(x)) for x in (50, 70)}))
    classes = np.concatenate([data.latent for data in panel.values()])
    for data, share in ((panel, classes.mean()), (panel[50], classes[:50].mean())):
        fit = ss.fit(Apart(), data)
        assert (fit.params["shares"][1], fit.diagnostics["filter"]) == (pytest.approx(share, abs=1e-3), "OverClasses")
