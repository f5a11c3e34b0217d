import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from statespace.studies.papers.online import Autoregression, exact_phi
from tests.zoo import Counts, LocalLevel, level_data, level_posterior, regression_case

MODEL = Autoregression()
WINDOW = ss.SlidingWindow(40, iterations=4000, gap=50.0, components=200)


@pytest.fixture(scope="module")
def y():
    rng, x = np.random.default_rng(3), np.zeros(120)
    for row in range(1, len(x)):
        x[row] = -0.7 * x[row - 1] + rng.normal()
    return np.where(np.arange(120) % 17 == 5, np.nan, x + rng.normal(size=120))


@pytest.mark.parametrize(
    "engine", [ss.LiuWest(), ss.Storvik(), ss.ParticleLearning(), ss.IBIS(), ss.EnsembleKalman()], ids=lambda e: e.name
)
def test_each_engine_gives_the_exact_posterior(engine, y, tmp_path):
    mean, sd, log_evidence, state, state_sd = exact_phi(y)
    # A second row at each time, with nothing observed, must change nothing.
    fit = ss.fit(MODEL, ss.Data(np.c_[y, np.nan * y].ravel(), np.repeat(np.arange(120), 2)), engine)
    approximate = not engine.gives_evidence
    assert abs(fit.params["phi"] - mean) < (0.6 if approximate else 0.3) * sd
    assert abs(fit.sd["phi"] / sd - 1) < (0.35 if approximate else 0.2)
    assert abs(fit.diagnostics["state_path"][-1, 0] - state) < 0.15 * state_sd
    assert fit.log_evidence is None if approximate else abs(fit.log_evidence - log_evidence) < 0.7
    fit.save(tmp_path / "fit.nc")
    assert ss.load(tmp_path / "fit.nc").diagnostics["path"]["phi"][-1] == fit.params["phi"]


def test_the_window_gives_its_rows_posterior_and_forecast_and_resumes_exactly(y, tmp_path):
    stream, resumed = ss.online(MODEL, engine=WINDOW, seed=5), None
    for row, value in enumerate(y):
        now = stream.update(value)
        if resumed:
            assert resumed.update(value).params == now.params
        if row in (30, 119):
            mean, sd, _, state, state_sd = exact_phi(y[: row + 1], max(row - 39, 0))
            assert_allclose([now.params["phi"], now.sd["phi"]], [mean, sd], atol=0.3 * sd)
            assert_allclose([now.mean[0], now.cov[0, 0] ** 0.5], [state, state_sd], atol=0.05)
        if row == 70:
            stream.save(tmp_path / "stream.nc")
            resumed = ss.resume(tmp_path / "stream.nc", MODEL)
    ahead, (*_, state, state_sd) = stream.forecast(), exact_phi(np.r_[y, np.nan], 80)
    assert_allclose([ahead.mean[0], ahead.cov[0, 0] ** 0.5], [state, state_sd], atol=0.07)

    after = stream.update(0.0, t=500)
    assert after.diagnostics["cut"]
    assert_allclose(after.sd["phi"], now.sd["phi"], rtol=0.5)  # hot: far from the prior's 1


@pytest.mark.slow
def test_after_a_gap_the_window_can_relearn_and_a_stream_ends_where_a_fit_does(y):
    engine, t = ss.SlidingWindow(40, iterations=4000, gap=50.0, restart="relearn"), np.r_[np.arange(119), 500]
    stream = ss.online(MODEL, engine=engine)
    now = [stream.update(*row) for row in zip(y, t, strict=True)][-1]
    assert now.diagnostics["learned"]
    assert 0.7 < now.sd["phi"] < 1.3
    assert_allclose(ss.fit(MODEL, ss.Data(y, t), engine).params["phi"], now.params["phi"])


def test_a_poor_surrogate_is_refreshed_after_the_parameter_changes(y):
    stream = ss.online(MODEL, WINDOW)
    found = [stream.update(value) for value in np.r_[y, 8 + 0.1 * np.arange(60)].tolist() if value == value]
    assert found[-1].params["phi"] > 0.9
    assert any(now.diagnostics["refreshed"] for now in found[-60:])
    assert found[-1].diagnostics["second_acceptance_rate"] > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("engine", [ss.LiuWest(), ss.IBIS()], ids=lambda e: e.name)
def test_noise_sizes_are_learned(engine):
    data = level_data()
    (mean, sd, _), fit = level_posterior(data.y), ss.fit(LocalLevel(), data, engine)
    assert all(abs(fit.params[name] - mean[name]) < 0.35 * sd[name] for name in mean)


@pytest.mark.slow
def test_counts_are_learned_by_blind_moves():
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(40) / 3)))
    sds = np.linspace(0.02, 1.5, 60)
    log_density = jax.vmap(lambda sd: ss.log_likelihood(Counts(), ss.Data(y), {"sd": sd}, ss.ParticleFilter(500)))(sds)
    weights = np.exp(log_density - log_density.max() + Counts().prior()["sd"].log_prob(sds))
    assert_allclose(
        ss.fit(Counts(), ss.Data(y), ss.LiuWest()).params["sd"], np.average(sds, weights=weights), atol=0.05
    )


class Flat(Autoregression):
    def prior(self):
        return {"phi": dist.ImproperUniform(dist.constraints.real, (), ())}


@pytest.mark.parametrize(
    ("model", "engine", "message"),
    [
        (LocalLevel(), ss.Storvik(), "no method transition_statistics.*IBIS"),
        (regression_case()[0], ss.IBIS(), "has no hidden states"),
        (Flat(), ss.LiuWest(), "improper"),
        (MODEL, ss.SlidingWindow(filter=ss.ParticleFilter()), "not random"),
    ],
)
def test_a_mismatch_is_refused(model, engine, message):
    with pytest.raises(ss.EngineError, match=message):
        ss.fit(model, ss.Data([1.0, 2.0], x=[0.0, 1.0]), engine)
