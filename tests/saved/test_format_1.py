"""Files that format 1 wrote must open, whole, in every later release. Never write those in ``format_1`` again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from statespace.models.emulator import Search
from statespace.models.trajectory import OrnsteinUhlenbeck
from tests.zoo import Counts

SAVED = Path(__file__).parent / "format_1"
MODEL, PARAMS = OrnsteinUhlenbeck(), {"mean": 3.0, "friction": 0.4, "diffusion_sd": 1.2, "noise_sd": 0.5}
Y = np.array([2.1, 3.4, np.nan, 4.0, 2.8])


def first_value(data):
    return {"mean": data.y[0]}


def study(checkpoint, replicates):
    options = {"truth": PARAMS, "design": ss.Data(t=np.arange(5)), "batch_size": 4}
    return ss.study(MODEL, first_value, **options, replicates=replicates, checkpoint=checkpoint)


def chains(checkpoint, draws):
    with pytest.warns(ss.ConvergenceWarning):
        return ss.fit(MODEL, ss.Data(Y), ss.AdaptiveMH(draws, warmup=20, chains=1), checkpoint=checkpoint)


def test_a_fit():
    fit = ss.load(SAVED / "fit.nc")
    assert (fit.model, fit.engine, fit.settings["warmup"], list(fit.params)) == (
        MODEL.model_name,
        "AdaptiveMH",
        20,
        list(PARAMS),
    )
    assert fit.draws["friction"].shape == (1, 30)
    assert_allclose(fit.summary()["estimate"], [draws.mean() for draws in fit.draws.values()])


def test_a_stream_goes_on():
    now = ss.resume(SAVED / "stream.nc", MODEL).update(Y[4], t=4.0)
    assert_allclose(now.mean, ss.filter(MODEL, ss.Data(Y), PARAMS).mean[4])


def test_a_search():
    search = Search.load(SAVED / "search.nc")
    assert_allclose(search.values, [1.5, np.nan])
    assert (search.initial, search.ask().shape) == (5, (3, 2))


def test_a_study_opens_and_is_extended(tmp_path):
    saved = ss.Study.load(SAVED / "study")
    assert (len(saved.table), saved.truth["mean"]) == (8, 3.0)
    longer = study(shutil.copytree(SAVED / "study", tmp_path / "study"), 12)
    assert_allclose(longer.table["mean"][:8], saved.table["mean"], rtol=0)
    assert_allclose(longer.table["mean"], study(None, 12).table["mean"])


@pytest.mark.slow
def test_chains_go_on(tmp_path):
    longer = chains(shutil.copytree(SAVED / "chains", tmp_path / "chains"), 40)
    assert_allclose(longer.draws["mean"][:, :30], ss.load(SAVED / "fit.nc").draws["mean"], rtol=0)


# These were begun when `LaplaceFilter` was the default for counts, and must go on through it.
COUNTS = np.array([3.0, 0, 1, 7, 2])


def test_a_learning_stream_keeps_its_filter(tmp_path):
    ss.resume(SAVED / "counts_stream.nc", Counts()).save(tmp_path / "again.nc")
    stream = ss.resume(tmp_path / "again.nc", Counts())
    stream.update(COUNTS[4])
    assert stream.log_likelihood == pytest.approx(-11.911987716412561, abs=1e-6)


@pytest.mark.slow
def test_chains_and_studies_keep_their_filter(tmp_path):
    folder, engine = shutil.copytree(SAVED, tmp_path / "saved"), ss.AdaptiveMH(40, warmup=20, chains=1)
    with pytest.warns(ss.ConvergenceWarning):
        fit = ss.fit(Counts(), ss.Data(COUNTS), engine, checkpoint=folder / "counts_chains")
    assert fit.diagnostics["filter"] == "LaplaceFilter"

    options = {"truth": {"sd": 0.5}, "design": ss.Data(t=np.arange(30)), "replicates": 8, "batch_size": 4}
    longer = ss.study(Counts(), ss.MaximumLikelihood(), **options, checkpoint=folder / "counts_study")
    named = ss.study(Counts(), ss.MaximumLikelihood(filter=ss.LaplaceFilter()), **options)
    assert_allclose(longer.table["sd"], named.table["sd"], atol=1e-3)
