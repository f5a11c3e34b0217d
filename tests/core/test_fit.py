import dataclasses

import h5netcdf
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import statespace as ss
from statespace.extend import files


class Awkward(ss.Model):
    """Names that netCDF, ArviZ or Matplotlib would trip on, and not in alphabetical order."""

    def prior(self):
        return {"scope/σ $": dist.LogNormal(), "draw": dist.Normal(jnp.zeros((2, 2))), "chain": 2.0}

    def observation(self, p, data):
        return dist.Normal(p["draw"].sum(), p["scope/σ $"])


@pytest.fixture(scope="module", params=[ss.SelfTuningMH(), ss.MAP()], ids=lambda engine: engine.name)
def fit(request):
    return ss.fit(Awkward(), ss.Data([0.5, 1.5, -2.0]), request.param)


def test_summary_has_a_row_for_each_scalar(fit):
    table = fit.summary()
    assert list(table.index) == ["scope/σ $", "draw[0, 0]", "draw[0, 1]", "draw[1, 0]", "draw[1, 1]", "chain"]
    assert table.loc["draw[1, 0]", "estimate"] == fit.params["draw"][1, 0]
    assert table.loc["chain", ["estimate", "sd", "lower", "upper"]].tolist() == [2, 0, 2, 2]
    assert ({"r_hat", "ess", "ess_per_second", "mcse"} <= set(table)) == bool(fit.draws)
    assert "converged" in repr(fit)


def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "new" / "fit.nc")
    loaded = ss.load(tmp_path / "new" / "fit.nc")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(fit))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


def test_files_that_cannot_be_loaded_are_refused(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(ss.InputError, match="no file"):
        ss.load(path)
    files.write(path, "survey", {}, {})
    with pytest.raises(ss.InputError, match="a saved survey, not a fit"):
        ss.load(path)
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["statespace_format"] = 99
    with pytest.raises(ss.InputError, match="format 99"):
        ss.load(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ss.InputError, match="damaged"):
        ss.load(path)


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def fill_disk(self, path, **options):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", fill_disk)
    with pytest.raises(ss.InputError, match="No space left"):
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert ss.load(tmp_path / "fit.nc").engine == fit.engine


def test_the_plot_shows_each_estimated_scalar(fit):
    figure = fit.plot()
    figure.canvas.draw()
    assert len(figure.axes) == (10 if fit.draws else 5)
    plt.close(figure)
    with pytest.raises(ss.InputError, match="no parameter 'x'"):
        fit.plot(["x"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws(fit):
    import arviz

    if not fit.draws:
        with pytest.raises(ss.InputError, match="no draws"):
            fit.to_arviz()
        return
    ess = arviz.ess(fit.to_arviz(), var_names=["draw_"])["draw_"]
    np.testing.assert_allclose(ess, fit.diagnostics["ess"]["draw"], rtol=0.05)
