import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statespace as ss
from tests.zoo import LEVEL, LINEAR, Counts, Dense, LocalLevel, level_data, linear_case, regression_case


def dense_prediction(model, data, t, u):
    """The means and variances of y, and the states' moments, at new times."""
    order = np.argsort(np.r_[data.t, t], kind="stable")
    rows = np.argsort(order)[len(data) :]
    dense = Dense(model, LINEAR, np.r_[data.t, t][order], np.r_[data.inputs["u"], u][order])
    mean, cov = (x[rows] for x in dense.states(np.vstack([data.y, np.full((len(t), 2), np.nan)])[order]))
    variances = np.diagonal(dense.look @ cov @ dense.look.T + dense.noise_cov, axis1=1, axis2=2)
    return mean @ dense.look.T + np.sin(t)[:, None], np.sqrt(variances), mean, cov


@pytest.mark.parametrize(("verb", "offsets"), [(ss.forecast, [0, 0.5, 2]), (ss.predict, [1, -4.321, 0])])
def test_equals_the_dense_computation(verb, offsets):
    model, data, _ = linear_case()
    t, u = float(data.t[-1]) + np.array(offsets), np.array([0.3, -1.0, 2.0])
    prediction = verb(model, data, LINEAR, ss.Data(t=t, u=u), draws=4000, level=0.8)
    mean, sd, state_mean, state_cov = dense_prediction(model, data, t, u)
    assert_allclose(prediction.mean, mean, rtol=1e-8)
    assert_allclose(prediction.lower, stats.norm.ppf(0.1, mean, sd), rtol=1e-8)
    assert_allclose(prediction.state_mean, state_mean, rtol=1e-8)
    assert_allclose(prediction.state_cov, state_cov, atol=1e-8)
    assert np.abs((prediction.draws.mean(0) - mean) / sd).max() < 4.5 / np.sqrt(4000)
    assert_allclose(prediction.draws.std(0), sd, rtol=4.5 / np.sqrt(8000))


def test_a_number_of_steps_follows_the_datas_spacing():
    data = ss.Data([900.0, 950.0, 1000.0, 980.0], [0, 2, 4, 9])
    prediction = ss.forecast(LocalLevel(), data, LEVEL, 3)
    assert_allclose(prediction.t, [11, 13, 15])
    assert_allclose(np.diff(prediction.sd**2), 2 * 40**2)


@pytest.mark.parametrize("engine", [ss.LaplaceFilter(), ss.ParticleFilter(20_000)], ids=lambda engine: engine.name)
@pytest.mark.slow
def test_a_far_forecast_of_counts_is_the_stationary_distribution(engine):
    prediction = ss.forecast(Counts(), ss.Data([3, 9, 20]), {"sd": 0.3}, 40, engine, draws=20_000)
    assert prediction.mean[-1] == pytest.approx(
        np.exp(1 + 0.25 / 2), abs=4.5 * float(prediction.sd[-1]) / np.sqrt(20_000)
    )
    assert prediction.lower[-1] == 0


@pytest.mark.slow
def test_a_fit_brings_its_uncertainty():
    model, data, mean, cov, _ = regression_case()
    fit, design = ss.fit(model, data, ss.Laplace()), ss.Data(x=[0.0, 115.0])
    rows = np.array([[1, 0], [1, 115]])
    sd = np.sqrt(np.diag(rows @ cov @ rows.T) + 0.25)
    prediction = ss.predict(model, data, fit, design, draws=4000)
    assert np.abs((prediction.mean - rows @ mean) / sd).max() < 4.5 / np.sqrt(4000)
    assert_allclose(prediction.sd, sd, rtol=4.5 / np.sqrt(8000))
    assert_allclose(ss.predict(model, data, fit.params, design).sd, 0.5)

    two = dataclasses.replace(
        fit, params=LEVEL, draws={"level_sd": np.array([[10.0, 80.0]]), "noise_sd": np.full((1, 2), 50.0)}
    )
    each = [ss.forecast(LocalLevel(), level_data(), {"level_sd": s, "noise_sd": 50.0}, 2) for s in (10.0, 80.0)]
    variance = np.mean([p.sd**2 for p in each], 0) + np.var([p.mean for p in each], 0)
    assert_allclose(ss.forecast(LocalLevel(), level_data(), two, 2).sd ** 2, variance)


def test_bad_designs_are_refused():
    model, data, _ = linear_case()
    with pytest.raises(ss.InputError, match="lacks the input 'u'"):
        ss.forecast(model, data, LINEAR, 3)
    with pytest.raises(ss.InputError, match=r"use ss\.predict"):
        ss.forecast(model, data, LINEAR, ss.Data(t=[12.0], u=[0.0]))
    with pytest.raises(ss.InputError, match="the data's first time"):
        ss.predict(model, data, LINEAR, ss.Data(t=[0.0], u=[0.0]))
