import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import statespace as ss
from statespace.models import diffusion
from statespace.models.diffusion.sphere import ICOSAHEDRON, OCTAHEDRON, tessellation
from statespace.numerics import axes

TWO = axes.unit(np.array([[0.8, 0.3, -0.5], [0.1, 0.9, 0.4]]))


def test_the_rician_equals_scipy_and_is_stable():
    signal, value = np.array([0.0, 1.0, 9.0, 60.0]), np.array([2.0, 0.4, 11.0, 55.0])
    d, peer = diffusion.Rician(signal, 3.0), stats.rice(signal / 3, scale=3)
    assert_allclose([d.log_prob(value), d.mean, d.variance], [peer.logpdf(value), peer.mean(), peer.var()], rtol=1e-9)
    huge = diffusion.Rician(1e9, 2.0)
    assert_allclose([huge.log_prob(1e9 + 3), huge.variance], [stats.norm.logpdf(3, 0, 2), 4.0], rtol=1e-7)
    assert np.isfinite(jax.grad(lambda s: diffusion.Rician(s, 1.0).log_prob(value).sum())(0.0))
    assert stats.kstest(d.sample(jax.random.key(0), (4000,))[:, 1], stats.rice(1 / 3, scale=3).cdf).pvalue > 1e-3


def test_the_grids_have_the_thesis_sizes():
    assert [len(tessellation(OCTAHEDRON, 2)), len(tessellation(ICOSAHEDRON, 3))] == [33, 321]


def test_medoids_means_and_silhouettes_equal_brute_force():
    random = np.random.default_rng(0)
    points = axes.unit(TWO.repeat([7, 5], 0) + random.normal(0, 0.15, (12, 3))) * random.choice([-1, 1], (12, 1))
    weights, distances = random.uniform(0.5, 2, 12), np.arccos(np.abs(points @ points.T).clip(0, 1))
    assert_allclose(axes.angle(points[:, None], points), distances, atol=1e-7)
    chosen = np.asarray(jax.jit(axes.medoids, static_argnums=2)(distances, weights, 2))[1]
    best = min(itertools.combinations(range(12), 2), key=lambda pair: weights @ distances[list(pair)].min(0))
    assert sorted(chosen) == list(best)
    same = np.equal.outer(*[np.arange(12) < 7] * 2)
    own, other = ((distances * near).sum(1) / near.sum(1) for near in (same & ~np.eye(12, dtype=bool), ~same))
    assert axes.silhouette(distances, np.ones(12), same[[0, -1]]) == pytest.approx(np.mean(1 - own / other))
    exact = optimize.minimize(lambda v: weights[:7] @ np.arccos(np.abs(points[:7] @ axes.unit(v))) ** 2, TWO[0]).x
    assert axes.angle(axes.karcher_mean(points[:7], weights[:7], points[0]), axes.unit(exact)) < 1e-4


@pytest.mark.parametrize(("setting", "most"), [(1, 2.8), (2, 23), (3, 32)])
def test_the_thesis_settings(setting, most):
    scan = diffusion.simulate_voxels(setting, 500)
    found = diffusion.fit_voxels(*scan[:3])
    errors = diffusion.angular_errors(scan.directions, found.directions)
    assert np.isfinite(errors).mean() > 0.95
    assert np.nanmean(errors**2) < most
    assert found.noise_sd == pytest.approx(50, rel=0.06)


def test_the_fit_is_the_maximum_of_the_likelihood_whatever_the_units_and_with_uneven_b():
    scan = diffusion.simulate_scan(np.array([[0.65, 0.35]]), TWO[None])
    bvals = scan.bvals * np.random.default_rng(0).uniform(0.95, 1.05, 38)
    found = diffusion.fit_voxels(1e-4 * scan.signals, bvals / 1000, scan.bvecs.T, noise_sd=50e-4)
    s0, ratios = scan.signals[0, :5].mean(), bvals[5:] / bvals[5:].mean()

    def loss(x):
        tau, vectors = x[:2, None], x[2:].reshape(2, 3)
        signal = s0 * ((tau * np.exp(-((vectors @ scan.bvecs[5:].T) ** 2))) ** ratios).sum(0)
        return -stats.rice.logpdf(scan.signals[0, 5:], signal / 50, scale=50).sum()

    lengths = np.sqrt(found.anisotropies[0, :2, None] * bvals[5:].mean() / 1000)
    ours = np.r_[found.weights[0, :2], (found.directions[0, :2] * lengths).ravel()]
    assert loss(ours) < optimize.minimize(loss, ours, method="Nelder-Mead").fun + 0.01
    assert np.degrees(axes.angle(found.directions[0, :2], TWO)).max() < 12


def test_no_fiber_three_fibers_and_the_noise_from_residuals():
    shares = np.repeat([[0.0, 0, 0], [1, 0, 0], [0.34, 0.33, 0.33]], 80, 0)
    scan = diffusion.simulate_scan(shares, np.linalg.qr(np.vstack([TWO, [1, 1, 1]]))[0], snr=60, b0s=1)
    found = diffusion.fit_voxels(*scan[:3], min_fa=0.0)
    assert found.noise_sd == pytest.approx(scan.noise_sd, rel=0.08)
    assert ((found.count == (shares > 0).sum(1)).reshape(3, -1).mean(1) > 0.85).all()
    assert np.median(found.fa[80:160]) == pytest.approx(0.9, abs=0.02)


def test_zero_negative_and_missing_signals_give_no_nan():
    scan = diffusion.simulate_voxels(2, 20)
    scan.signals[0], scan.signals[1, 7:12], scan.signals[2, :5], scan.signals[3, 9] = 0, -30, 0, np.nan
    found = diffusion.fit_voxels(*scan[:3])
    assert all(np.isfinite(part).all() for part in found)
    assert found.count[0] == 0


@pytest.mark.slow
def test_cones_cover_the_truth():
    scan = diffusion.simulate_scan(np.tile([0.65, 0.35], (100, 1)), TWO)
    covered = []
    for signals in scan.signals:
        fit = ss.fit(
            diffusion.MultiTensor(2), diffusion.voxel_data(signals, scan.bvals, scan.bvecs, 50.0), ss.Laplace()
        )
        covered.append(np.degrees(axes.angle(axes.unit(fit.params["axes"]), TWO)) < diffusion.cones(fit, 0.9))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.07)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not mixed:statespace.core.errors.ConvergenceWarning")
@pytest.mark.parametrize("fibers", [0, 1, 2])
def test_reversible_jump_counts_the_fibers(fibers):
    scan = diffusion.simulate_scan(np.array([[0.0, 0.0], [1.0, 0.0], [0.6, 0.4]])[fibers], TWO)
    fit = ss.fit(diffusion.UnknownFibers(), diffusion.voxel_data(*scan[:3], 50.0))
    assert np.bincount(fit.draws["count"].ravel()).argmax() == fibers


def test_further_shells_lower_the_error_and_a_trace_volume_is_left_out():
    scan = diffusion.simulate_scan(np.full((200, 2), 0.5), TWO, shells=(500, 1000))
    signals, bvals, bvecs = (
        np.c_[scan.signals, np.full(200, 300.0)],
        np.r_[scan.bvals, 1000],
        np.r_[scan.bvecs, [[0] * 3]],
    )
    both, one = (diffusion.fit_voxels(signals, bvals, bvecs, shell=shell, max_fibers=2) for shell in (None, 1000))
    errors = [np.nanmean(diffusion.angular_errors(scan.directions, found.directions) ** 2) for found in (both, one)]
    assert errors[0] < 0.85 * errors[1]
