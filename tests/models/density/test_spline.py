import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from benchmarks.density_peers import algorithm_1
from statespace.models.density import DensityStream, PoissonSpline, bin_frames, simulate_growth, track_density
from statespace.models.density.filtering import filter_frames

PARAMS = {"trend_variance": 0.04, "bend_variance": 0.0004}


def growth(frames=60, change=None, **options):
    table = simulate_growth(frames, change, **options)
    return table["frame"].to_numpy(float), table["radius"].to_numpy(copy=True)


def test_the_filter_equals_algorithm_1_with_uneven_and_empty_frames():
    t, x = growth(140, 70)
    x[t == 5] = np.nan
    frames = bin_frames(t**1.2, x, normalize=True, range=(0, 2))
    model = PoissonSpline()
    mean, cov = algorithm_1(model, PARAMS, frames.counts, frames.t, tolerance=1e-10)
    states = ss.filter(model, frames.data, PARAMS)
    for ours in (filter_frames(model, PARAMS, frames.counts, frames.t), (states.mean, states.cov)):
        assert_allclose(ours[0], mean, atol=1e-6)
        assert_allclose(ours[1], cov, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("splines", [7, 20])
def test_the_state_is_two_sums_and_the_second_differences(splines):
    position, state = np.linspace(0, 1, 50), np.random.default_rng(0).normal(size=splines)
    log_rate = PoissonSpline(splines=splines).basis(position) @ state
    coefficients = np.linalg.lstsq(PoissonSpline(splines=splines, walk="plain").basis(position), log_rate)[0]
    paired = coefficients[: splines // 2 * 2]
    assert_allclose(np.r_[paired[1::2].sum(), paired[::2].sum(), -np.diff(coefficients, 2)], state)


def test_a_fixed_density_is_recovered_with_bands_quantiles_and_modes():
    rng = np.random.default_rng(1)
    t = np.repeat(np.arange(40), 500)
    x = 1000 + np.where(rng.random(len(t)) < 0.7, 3.0, 7.0) + rng.normal(size=len(t))
    curves = track_density(t, x, range=(999, 1011), params=PARAMS).densities
    truth = sum(w * np.exp(-((curves.x - at) ** 2) / 2) for w, at in ((0.7, 1003), (0.3, 1007))) / np.sqrt(2 * np.pi)
    assert_allclose(np.trapezoid(curves.density, curves.x), 1)
    assert np.abs(curves.density[-1] - truth).max() < 0.025
    assert ((curves.lower <= truth) & (truth <= curves.upper))[:, truth > 0.02].mean() > 0.9
    assert_allclose(curves.quantiles([0.1, 0.9])[-1], np.quantile(x, [0.1, 0.9]), atol=0.15)
    assert_allclose(curves.modes()[-1], [1003, 1007], atol=0.2)
    assert curves.mode[-1] == curves.modes()[-1][0]


def test_bands_equal_those_of_draws_of_the_state():
    curves = track_density(*growth(), normalize=True, params=PARAMS).densities
    states = np.random.default_rng(0).multivariate_normal(curves.mean[-1], curves.cov[-1], 4000)
    drawn = type(curves)(curves.model, curves.bins, states, None).density
    bulk = curves.density[-1] > 0.2
    ends = np.array([curves.lower[-1], curves.upper[-1]])
    assert_allclose(ends[:, bulk], np.quantile(drawn, [0.025, 0.975], axis=0)[:, bulk], rtol=0.08)


def test_sizes_may_be_areas_or_normalised_and_those_outside_are_counted():
    t, radius = [0, 0, 0, 1, 1, np.nan, 2], np.array([1.0, 2, 3, 10, 30, 1, np.nan])
    frames = bin_frames(t, np.pi * radius**2, bins=3, range=(0.1, 1.3), normalize=True, areas=True)
    assert frames.counts.sum(1).tolist() == [2, 1, 0]
    assert frames.counts[0, 2] == 1
    assert frames.outside.tolist() == [1, 1, 0]
    assert " ".join(frames.notes) == (
        "Left out 1 row with no time. Left out 1 row with no finite value. "
        "Left out 2 values outside the range 0.1 to 1.3."
    )


def test_one_wild_value_does_not_set_the_range():
    t, x = growth()
    x[7] = 1e6
    frames = bin_frames(t, x)
    assert frames.bins.high < 3
    assert frames.outside.sum() == 1


def test_units_and_origins_change_nothing_and_the_filter_uses_only_the_past():
    t, x = growth()
    whole = track_density(t, x, range=(0, 3), params=PARAMS)
    early = track_density(1e9 + 60 * t[t < 45], 1e-9 * x[t < 45], range=(0, 3e-9), params=PARAMS)
    assert_allclose(1e-9 * early.densities.density, whole.densities.density[:45], rtol=1e-6)
    assert_allclose(early.changes["statistic"], whole.changes["statistic"][:45], rtol=1e-6)


def test_the_smoother_anticipates_a_change_and_the_log_score_is_the_density():
    t, x = growth(60, 30)
    filtered, smoothed = (track_density(t, x, normalize=True, params=PARAMS, smooth=s) for s in (False, True))
    assert_allclose(smoothed.densities.density[-1], filtered.densities.density[-1])
    assert smoothed.log_score([30], [1.0]) > filtered.log_score([30], [1.0]) + 0.1
    grid = filtered.densities.x
    assert_allclose(
        filtered.log_score([3, 3, 3], [grid[9], grid[50], 99]),
        [*np.log(filtered.densities.density[3, [9, 50]]), -np.inf],
    )


def test_a_change_is_flagged_and_false_alarms_are_near_the_stated_rate():
    runs = [
        track_density(*growth(420, 400, seed=seed), normalize=True, params=PARAMS, false_alarm=0.01)
        for seed in range(20)
    ]
    flagged = np.array([run.changes["flagged"] for run in runs])
    assert flagged[:, 400:].any(1).mean() >= 0.9
    assert 0.004 < flagged[:, runs[0].startup : 400].mean() < 0.02


@pytest.mark.parametrize("counts", [(20, 1000), (1000, 20)])
def test_a_change_in_the_count_alone_is_no_change_of_shape(counts):
    t = np.repeat(np.arange(500), np.repeat(counts, [150, 350]))
    track = track_density(t, np.random.default_rng(0).gamma(9, size=len(t)), params=PARAMS)
    assert track.changes["flagged"][150:].sum() <= 3
    assert 2 < track.changes["statistic"][150:].mean() < 6


def test_extreme_frames_give_a_right_answer():
    same = track_density([0] * 30 + [1] * 30, [2.0] * 60, range=(0, 5), params=PARAMS)
    assert_allclose(same.densities.mode, 2, atol=5 / 21 / 2)
    single = track_density([5] * 300, np.random.default_rng(0).normal(size=300), params=PARAMS)
    assert abs(single.summary()["median"][0]) < 0.2
    assert np.isfinite(same.table).all(axis=None)
    assert not single.changes["flagged"].any()

    model, shares = PoissonSpline(), np.exp(-((np.arange(21) - 8) ** 2) / 8)
    counts = np.round(1e7 * np.array([shares, shares, shares[::-1], np.arange(21) == 3, np.zeros(21), shares]))
    mean, cov = filter_frames(model, PARAMS, counts, np.array([0, 1, 2, 3, 4, 1e9]))
    rates = np.exp(mean @ model.bin_basis().T) * counts.sum(1, keepdims=True) / 21
    assert_allclose(rates, counts, atol=1e7 * 0.02)
    assert np.linalg.eigvalsh(cov).min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": [2.0, 2, 2]}, "All the sizes are 2"),
        ({"values": [np.nan] * 3}, "nothing to track"),
        ({"values": [1.0, 2]}, "one time for each value"),
        ({"values": [1.0, -2, 3], "areas": True}, "An area cannot be negative"),
        ({"range": (3, 1)}, "from a lower to a higher"),
        ({"range": (10, 20)}, "they run from 1 to 3"),
        ({"walk": "drunk"}, "smooth or plain"),
        ({"splines": 3}, "at least 4"),
        ({"startup": 0}, "start-up frames"),
        ({"false_alarm": 5}, "false-alarm rate"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ss.InputError, match=message):
        track_density(**{"t": [0, 0, 1], "values": [1.0, 2, 3]} | options)


def test_after_its_start_up_a_stream_gives_the_batch_answers_and_keeps_no_frames():
    t, x = growth(70, 50)
    settings = {"range": (0, 2), "normalize": True, "startup": 30}
    batch, stream = track_density(t, x, **settings), DensityStream(**settings)
    assert batch.fit.diagnostics["converged"]
    answers = [stream.update(x[t == time], time) for time in range(70)]
    assert_allclose([a.densities.density[0] for a in answers[29:]], batch.densities.density[29:], rtol=1e-6)
    assert [a.flagged for a in answers[29:]] == batch.changes["flagged"][29:].tolist()
    assert 50 <= batch.change_times[-1] < 70
    assert stream._early == []


@pytest.mark.parametrize("saved_at", [10, 40])
def test_a_stream_that_was_saved_goes_on_as_it_would_have(tmp_path, saved_at):
    (t, x), stream = growth(70, 50), DensityStream((0, 2), normalize=True, startup=30)
    for time in range(saved_at):
        stream.update(x[t == time], time)
    stream.save(tmp_path / "stream.nc")
    resumed = ss.resume(tmp_path / "stream.nc", DensityStream)
    for time in range(saved_at, 60):
        ours, theirs = (own.update(x[t == time], time) for own in (resumed, stream))
        assert_allclose(ours.densities.density, theirs.densities.density, rtol=1e-9)
        assert ours.flagged == theirs.flagged


SMALL = PoissonSpline(bins=6, splines=4)


def small_data():
    design = ss.Data(t=np.r_[0, 1, 1, 2, 4, 5, 6, 6.5], total=np.full(8, 150.0))
    rng = np.random.default_rng(0)
    return design.replace(
        y=np.array([rng.multinomial(150, rng.dirichlet(40.0 * np.arange(2, 8))) for _ in range(8)], float)
    )


@pytest.mark.slow
def test_the_particle_filter_agrees_with_the_laplace_filter():
    data = small_data()
    exact = ss.smooth(SMALL, data, PARAMS, ss.ParticleFilter(1500, "guided"))
    ours = ss.smooth(SMALL, data, PARAMS)
    assert np.abs((ours.mean - exact.mean) / ours.sd).max() < 1
    assert abs(ours.log_likelihood - exact.log_likelihood) < 1.5


@pytest.mark.slow
def test_algorithm_2_gives_the_posterior_of_the_filters_likelihood():
    data = small_data()
    fits = [ss.fit(SMALL, data, engine) for engine in (SMALL.gibbs(warmup=4000, thin=40), ss.AdaptiveMH(chains=2))]
    for name in PARAMS:
        gibbs, walk = (np.log(fit.draws[name]) for fit in fits)
        error = walk.std() * np.sqrt(sum(1 / fit.diagnostics["ess"][name] for fit in fits))
        assert abs(gibbs.mean() - walk.mean()) < 4.5 * error
