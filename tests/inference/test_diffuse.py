import numpy as np
from numpy.testing import assert_allclose

import statespace as ss
from tests.inference.test_gaussian_filters import Trend

PARAMS = {"slope_sd": 0.3, "noise_sd": 0.7}


def test_it_is_the_limit_of_a_vague_start():
    data = ss.Data(1000 + np.array([np.nan, 1.0, 1.4, np.nan, 4.0, 3.5, 7.0]), [0, 1, 1, 2, 3.5, 4, 6])
    exact, vague = ss.smooth(Trend(1.0), data, PARAMS, ss.DiffuseKalman()), ss.smooth(Trend(1e15), data, PARAMS)
    assert_allclose(exact.mean, vague.mean, atol=1e-6)
    assert_allclose(exact.cov, vague.cov, atol=1e-6)
    assert_allclose(exact.log_likelihood, vague.log_likelihood + np.log(1e15), atol=1e-6)
    assert_allclose(ss.log_likelihood(Trend(1.0), data, PARAMS, ss.DiffuseKalman()), exact.log_likelihood)
    assert np.isinf(exact.innovation_cov[:, 0, 0]).tolist() == [True, True, False, True, True, False, False]
