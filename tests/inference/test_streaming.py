import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from tests.zoo import LEVEL, LINEAR, Counts, LocalLevel, linear_case


@pytest.mark.parametrize("engine", [None, ss.ParticleFilter(50, "auxiliary")], ids=["Kalman", "particles"])
def test_a_stream_equals_the_batch_filter_across_a_save(engine, tmp_path, compilations):
    model, data, _ = linear_case()
    batch, stream = ss.filter(model, data, LINEAR, engine, seed=4), ss.online(model, LINEAR, engine, seed=4)
    rows = list(zip(*map(np.asarray, (data.y, data.t, data.inputs["u"], batch.mean, batch.cov)), strict=True))
    for index, (y, t, u, mean, cov) in enumerate(rows):
        if index == 8:
            stream.save(tmp_path / "stream.nc")
            stream = ss.resume(tmp_path / "stream.nc", model)
        if index == 10:
            compilations.clear()
        now = stream.update(y, t, u=u)
        assert_allclose(now.mean, mean, rtol=1e-10)
        assert_allclose(now.cov, cov, rtol=1e-10)
    assert not compilations
    assert_allclose(stream.mean, batch.mean[-1], rtol=1e-10)
    assert stream.log_likelihood == pytest.approx(float(batch.log_likelihood), rel=1e-12)


def test_a_refused_row_changes_nothing():
    stream = ss.online(LocalLevel(), LEVEL)
    stream.update(np.nan)
    stream.update(900)
    for row, sentence in [
        ((1.0, 0.5), "backward"),
        (([1.0, 2.0],), "shape"),
        ((np.inf,), "infinite"),
        ((1, np.nan), "time"),
    ]:
        with pytest.raises(ss.InputError, match=sentence):
            stream.update(*row)
    stream.update(950)
    assert stream.log_likelihood == pytest.approx(
        float(ss.log_likelihood(LocalLevel(), ss.Data([np.nan, 900, 950]), LEVEL))
    )


def test_resuming_the_wrong_thing_is_refused(tmp_path):
    stream, path = ss.online(LocalLevel(), LEVEL), tmp_path / "stream.nc"
    with pytest.raises(ss.InputError, match="no state yet"):
        stream.save(path)
    stream.update(900)
    stream.save(path)
    with pytest.raises(ss.InputError, match="LocalLevel, not Counts"):
        ss.resume(path, Counts())
    with pytest.raises(ss.InputError, match="engine Kalman"):
        ss.resume(path, LocalLevel(), ss.UKF())
    with pytest.raises(ss.InputError, match=r"open it with ss\.resume"):
        ss.load(path)


def test_a_models_own_filter_is_resumed_without_being_named(tmp_path):
    class OwnFilter(ss.Kalman):
        pass

    class Opinionated(LocalLevel):
        def default_filter(self):
            return OwnFilter()

    stream = ss.online(Opinionated(), LEVEL)
    stream.update(900)
    stream.save(tmp_path / "stream.nc")
    assert isinstance(ss.resume(tmp_path / "stream.nc", Opinionated()).engine, OwnFilter)
