import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statespace as ss
from statespace.models.density import ModeStream, TimeKDE, simulate_path, track_modes
from statespace.models.density.kernel import Past
from statespace.models.density.windows import cross_validation


def ellipse(points=1500):
    table = simulate_path("ellipse", points, start=-0.25)
    return table["time"].to_numpy(), table[["x", "y"]].to_numpy(copy=True), table[["mode_x", "mode_y"]].to_numpy()


def squared_distances(t, y, truth, **settings):
    return ((track_modes(t, y, **settings).mode - truth) ** 2).sum(1)[449:]


def dense_estimate(t, y, window):
    """Equations (1) and (10), with the roughness counted as one more point."""
    u = (t[-1] - t) / window
    points, weights = y[u <= 1], (4 - 6 * u)[u <= 1]
    roughness = 1.78 * np.exp(2 * np.log(np.abs(np.diff(y, axis=0))).mean(0))
    cov = np.cov(points.T, bias=True) + np.diag(roughness) / len(points)
    return points, weights / weights.sum(), cov * len(points) ** (-2 / (4 + y.shape[1]))


def test_the_papers_estimate_and_its_mode_equal_the_dense_computation():
    t, y, _ = ellipse(200)
    points, weights, bandwidth = dense_estimate(t, y, 0.2)
    track = track_modes(t, y, window=0.2, drift=False)
    grid = track.mode[-1] + np.stack(np.meshgrid(*[np.linspace(-2, 2, 81)] * 2), -1).reshape(-1, 2)
    density = stats.multivariate_normal(cov=bandwidth).pdf(grid[:, None] - points) @ weights
    assert_allclose(track.stream.density(grid), density, atol=1e-7)
    assert_allclose(grid[density.argmax()], track.mode[-1])
    by_grid = track_modes(t, y, window=0.2, drift=False, search="grid")
    assert np.quantile(np.abs(by_grid.mode - track.mode), 0.9) < 0.005


def test_cross_validation_equals_the_dense_criterion():
    t, y, _ = ellipse(200)
    points, weights, bandwidth = dense_estimate(t, y, 0.2)
    near, wide = (stats.multivariate_normal(cov=k * bandwidth).pdf(points[:, None] - points) for k in (1, 2))
    left_out = (near @ weights - near.diagonal() * weights) / (1 - weights)
    past = Past(y.T, t[-1] - t)
    ours = cross_validation(TimeKDE(drift=False).estimate(past, past.roughness(), 0.2, 1.0))
    assert_allclose(ours, 2 * left_out.mean() - weights @ wide @ weights, rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({}, 0.035),
        pytest.param({"drift": False}, 0.085, marks=pytest.mark.slow),
        pytest.param({"drift": False, "window": "cross-validation"}, 0.14, marks=pytest.mark.slow),
    ],
)
def test_the_ellipse_is_followed(settings, most):
    distances = squared_distances(*ellipse(), **settings)
    assert distances.mean() < most
    assert distances.max() < 2


def test_it_stays_on_the_mode_of_a_skewed_density_with_a_second_cluster_and_outliers():
    t, _, truth = ellipse()
    rng = np.random.default_rng(0)
    y = truth + 0.25 * (rng.gamma(3, size=truth.shape) - 2)
    y[rng.random(len(y)) < 0.2] += [3.0, 2.0]
    y[rng.random(len(y)) < 0.005] += 1e5
    distances = squared_distances(t, y, truth)
    assert distances.mean() < 0.125  # the main cluster's mean is this far from its mode
    assert distances.max() < 1.5


def test_it_uses_only_the_past_whatever_the_units():
    t, y, _ = ellipse(300)
    whole = track_modes(t, y)
    early = track_modes(1.7e9 + 1e4 * t[:150], y[:150] * [1e-6, 1e3] + [0, 5e6])
    assert_allclose((early.mode - [0, 5e6]) / [1e-6, 1e3], whole.mode[:150], atol=1e-3)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_frames_in_any_dimension_give_the_velocity(dimensions):
    t, velocity = np.repeat(np.arange(12.0) ** 1.1, 150), np.array([0.5, -1.0, 2.0])[:dimensions]
    y = t[:, None] * velocity + np.random.default_rng(0).normal(size=(len(t), dimensions))
    track = track_modes(t[::-1], y[::-1], window=6.0)
    assert_allclose(track.mode[-1], t[-1] * velocity, atol=0.5)
    assert_allclose(track.velocity[-1], velocity, atol=0.15)


@pytest.mark.parametrize("drift", [True, False])
def test_degenerate_points_give_a_right_answer(drift):
    t = np.arange(60.0)
    assert_allclose(track_modes(t, np.full((60, 2), 7.0), drift=drift).mode, 7.0)
    assert_allclose(track_modes([3], [[1.0, 2.0]], drift=drift).mode, [[1.0, 2.0]])
    line = np.random.default_rng(0).normal(size=(60, 1)) * [1, 2]
    for times in (t, 0 * t, np.r_[t[:-1], 1e9]):
        mode = track_modes(times, line, drift=drift).mode
        assert_allclose(mode[:, 1], 2 * mode[:, 0], atol=1e-6)
        assert np.abs(mode[:, 0]).max() < 3


def test_a_stream_is_saved_and_resumed_in_constant_memory(tmp_path):
    t, y, _ = ellipse(120)
    stream = ss.online(TimeKDE())
    for number, (point, time) in enumerate(zip(y, t, strict=True)):
        last = stream.update(point, time)
        if number in (10, 100):
            stream.save(tmp_path / f"{number}.nc")
            stream = ss.resume(tmp_path / f"{number}.nc", TimeKDE())
    assert_allclose(last.mode, track_modes(t, y).mode[-1])
    assert abs((tmp_path / "10.nc").stat().st_size - (tmp_path / "100.nc").stat().st_size) < 100
    for frame, time, message in [([1, 2], 0, "backward"), ([1, 2, 3], 2, "2 coordinates"), ([1, np.nan], 2, "missing")]:
        with pytest.raises(ss.InputError, match=message):
            stream.update(frame, time)
    with pytest.raises(ss.InputError, match="pass the same"):
        ss.resume(tmp_path / "10.nc", TimeKDE(drift=False))


@pytest.mark.parametrize("settings", [{"window": "auto"}, {"window": -1}, {"bandwidth": 0}, {"search": "luck"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ss.InputError, match=next(iter(settings))):
        ModeStream(**settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_a_study_recovers_the_window_and_the_bandwidth():
    truth = {"window": 30.0, "bandwidth": 0.7}
    study = ss.study(
        TimeKDE(capacity=64, dimensions=1), truth=truth, design=ss.Data(t=np.arange(300)), replicates=12, batch_size=1
    )
    assert_allclose(study.table[list(truth)].median(), list(truth.values()), rtol=0.2)
