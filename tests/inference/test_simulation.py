import jax
import numpy as np
import pytest

import statespace as ss
from tests.zoo import LEVEL, LINEAR, LocalLevel, Regression, linear_case


def test_states_and_observations_have_the_dense_joint_distribution():
    model, data, dense = linear_case(2, 2, rows=10)
    design = ss.Data(t=data.t, **data.inputs)
    runs = jax.vmap(lambda key: ss.simulate(model, LINEAR, design, key))(jax.random.split(jax.random.key(0), 20_000))
    draws = np.hstack([runs.latent.reshape(20_000, -1), runs.y.reshape(20_000, -1)])
    cov = np.block([[dense.x_cov, dense.cross], [dense.cross.T, dense.y_cov]])
    sd = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(0) - np.r_[dense.x_mean, dense.y_mean]) / sd).max() < 4.5 / np.sqrt(20_000)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / 20_000)


def test_the_designs_missing_values_stay_missing():
    data = ss.simulate(LocalLevel(), LEVEL, ss.Data([1.0, np.nan, 1.0]))
    assert np.isnan(data.y).tolist() == [False, True, False]
    assert data.latent.shape == (3, 1)


def test_a_model_without_states_takes_its_rows_from_the_inputs():
    x = np.linspace(0, 1, 5000)
    noise = np.asarray(ss.simulate(Regression(), {"beta": [1.0, 4.0]}, ss.Data(x=x)).y) - 1 - 4 * x
    assert noise.mean() == pytest.approx(0, abs=4.5 * 0.5 / 5000**0.5)
    assert noise.std() == pytest.approx(0.5, rel=4.5 / 100)
