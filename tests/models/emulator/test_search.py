import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statespace as ss
from statespace.models.emulator import CredibleSet, GaussianProcess, Search, branin, minimize
from statespace.models.emulator.improvement import log_improvement
from statespace.models.emulator.minimizers import zoom_in
from statespace.models.emulator.problems import BRANIN_MINIMIZERS, BRANIN_MINIMUM


def test_the_criterion_is_the_papers_and_stays_finite():
    z = np.linspace(-6, 3, 40)
    plain = 2 * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) * (1 - 0.7 / np.hypot(2, 0.7))
    assert_allclose(log_improvement(2 * z, np.full(40, 4.0), 0.7), np.log(plain), rtol=1e-9)
    hopeless = log_improvement(-np.geomspace(10, 1e9, 30), np.ones(30), 0.7)
    assert np.isfinite(hopeless).all()
    assert (np.diff(hopeless) < 0).all()


def test_a_credible_set_has_its_level_its_area_and_its_parts():
    random, bounds = np.random.default_rng(0), np.array([[0, 10.0], [5, 6], [-1, 1]])
    draws, fresh = (
        np.where(random.random((n, 1)) < 0.7, [2, 5, -0.5], [8, 5, 0.4]) + random.normal(size=(n, 3)) * [0.2, 1, 0.04]
        for n in (600, 5000)
    )
    region = CredibleSet(0.9, draws, np.array([0, 2]), bounds)
    assert 0.88 < region.contains(fresh).mean() < 0.96
    assert_allclose(region.parts["probability"], [0.67, 0.26], atol=0.07)
    assert region.volume == pytest.approx(2 * np.pi * 0.02**2 * 4.43, rel=0.3)
    assert [2, 99, -0.5] in region
    assert [5, 5.5, 0] not in region


@pytest.mark.slow
def test_zooming_in_draws_the_minimiser_that_a_dense_grid_does():
    x = np.linspace(0, 1, 15)
    params = {"mean": 0.0, "signal_sd": 1.0, "length_scales": [0.15], "noise_sd": 0.3}
    surface = GaussianProcess().condition(params, ss.Data(np.cos(11 * x) + 0.2 * x, x=x))
    grid = np.linspace(0, 1, 1000)
    dense = grid[surface.sample(grid, 4000).argmin(1)]
    zoomed = zoom_in(surface, np.array([0.3]), np.ones(1, bool), lambda x: 0 * x[:, 0], np.random.default_rng(1))
    assert stats.ks_2samp(dense, zoomed[:, 0]).pvalue > 1e-3


def test_a_search_keeps_what_it_was_told_and_what_it_asked(tmp_path):
    path, bounds = tmp_path / "search.nc", [(0, 10), (-1, 1)]
    search = Search(bounds, initial=8, seed=4, path=path)
    first = search.ask()
    assert sorted((first[:, 0] * 0.8).astype(int)) == list(range(8))
    search.tell(first[:3], [1.0, np.nan, 2.0])
    again = Search.load(path)
    assert_array_equal(again.ask(), first[3:])
    assert_array_equal(again.values, [1.0, np.nan, 2.0])
    with pytest.raises(ss.InputError, match="Only 2 of 3 runs gave a value"):
        again.result()
    with pytest.raises(ss.InputError, match="other bounds"):
        Search([(0, 9), (-1, 1)], path=path)
    with pytest.raises(ss.InputError, match="input 1 must be finite and rising"):
        Search([(0, 9), (1, 1)])


@pytest.mark.slow
def test_noisy_branin_in_thirteen_inputs(compilations):
    random, compiled_by = np.random.default_rng(0), []

    def f(x):
        compiled_by.append(len(compilations))
        return branin(x) + random.normal(0, 3)

    found = minimize(f, [(0, 1)] * 13)
    assert (found.active, len(found.values)) == ([0, 1], 150)
    assert found.value == pytest.approx(BRANIN_MINIMUM, abs=4 * found.sd)
    assert np.linalg.norm(BRANIN_MINIMIZERS - found.x[:2], axis=1).min() < 0.12
    assert found.credible_set(0.99).contains(BRANIN_MINIMIZERS).any()
    assert compiled_by[100] == compiled_by[-1]
    assert stats.kstest(found.runs[100:, 2:].ravel(), "uniform").statistic < 0.1


@pytest.mark.slow
def test_failures_are_avoided_and_a_crash_loses_nothing(tmp_path):
    def f(x):
        return np.nan if x[0] > 130 else ((x[0] - 120) / 50) ** 2 + (x[1] + 0.3) ** 2

    calls = []

    def crashing(x):
        calls.append(x)
        if len(calls) == 34:
            raise KeyboardInterrupt
        return f(x)

    settings = {"bounds": [(100, 150), (-1, 1)], "initial": 30, "batches": 3, "batch_size": 5}
    whole = minimize(f, **settings)
    assert np.isnan(whole.values[:30]).sum() == 12
    assert np.isnan(whole.values[30:]).sum() <= 2
    assert_allclose(whole.x, [120, -0.3], rtol=0.02)
    with pytest.raises(KeyboardInterrupt):
        minimize(crashing, **settings, path=tmp_path / "search.nc")
    assert_allclose(minimize(crashing, **settings, path=tmp_path / "search.nc").runs, whole.runs)
    assert len(calls) == 46
