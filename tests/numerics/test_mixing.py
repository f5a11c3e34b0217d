import numpy as np
import pytest
from scipy.signal import lfilter

from statespace.numerics.mixing import mixing, tail_ess


def chains(correlation, shape=(4, 2001)):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("draws", [chains(0.9), chains(-0.3), chains(0.5).round(), chains(0.5) * [[1], [1], [1], [3]]])
def test_equals_arviz(draws):
    import arviz

    r_hat, ess = mixing(draws)
    assert r_hat == pytest.approx(float(arviz.rhat(draws)), rel=1e-9)
    assert ess == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    assert tail_ess(draws) == pytest.approx(float(arviz.ess(draws, method="tail")), rel=0.03)


def test_ess_of_an_autoregression_is_the_known_one():
    _, ess = mixing(chains(0.8, (30, 4, 4000)))
    assert ess.mean() == pytest.approx(16000 * 0.2 / 1.8, rel=0.06)


def test_stuck_chains_are_told_from_a_constant():
    r_hat, _ = mixing(np.stack([np.ones((4, 100)), np.ones((4, 100)) * [[1], [2], [3], [4]]]))
    assert np.isnan(r_hat[0])
    assert r_hat[1] > 10
