import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicHermiteSpline, make_smoothing_spline

import statespace as ss
from statespace.models.trajectory import VSpline, fit_vspline, simulate_signal

RNG = np.random.default_rng(0)
T = 100 + np.cumsum(RNG.uniform(0.3, 2, 30))
Y, V = 5e3 + 4 * np.sin(T / 4) + RNG.normal(0, 0.5, 30), np.cos(T / 4) + RNG.normal(0, 0.3, 30)
GIVEN = {"smoothing": 0.02, "velocity_weight": 2.5}


def dense(penalties, gamma, w=None, u=None, t=T):
    """Equations (2.21) and (3.60): the positions and velocities in turn, and the matrix that is inverted."""
    n, omega = len(T), np.zeros((2 * len(t), 2 * len(t)))
    for i, (h, penalty) in enumerate(zip(np.diff(t), np.broadcast_to(penalties, len(t) - 1), strict=True)):
        block = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * np.outer(
            *[[1, h, 1, h]] * 2
        )
        omega[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += penalty * block / h**3
    rows = 2 * np.searchsorted(t, T)
    b, c = np.eye(2 * len(t))[rows], np.eye(2 * len(t))[rows + 1]
    w, u = (np.eye(n) if x is None else x for x in (w, u))
    matrix = b.T @ w @ b + gamma * c.T @ u @ c + n * omega
    return np.linalg.solve(matrix, b.T @ w @ Y + gamma * c.T @ u @ V), matrix


def test_it_equals_the_dense_solve_with_its_bands_at_any_time():
    curve, t = fit_vspline(T[::-1], Y[::-1], V[::-1], **GIVEN), np.sort(np.r_[T, 97, 105.3, 120.1, T[-1] + 2])
    theta, matrix = dense(0.02, 2.5, t=t)
    assert_allclose(np.c_[curve.position(t), curve.velocity(t)].ravel(), theta, atol=1e-7)
    sd = curve.params["position_sd"] * np.sqrt(np.linalg.inv(matrix).diagonal())
    assert_allclose(np.c_[curve.sd(t), curve.sd(t, "velocity")].ravel(), sd, rtol=1e-7)
    assert_allclose(curve.band(105.3), curve.position(105.3) + 1.959964 * curve.sd(105.3) * np.array([-1, 1]))
    cubic = CubicHermiteSpline(T, curve.position(), curve.velocity())
    assert_allclose(curve.acceleration([97, 105.3, 120.1]), [0, *cubic([105.3, 120.1], 2)], atol=1e-9)
    assert_allclose([curve.smoothing, curve.velocity_weight], [0.02, 2.5])


def test_its_leave_one_out_score_equals_refits():
    keeps = [np.diag(np.arange(30) != i) * 1.0 for i in range(30)]
    misses = [Y[i] - dense(0.02, 2.5, keep, keep)[0][2 * i] for i, keep in enumerate(keeps)]
    assert_allclose(fit_vspline(T, Y, V, **GIVEN).score, np.mean(np.square(misses)), rtol=1e-7)


def test_without_velocities_it_is_scipys_smoothing_spline():
    t = np.linspace(T[0], T[-1], 200)
    assert_allclose(
        fit_vspline(T, Y, V, smoothing=0.02, velocity_weight=0).position(t), make_smoothing_spline(T, Y, lam=0.6)(t)
    )


def test_adaptive_penalties_by_state_equal_the_dense_solve():
    states = np.where(np.arange(30) % 10 < 4, "up", "down")
    curve = fit_vspline(T, Y, V, penalty="adaptive", states=states, smoothing=[0.5, 0.003], velocity_weight=2.5)
    penalties = np.where(states[:-1] == "up", 0.003, 0.5) * np.diff(T) ** 3 / np.diff(Y) ** 2
    assert_allclose(curve.position(), dense(penalties, 2.5)[0][::2], atol=1e-3)


def test_correlated_errors_equal_the_dense_solve():
    w, u = (np.linalg.inv(rho ** np.abs(T - T[:, None])) for rho in (0.7, 0.3))
    curve = fit_vspline(T, Y, V, **GIVEN, position_precision=w, velocity_precision=u)
    assert_allclose(np.c_[curve.position(), curve.velocity()].ravel(), dense(0.02, 2.5, w, u)[0], atol=1e-7)
    plain, same = (fit_vspline(T, Y, V, **GIVEN, position_precision=w) for w in (None, np.eye(30)))
    assert_allclose(same.sd([105.3, 120.1]), plain.sd([105.3, 120.1]))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["likelihood", "gcv"])
def test_uncorrelated_precisions_choose_as_the_smoother_does(criterion):
    plain, same = (
        fit_vspline(T, Y, V, penalty="constant", criterion=criterion, position_precision=w) for w in (None, np.eye(30))
    )
    assert_allclose(same.position(), plain.position(), atol=0.03)


@pytest.mark.slow
def test_cross_validation_finds_the_least_score():
    best = fit_vspline(T, Y, V, penalty="constant", criterion="loo")
    for factors in [(2, 1), (0.5, 1), (1, 2), (1, 0.5)]:
        smoothing, weight = np.multiply(factors, [best.smoothing, best.velocity_weight])
        assert fit_vspline(T, Y, V, smoothing=smoothing, velocity_weight=weight).score > best.score * 0.999


def test_the_default_beats_a_spline_of_the_positions_whatever_the_units():
    d = simulate_signal("blocks", 256)
    curve, scaled = (fit_vspline(k * d["time"] + k, d["position"] / k, d["velocity"] / k**2) for k in (1, 1e4))
    errors = [
        ((x - d["true_position"]) ** 2).mean()
        for x in (curve.position(), make_smoothing_spline(d["time"], d["position"])(d["time"]))
    ]
    assert errors[0] < errors[1]
    assert_allclose(1e4 * scaled.position(), curve.position(), atol=1e-5)


@pytest.mark.parametrize("distance", [0.0, 500.0])
def test_over_a_long_gap_it_stays_put_or_runs_straight(distance):
    t, late = np.r_[np.arange(40.0), 4000 + np.arange(40.0)], np.arange(80) >= 40
    rng, v = np.random.default_rng(1), np.where(late, -1.0, 1.0)
    y = np.where(late, distance + 4000 - t, t - 39)
    curve, inside = fit_vspline(t, y + rng.normal(0, 0.3, 80), v + rng.normal(0, 0.1, 80)), np.linspace(39, 4000, 5000)
    assert np.abs(curve.position(inside) - np.interp(inside, t, y)).max() < 5
    for near in (40.0, 3998.0):
        for derivative, of in ((curve.velocity, curve.position), (curve.acceleration, curve.velocity)):
            assert_allclose(derivative(near), (of(near + 1e-4) - of(near - 1e-4)) / 2e-4, atol=1e-5)
    assert_allclose(curve.velocity(39 + 1e-9), curve.velocity()[39], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("tails", [None, 5.0])
def test_it_is_open_to_samplers(tails):
    data = ss.Data(np.c_[Y, V], T)
    fit = ss.fit(VSpline.from_data(data, degrees_of_freedom=tails), data, ss.AdaptiveMH(draws=2000, warmup=1000))
    assert fit.lower["position_sd"] < 0.5 < fit.upper["position_sd"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocities": V[1:]}, "both need a row a time"),
        ({"t": 0 * T}, "two different times"),
        ({"penalty": "stiff"}, "speed, constant or adaptive"),
        ({"criterion": "aic"}, "likelihood, loo or gcv"),
        ({"smoothing": 1.0}, "give both"),
        ({"smoothing": -1.0, "velocity_weight": 1.0}, "positive number"),
        ({"states": np.arange(30)}, "past the limit"),
        ({"position_precision": -np.eye(30)}, "positive definite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ss.InputError, match=message):
        fit_vspline(**{"t": T, "positions": Y, "velocities": V} | options)
