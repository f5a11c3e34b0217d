import dataclasses

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import statespace as ss
from statespace.models.trajectory import IntegratedOU, OrnsteinUhlenbeck

P = {"friction": 0.3, "acceleration_sd": 1.1, "wander_sd": 0.4, "position_sd": 0.7, "velocity_sd": 0.2}
T = np.array([0.0, 0.1, 1.0, 1.0, 2.5, 9.0, 9.5, 40.0])
LAG = T[:, None] - T


def dense_axis(y, origin, start_sd):
    """One axis's log likelihood, from the covariance function of a stationary velocity and of its integral."""
    friction, steady = P["friction"], P["acceleration_sd"] ** 2 / (2 * P["friction"])
    decay, lost, earlier = np.exp(-friction * np.abs(LAG)), 1 - np.exp(-friction * T), np.minimum.outer(T, T)
    xx = steady / friction**2 * (2 * friction * earlier - lost[:, None] - lost + 1 - decay)
    xu = steady / friction * (lost + np.sign(LAG) * (1 - decay))
    cov = np.block([[xx + start_sd**2 + P["wander_sd"] ** 2 * earlier, xu], [xu.T, steady * decay]])
    cov += np.diag(np.repeat([P["position_sd"] ** 2, P["velocity_sd"] ** 2], len(T)))
    values, known = (y - [origin, 0]).T.ravel(), ~np.isnan(y.T.ravel())
    return multivariate_normal(cov=cov[known][:, known]).logpdf(values[known])


@pytest.mark.parametrize(
    ("dimensions", "measured", "engine"), [(2, True, ss.Kalman()), (2, True, None), (3, False, None)]
)
def test_the_likelihood_equals_a_dense_one(dimensions, measured, engine):
    y = np.random.default_rng(0).normal(size=(len(T), 2, dimensions)).cumsum(0)
    y[2, 0, 1] = y[4, 1, 0] = y[5] = np.nan
    y[:, 1] *= 1 if measured else np.nan
    origin = np.arange(dimensions) - 0.5
    model = IntegratedOU(dimensions, measured, length_scale=1e-5, origin=origin)
    data = ss.Data(y[:, : 1 + measured].reshape(len(T), -1), T)
    expected = sum(dense_axis(y[..., axis], origin[axis], 10.0) for axis in range(dimensions))
    params = {name: P[name] for name in model.prior()}
    assert ss.log_likelihood(model, data, params, engine) == pytest.approx(expected, rel=1e-9)


def test_the_scalar_process_has_its_exponential_covariance():
    y = 5 + np.random.default_rng(0).normal(size=len(T))
    cov = 1.2**2 / (2 * 0.3) * np.exp(-0.3 * np.abs(LAG)) + 0.25 * np.eye(len(T))
    params = {"mean": 4.0, "friction": 0.3, "diffusion_sd": 1.2, "noise_sd": 0.5}
    ours = ss.log_likelihood(OrnsteinUhlenbeck(), ss.Data(y, T), params, ss.Kalman())
    assert ours == pytest.approx(multivariate_normal(np.full(len(T), 4.0), cov).logpdf(y), rel=1e-10)


@pytest.mark.parametrize(("kind", "shape"), [(IntegratedOU, (8, 4)), (OrnsteinUhlenbeck, (8,))])
def test_the_start_and_its_fit_to_the_data_do_not_depend_on_units_or_origin(kind, shape):
    y, length, time = np.random.default_rng(1).normal(size=shape).cumsum(0), 1e-3, 60.0
    scale, shift = ([length] * 2 + [length / time] * 2, [7e3, -40, 0, 0]) if kind is IntegratedOU else (length, 7e3)

    def at_start(data):
        model = kind.from_data(data)
        start = model.start(data)
        places = [prior.cdf(start[name]) for name, prior in model.prior().items()]
        return float(ss.log_likelihood(model, data, start)), np.array(places)

    before, places = at_start(ss.Data(y, T))
    after, new_places = at_start(ss.Data(y * scale + shift, T * time + 1e6))
    assert after + len(T) * np.log(scale).sum() == pytest.approx(before, abs=1e-5)
    np.testing.assert_allclose(new_places, places)


def test_a_subclass_is_not_assumed_to_have_independent_axes():
    class Coupled(IntegratedOU):
        pass

    assert Coupled().default_filter() is None
    assert dataclasses.replace(IntegratedOU(), dimensions=3).default_filter() is not None


def test_columns_that_do_not_pair_up_are_refused():
    with pytest.raises(ss.InputError, match="3 columns"):
        IntegratedOU.from_data(ss.Data(np.ones((5, 3))))


@pytest.mark.slow
def test_intervals_cover_the_truth():
    design = ss.Data(t=np.random.default_rng(0).exponential(1.0, 300).cumsum())
    summary = ss.study(IntegratedOU(), truth=P, design=design, replicates=200).summary()
    assert (summary["coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 200)).all()
    assert not summary["failures"].any()
