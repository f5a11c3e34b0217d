import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from tests.studies.cases import SETTING, Mean
from tests.zoo import LEVEL, LocalLevel


def assert_within_error(row, **expected):
    for measure, value in expected.items():
        assert row[measure] == pytest.approx(value, abs=4.5 * row[f"{measure}_mcse"] + 1e-6), measure


def test_the_measures_and_their_errors_are_the_known_ones():
    study = ss.study(Mean(), ss.MaximumLikelihood(), **SETTING, replicates=4001, level=0.9)
    row, sd = study.summary().loc["mean"], 2 / np.sqrt(12)
    assert_within_error(row, bias=0, rmse=sd, coverage=0.9, width=2 * 1.6448536 * sd)
    errors = row[["bias_mcse", "rmse_mcse", "coverage_mcse"]]
    assert_allclose(errors, np.array([sd, sd / np.sqrt(2), 0.3]) / np.sqrt(4001), rtol=0.12)
    assert (len(study.table), row["replicates"], row["failures"], row["unconverged"]) == (4001, 4001, 0, 0)
    figure = study.plot()
    assert figure.axes[0].lines[0].get_xdata()[0] == 1.5
    plt.close(figure)


@pytest.mark.parametrize(
    "engine",
    [
        ss.Laplace(),
        ss.NUTS(500, 200, 2),
        *(kind(1500, 400, 2) for kind in (ss.AdaptiveMH, ss.SelfTuningMH, ss.DelayedAcceptance)),
    ],
    ids=lambda engine: engine.name,
)
def test_each_engine_shrinks_toward_the_prior_as_the_posterior_does(engine):
    study = ss.study(Mean(), engine, **SETTING, replicates=100)
    assert_within_error(study.summary().loc["mean"], bias=-1.5 / 4, rmse=np.hypot(1.5 / 4, 0.75 * 2 / np.sqrt(12)))
    assert study.table["mean_sd"].mean() == pytest.approx(0.5, rel=0.02)


def test_replicates_do_not_depend_on_the_batches():
    tables = [
        ss.study(Mean(), ss.MAP(), **SETTING, replicates=count, batch_size=size, seed=3).table
        for count, size in ((10, 1), (23, 7))
    ]
    pd.testing.assert_frame_equal(tables[0], tables[1][:10], rtol=1e-6)


@pytest.mark.slow
def test_a_state_space_study_recovers_the_truth(compilations):
    options = {"design": ss.Data(t=jnp.arange(200.0)), "replicates": 600}
    study = ss.study(LocalLevel(), ss.MaximumLikelihood(), truth=LEVEL, **options)
    summary = study.summary()
    assert study.filter == "Kalman"
    assert (summary["bias"].abs() < 0.3 * summary["rmse"]).all()
    assert_allclose(summary["coverage"], 0.95, atol=4.5 * np.sqrt(0.95 * 0.05 / 600))
    compilations.clear()
    ss.study(LocalLevel(), ss.MaximumLikelihood(), truth=LEVEL | {"level_sd": 5.0}, seed=1, **options)
    assert not compilations


def test_failures_are_counted_and_leave_the_others_alone():
    class Fragile(Mean):
        def log_likelihood(self, p, data):
            return jnp.where(data.y[0] > 3, jnp.nan, super().log_likelihood(p, data))

    sound = ss.study(Mean(), ss.MAP(), **SETTING, replicates=200).table
    with pytest.warns(ss.ConvergenceWarning, match=r"Of 200 replicates, in \d+ the log density is not finite"):
        study = ss.study(Fragile(), ss.MAP(), **SETTING, replicates=200)
    failed = study.table["fit_failed"]
    assert 20 < study.summary().loc["mean", "failures"] == failed.sum() < 75
    assert study.table.loc[failed, "mean"].isna().all()
    assert (study.table.loc[failed, "fit_status"] == "no_start").all()
    assert_allclose(study.table.loc[~failed, "mean"], sound.loc[~failed, "mean"], rtol=1e-6)


def test_a_users_own_engine_and_simulator():
    class Lifetimes(ss.Model):
        def prior(self):
            return {"scale": dist.LogNormal()}

        def simulate(self, p, design, key):
            return p["scale"] * jax.random.exponential(key, (len(design),))

    class Average(ss.Engine):
        def run(self, target, key):
            return ss.Estimate({"scale": target.data.y.mean()})

    study = ss.study(Lifetimes(), Average(), truth={"scale": 3.0}, design=ss.Data(t=np.arange(9)), replicates=500)
    assert_within_error(study.summary().loc["scale"], bias=0, rmse=1)
    assert np.isnan(study.summary().loc["scale", "coverage"])
