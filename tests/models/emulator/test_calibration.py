import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from statespace.models.emulator import (
    GaussianProcess,
    KennedyOHagan,
    SplineANOVA,
    calibrate,
    emulate,
    simulate_calibration,
)
from statespace.models.emulator.least_squares import least_squares
from statespace.models.emulator.problems import wave
from statespace.models.emulator.responses import Emulated, Known

FIELD, RUNS = simulate_calibration()


def test_least_squares_finds_each_replicates_global_minimum():
    x, rates = np.linspace(0, 1, 40)[:, None], np.array([23.0, 4.0, 37.5, 11.0])
    response = Known(lambda x, rate, size: size * np.sin(rate * x), ["x"], ["rate", "size"])
    sizes = np.array([1.0, 0.6, 1.5, 3.0])
    targets = sizes[:, None] * np.sin(rates[:, None] * x.T)
    found = least_squares(response, x, targets, np.ones_like(targets), np.array([[1, 40], [0.5, 2]]))
    assert_allclose(found[:3], np.c_[rates, sizes][:3], rtol=1e-4)
    assert found[3, 1] == 2


@pytest.mark.parametrize("additive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_separated_kernel_gives_the_surfaces_own_mean(additive):
    params = {"mean": 3.0, "signal_sd": 9.0, "length_scales": [0.3, 0.2, 0.4], "noise_sd": 1.0}
    params |= {"main_sd": [1.0, 2.0, 3.0], "main_length": 0.25} if additive else {}
    surface = GaussianProcess(additive=additive).condition(params, ss.Data(RUNS["y"], x=RUNS.drop(columns="y")))
    response, x = Emulated.bootstrapped(surface, 2, 1.0, np.random.default_rng(0)), np.array([[0.1], [0.7]])
    thetas = np.array([[0.1, 0.4], [0.2, 0.1], [0.03, 0.3]])
    expected = [response.for_all(x, theta)[index] for index, theta in enumerate(thetas)]
    assert_allclose(response.each(x, thetas, np.arange(3)), expected)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (GaussianProcess(), {"mean": 3.0, "signal_sd": 1.0, "length_scales": [0.3, 0.2, 0.4]}),
        (SplineANOVA(order=1), {"term_sd": [0.5, 0.1, 1.0]}),
    ],
)
def test_the_emulators_replicates_vary_as_its_posterior_does(model, params):
    surface = model.condition(params | {"noise_sd": 3.0}, ss.Data(RUNS["y"], x=RUNS.drop(columns="y")))
    points = RUNS.drop(columns="y").to_numpy()[:6]
    means = Emulated.bootstrapped(surface, 4000, 1.0, np.random.default_rng(0)).surface.mean(points)
    assert_allclose(means[:, 1:].var(1), surface.variance(points), rtol=0.15)


@pytest.mark.slow
def test_a_linear_simulator_gets_the_estimate_and_the_error_of_regression():
    random = np.random.default_rng(0)
    x = np.linspace(1, 3, 60)
    field = {"x": x, "y": 2.5 * x + random.normal(0, 0.4, 60)}
    found = calibrate(field, lambda x, slope: slope * x, "y", bounds={"slope": (0, 9)}, replicates=2000)
    row = found.summary().loc["slope"]
    assert row["estimate"] == pytest.approx(x @ field["y"] / (x @ x))
    assert row["sd"] == pytest.approx(found.noise_sd / np.sqrt(x @ x), rel=0.07)
    new = found.predict({"x": [2.0]}, noise=True)
    assert new["sd"][0] == pytest.approx(0.4, rel=0.3)
    with pytest.warns(ss.ConvergenceWarning, match="slope sits on its bound"):
        assert calibrate(field, lambda x, slope: slope * x, "y", bounds={"slope": (0, 2)}).on_bound == ["slope"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"undersmooth": 0.9, "resample_design": True},
        {"emulator": "spline", "replicates": 50},
        {"emulator": "acosso", "replicates": 50},
        {"runs": wave, "bounds": {"theta1": (0, 0.25), "theta2": (0, 0.5)}},
    ],
)
def test_the_thesis_example(options):
    found = calibrate(**{"field": FIELD, "runs": RUNS, "output": "y"} | options)
    table, x = found.summary(), np.linspace(0.05, 0.95, 19)
    assert (np.abs(table["estimate"] - [0.2, 0.3]) < 4 * table["sd"]).all()
    assert (table["sd"] < 0.02).all()
    assert np.mean((found.discrepancy({"x": x})["estimate"] - np.cos(2 * np.pi * x - np.pi)) ** 2) < 0.25


@pytest.mark.slow
def test_the_discrepancys_intervals_cover_on_average():
    x, bounds = np.linspace(0.02, 0.98, 25), {"theta1": (0, 0.25), "theta2": (0, 0.5)}
    fits = (
        calibrate(simulate_calibration(seed=seed)[0], wave, "y", bounds=bounds, replicates=100) for seed in range(40)
    )
    bands, truth = (found.discrepancy({"x": x}) for found in fits), np.cos(2 * np.pi * x - np.pi)
    shares = pd.Series([((band["lower"] < truth) & (truth < band["upper"])).mean() for band in bands])
    assert shares.mean() > 0.95 - 3 * shares.sem(), shares.describe()
    print(f"They cover {shares.mean():.1%}")


def held_out_errors(field, folds, output, **options):
    errors = []
    for fold in np.unique(folds):
        found, test = calibrate(field[folds != fold], output=output, replicates=0, **options), field[folds == fold]
        errors.append([part(test)["estimate"] - test[output].to_numpy() for part in (found.simulator, found.predict)])
    return np.sqrt((np.hstack(errors) ** 2).mean(1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of")
def test_the_discrepancy_helps_at_held_out_settings_of_real_files(shared_data):
    names = ("spotweldfield", "spotweldmodel", "wiffle_ball")
    welds, runs, drops = (ss.io.read_table(shared_data / "calibration" / f"{name}.csv").to_frame() for name in names)
    weld = held_out_errors(welds, welds.groupby(["load", "current", "thickness"]).ngroup(), "diameter", runs=runs)
    fall = {"runs": lambda height, g: np.sqrt(2 * height / g), "bounds": {"g": (1, 20)}}
    ball = held_out_errors(drops, drops.groupby("height").ngroup(), "time", **fall)
    print(f"Without the discrepancy and with it: welds {weld}, ball {ball}")
    assert weld[1] < weld[0]
    assert ball[1] < ball[0]


@pytest.mark.slow
def test_the_bayesian_form_agrees_through_a_function_and_through_its_emulator():
    random = np.random.default_rng(0)
    x, design = np.linspace(0, 1, 20), random.random((50, 2)) * [1, 4]
    data = ss.Data(np.sin(2.5 * x) * 3 + random.normal(0, 0.1, 20), x=x)
    simulators = lambda x, theta: 3 * jnp.sin(theta[0] * x[:, 0]), emulate(design, 3 * np.sin(design.prod(1)))
    fits = [ss.fit(KennedyOHagan(simulator, [(1, 4)]), data, ss.AdaptiveMH(5000, 2000)) for simulator in simulators]
    rows = [fit.summary().loc["theta[0]"] for fit in fits]
    assert abs(rows[0]["estimate"] - 2.5) < 4 * rows[0]["sd"] < 0.6
    assert abs(rows[0]["estimate"] - rows[1]["estimate"]) < 5 * np.hypot(rows[0]["mcse"], rows[1]["mcse"]) + 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"output": "z"}, "no column 'z'"),
        ({"runs": RUNS[["x", "y"]]}, "There is no parameter"),
        ({"runs": RUNS.assign(theta1=1.0), "parameters": ["theta1"]}, "same in every run"),
        ({"runs": wave, "parameters": ["theta1"]}, "needs its bounds"),
        ({"field": FIELD[:3]}, "3 measurements, too few"),
        ({"field": pd.concat([FIELD, pd.DataFrame({"y": [1.0]}, [77])])}, "'x' is missing or infinite in row 77"),
        ({"undersmooth": 0}, "above 0"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ss.InputError, match=message):
        calibrate(**{"field": FIELD, "runs": RUNS, "output": "y"} | change)


def sloped(x, a):
    return np.exp(a * x) + a


def few_runs(count=14, **fixed):
    runs = pd.DataFrame(np.random.default_rng(0).random((count, 2)), columns=["x", "a"])
    return runs.assign(y=sloped(**runs), **fixed)


@pytest.mark.parametrize(
    "kind", ["gp", *(pytest.param(x, marks=pytest.mark.slow) for x in ("additive", "spline", "cosso"))]
)
def test_an_input_that_the_runs_never_vary_has_no_effect(kind):
    runs = few_runs(width=575.0)
    surface = emulate(runs[["x", "a", "width"]], runs["y"], kind)
    assert np.ptp(surface.mean([[0.5, 0.5, 575.0], [0.5, 0.5, 576.0], [0.5, 0.5, 1150.0]])) == 0


def test_as_many_measurements_as_parameters_are_enough_if_the_noise_is_known():
    field, options = {"x": [0.2, 0.9], "y": [1.4, 2.8]}, {"bounds": {"a": (-5, 5), "b": (-5, 5)}}
    with pytest.raises(ss.InputError, match="--noise-sd"):
        calibrate(field, lambda x, a, b: a + b * x, "y", **options)
    table = calibrate(field, lambda x, a, b: a + b * x, "y", noise_sd=0.1, **options).summary()
    assert_allclose(table["estimate"], [1, 2], atol=1e-3)
    assert table["sd"]["b"] == pytest.approx(0.1 * np.sqrt(2) / 0.7, rel=0.25)


@pytest.mark.slow
def test_few_runs_widen_the_interval():
    x = np.linspace(0.05, 0.95, 20)
    field = {"x": x, "y": sloped(x, 0.5) + np.random.default_rng(1).normal(0, 1e-4, 20)}
    few, known = (
        calibrate(field, runs, "y", bounds={"a": (0.1, 0.9)}).summary().loc["a"] for runs in (few_runs(9), sloped)
    )
    assert few["lower"] < 0.5 < few["upper"]
    assert few["sd"] > 10 * known["sd"]


@pytest.mark.slow
def test_an_error_between_too_many_runs_is_reported_where_it_matters(monkeypatch):
    monkeypatch.setattr("statespace.models.emulator.code_uncertainty.MOST_RUNS", 4)
    x, noise = np.linspace(0.05, 0.95, 20), np.random.default_rng(1).normal(size=20)
    options = {"runs": few_runs(9), "output": "y", "bounds": {"a": (0.1, 0.9)}}
    with pytest.warns(ss.ConvergenceWarning, match="may be too narrow"):
        calibrate({"x": x, "y": sloped(x, 0.5) + 1e-4 * noise}, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        calibrate({"x": x, "y": sloped(x, 0.5) + noise}, **options)
    assert not [x for x in caught if "too narrow" in str(x.message)]


@pytest.mark.slow
def test_the_bayesian_form_calibrates_to_one_measurement():
    found = calibrate({"x": [0.5], "y": [sloped(0.5, 0.5)]}, few_runs(), "y", noise_sd=0.01, bayesian=True)
    assert found.summary()["lower"]["a"] < 0.5 < found.summary()["upper"]["a"]
    assert found.predict()["estimate"][0] == pytest.approx(sloped(0.5, 0.5), abs=0.02)
