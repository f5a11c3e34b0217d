import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import statespace as ss
from tests.grid import Bumps, Waits
from tests.studies.cases import SETTING, Average, Mean

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
DESIGN = SETTING["design"]


class Conjugate(ss.Engine):
    """The exact posterior, or one that is wrong in a chosen way."""

    width: float = 1.0
    weight: float = 1.0

    def run(self, target, key):
        precision = 1 + self.weight * len(target.data) / 4
        mean = self.weight * target.data.y.sum() / 4 / precision
        return ss.Estimate(draws={"mean": mean + self.width * jax.random.normal(key, (1, 200)) / precision**0.5})


def test_an_exact_sampler_passes_and_stays_in_the_band():
    check = ss.sbc(Mean(), Conjugate(), design=DESIGN, replicates=400)
    assert check.passed
    assert check.ecdf("mean").eval("lower <= ecdf <= upper").all()
    figure = check.plot()
    assert [axis.get_xlabel() for axis in figure.axes] == ["rank of log_likelihood", "rank of mean"]
    plt.close(figure)


def test_a_narrow_posterior_and_one_that_ignores_the_data_are_caught():
    narrow = ss.sbc(Mean(), Conjugate(width=0.7), design=DESIGN, replicates=400)
    assert not narrow.summary()["passed"]["mean"]
    assert not narrow.ecdf("mean").eval("lower <= ecdf <= upper").all()
    deaf = ss.sbc(Mean(), Conjugate(weight=0.0), design=DESIGN, replicates=400)
    assert deaf.summary()["passed"].to_dict() == {"log_likelihood": False, "mean": True}


def test_the_test_has_its_size():
    ranks = pd.DataFrame(np.random.default_rng(1).integers(0, 20, (100, 600))).rename(columns=str)
    p_values = ss.RankCheck(ranks, 19, 0.05, None).summary()["p_value"]
    assert (p_values <= 0.1).mean() == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 600))


def test_an_engine_with_no_draws_is_refused():
    with pytest.raises(ss.EngineError, match="at least 49 draws from each fit, but this engine gives 0"):
        ss.sbc(Mean(), Average(), design=DESIGN, replicates=4)


class Drift(ss.StateSpaceModel):
    def prior(self):
        return {"pull": dist.Beta(4.0, 2.0), "noise_sd": dist.LogNormal(0.0, 0.3)}

    def initial(self, p):
        return dist.Normal(3.0, 1.0)

    def transition(self, p, x, step):
        return dist.Normal(p["pull"] * x + 0.3, 0.7)

    def observation(self, p, x, step):
        return dist.Normal(x, p["noise_sd"])


SIZES = {"draws": 2000, "warmup": 500, "chains": 1}
SAMPLERS = {
    "NUTS": (Drift(), ss.NUTS(300, 200, 1)),
    **{x.__name__: (Drift(), x(**SIZES)) for x in (ss.AdaptiveMH, ss.SelfTuningMH, ss.DelayedAcceptance, ss.Gibbs)},
    "particle MCMC": (Drift(), ss.AdaptiveMH(**SIZES, filter=ss.ParticleFilter(40))),
    "TemperedSMC": (Mean(), ss.TemperedSMC()),
    "PowerPosterior": (Mean(), ss.PowerPosterior()),
    "IBIS": (Drift(), ss.IBIS()),
    "ReversibleJump": (Bumps(), ss.ReversibleJump(**SIZES, sweep=5)),
    "Exchange": (Waits(), ss.Exchange(**SIZES)),
}


@pytest.mark.parametrize(
    ("name", "replicates"),
    [
        *((name, 100) for name in ("NUTS", "AdaptiveMH")),
        *(pytest.param(x, 300, marks=pytest.mark.slow) for x in SAMPLERS),
    ],
)
def test_every_exact_sampler_passes(name, replicates):
    check = ss.sbc(*SAMPLERS[name], design=DESIGN, replicates=replicates, alpha=0.002)
    assert check.passed, check
    assert not check.summary()["failures"].any()


@pytest.mark.slow
def test_a_sampler_that_forgets_the_jacobian_is_caught():
    class Careless(ss.Target):
        def log_prior(self, position, *, jacobian=True):
            return super().log_prior(position, jacobian=False)

    class Wrong(ss.AdaptiveMH):
        def run(self, target, key):
            return super().run(Careless(target.model, target.data, target.filter), key)

    assert not ss.sbc(Drift(), Wrong(**SIZES), design=DESIGN, replicates=300).passed
