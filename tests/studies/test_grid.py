import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from statespace.studies import batches, typeset
from tests.studies.cases import SETTING, Average, Mean

SMALL, LARGE = ss.Data(t=np.arange(12)), ss.Data(t=np.arange(48))


def first_value(data):
    return {"mean": data.y[0], "mean_lower": data.y[0] - 2, "mean_upper": data.y[0] + 2}


@pytest.fixture(scope="module")
def grid():
    truths = [{"mean": 0.0}, {"mean": 1.5}]
    metrics = {"over": lambda estimate, data, truth: estimate.params["mean"] > truth["mean"]}
    return ss.study(Mean(), [Average(), first_value], truth=truths, design=[SMALL, LARGE], metrics=metrics)


def test_each_cell_has_its_own_known_figures(grid):
    summary = grid.summary()
    assert summary.index.names == ["scenario", "design", "engine", "parameter"]
    assert not grid.notes
    for (scenario, design, engine), row in summary.xs("mean", level="parameter").iterrows():
        rmse, coverage = (2 / np.sqrt(int(design.split()[0])), 0.95) if engine == "Average" else (2, 0.6827)
        assert scenario == f"mean={row['truth']:g}"
        for measure, value in {"bias": 0, "rmse": rmse, "coverage": coverage}.items():
            assert row[measure] == pytest.approx(value, abs=4.5 * row[f"{measure}_mcse"])
    assert_allclose(summary.xs("over", level="parameter")["mean"], 0.5, atol=4.5 * 0.5 / np.sqrt(1000))
    assert (summary["seconds"] > 0).all()


def test_engines_are_paired_and_cells_are_independent(grid):
    errors = grid.table["mean"].unstack(["scenario", "design", "engine"]).corr()
    base = errors["mean=0", "12 rows", "Average"]
    assert base["mean=0", "12 rows", "first_value"] == pytest.approx(12**-0.5, abs=0.13)
    assert abs(base["mean=1.5", "12 rows", "Average"]) < 0.14
    row = grid.paired().loc["mean=0", "12 rows", "first_value", "mean"]
    assert row["mse"] == pytest.approx(4 - 1 / 3, abs=4.5 * row["mse_mcse"])
    assert row["bias_mcse"] == pytest.approx(np.sqrt((4 - 1 / 3) / 1000), rel=0.1)


def test_a_cell_is_the_same_alone_and_can_be_replayed(grid):
    alone, labels = ss.study(Mean(), Average(), **SETTING, replicates=9, workers=1), ("mean=1.5", "12 rows", "Average")
    assert_allclose(alone.table["mean"], grid.table["mean"][labels][:9])
    assert_allclose(grid.data(7, scenario="mean=1.5").y.mean(), alone.table["mean"][7])
    assert_allclose(grid.replay(7, scenario="mean=1.5", engine="Average").params["mean"], alone.table["mean"][7])
    with pytest.raises(ss.InputError, match="no engine 'NUTS': it has 'Average' and 'first_value'"):
        grid.replay(0, engine="NUTS")


def test_tables_and_the_plot(grid):
    tidy, row = grid.tidy(), grid.summary().iloc[0]
    assert tidy.query("measure == 'rmse'").iloc[0][["value", "mcse"]].tolist() == [row["rmse"], row["rmse_mcse"]]
    cell = typeset.with_error(row["rmse"], row["rmse_mcse"])
    assert cell in grid.to_markdown().splitlines()[2]
    assert cell in grid.to_latex()
    assert r"first\_value" in grid.to_latex()
    cases = {(0.94812, 0.00703): "0.9481 (0.0070)", (6.41e-5, 8.2e-6): "6.41e-5 (0.82e-5)", (2.0, 0.0): "2"}
    assert [typeset.with_error(*pair) for pair in cases] == list(cases.values())
    figure = grid.plot()
    assert figure.axes[0].get_xlabel() == "bias of\nmean"
    plt.close(figure)


class Line(ss.Model):
    sloped: bool = True

    def prior(self):
        return {"level": dist.Normal(0.0, 9.0)} | ({"level_sd": dist.Normal(0.0, 9.0)} if self.sloped else {})

    def observation(self, p, data):
        return dist.Normal(p["level"] + p.get("level_sd", 0) * data.inputs["x"], 1.0)


def test_models_are_selected_at_the_known_rate_on_random_designs():
    def simulator(truth, design, seed):
        x, noise = jax.random.normal(jax.random.key(seed), (2, design))
        return ss.Data(truth["level"] + noise, x=x)

    models = [Line(), Line(sloped=False)]
    study = ss.study(models, ss.MaximumLikelihood(), simulator=simulator, truth={"level": 3.0}, design=30)
    assert not study.notes
    for criterion, penalty in (("aic", 2), ("bic", np.log(30))):
        row = study.selection(criterion).loc["Line(sloped=True)"]
        assert row["rate"] == pytest.approx(stats.chi2.sf(penalty, 1), abs=4.5 * row["rate_mcse"])
    assert study.tidy().query("measure == 'selected_by_bic'")["value"].sum() == pytest.approx(1)
    assert study.table["level:sd"].min() > 0 > study.table["level_sd"].min()


def test_what_jax_cannot_trace_runs_one_by_one_and_its_errors_are_counted():
    def fragile(data):
        if data.y[0] > 3:
            raise ValueError("too high")
        return {"mean": np.mean(np.asarray(data.y))}

    def sign(estimate, data, truth):
        return 1 if estimate.params["mean"] > 1.5 else -1

    with pytest.warns(ss.ConvergenceWarning, match=r"in \d+ the estimator raised ValueError \(too high\)"):
        study = ss.study(Mean(), [Average(), fragile], **SETTING, metrics={"sign": sign}, replicates=60)
    assert [note.split(" ran")[0] for note in study.notes] == ["The estimator 'fragile'", "The metric 'sign'"]
    sound, table = study.table.loc["Average"], study.table.loc["fragile"]
    assert table["fit_failed"].tolist() == [study.data(index).y[0] > 3 for index in range(60)]
    assert_allclose(table[["mean", "sign"]], sound[["mean", "sign"]].mask(table["fit_failed"]))
    assert study.summary()["failures"]["fragile", "mean"] == table["fit_failed"].sum() > 0
    assert study.frequencies("sign")["rate"]["Average", 1] == (sound["mean"] > 1.5).mean()


@pytest.mark.parametrize("seeded", [True, False])
def test_a_numpy_simulator_gives_each_replicate_its_own_data(seeded):
    def simulator(truth, design, seed):
        return ss.Data(np.random.default_rng(seed if seeded else None).normal(truth["mean"], 2, 12))

    study = ss.study(Mean(), Average(), simulator=simulator, truth={"mean": 1.5}, replicates=20)
    assert study.table["mean"].nunique() == 20
    assert "The simulator ran replicate by replicate" in study.notes[0]
    assert (study.replay(3).params["mean"] == pytest.approx(study.table["mean"][3])) == seeded


def test_another_model_may_simulate_and_data_that_overflow_are_counted():
    class Wild(Mean):
        def simulate(self, p, design, key):
            y = super().simulate(p, design, key)
            return jnp.where(y[0] > 3, jnp.nan, y + 1)

    with pytest.warns(ss.ConvergenceWarning, match="simulated data are infinite, or all missing"):
        study = ss.study(Mean(), Average(), simulator={"right": Mean(), "wild": Wild()}, **SETTING, replicates=50)
    right, wild = (study.table.loc[label] for label in ("right", "wild"))
    assert_allclose(wild["mean"], (right["mean"] + 1).mask(wild["fit_status"] == "no_data"))


def test_intervals_cover_at_their_level_under_the_prior():
    row = ss.study(Mean(), ss.Laplace(), truth="prior", design=SMALL, replicates=4000).summary().loc["mean"]
    assert row["coverage"] == pytest.approx(0.95, abs=4 * row["coverage_mcse"])
    assert row["rmse"] == pytest.approx(0.5, abs=4 * row["rmse_mcse"])


def test_batches_shrink_to_the_memory():
    def heavy(_, seed):
        return jax.random.normal(jax.random.key(seed), (140_000,))

    chunks = list(batches.in_chunks(heavy, None, np.arange(32), batches.Width(32, 1e7)))
    assert 1 <= len(chunks[0].rows) <= 1e7 / (8 * 140_000)
    assert np.concatenate([chunk.rows for chunk in chunks]).tolist() == list(range(32))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"engine": []}, "at least one engine"),
        ({"engine": lambda data: 3.0}, "must return a dict"),
        ({"engine": [Average(), ss.EM()]}, "EM needs"),
        ({"metrics": {"mean": lambda estimate, data, truth: 0.0}}, "rename it"),
        ({"memory": 2}, "in bytes"),
        ({"executor": "tcp://somewhere"}, "must be a dask.distributed.Client"),
        ({"truth": None}, "must be a dict"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ss.StateSpaceError, match=message):
        ss.study(**{"model": Mean(), "engine": Average(), "replicates": 9} | SETTING | change)


@pytest.mark.slow
def test_a_sampler_is_replayed_with_its_draws():
    study = ss.study(Mean(), ss.AdaptiveMH(1500, 400, 2), **SETTING, replicates=4)
    row = study.replay(2).summary().loc["mean"]
    pd.testing.assert_series_equal(
        row[["estimate", "upper"]],
        study.table.loc[2, ["mean", "mean_upper"]].astype(float),
        check_index=False,
        check_names=False,
    )
