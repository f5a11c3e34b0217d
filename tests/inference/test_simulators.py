"""Transitions that can only be drawn, earlier first states, totals, and lost particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from benchmarks.mechanistic_models import Simulated
from statespace.core.runtime import compiled
from statespace.inference.verbs.likelihood import counting_losses
from tests.zoo import WALK, Walk

DATA = ss.Data([0.3, -0.4, np.nan, 1.1, 0.9, 1.6], [2.0, 2.5, 4.0, 4.0, 7.0, 7.2])
MANY = ss.ParticleFilter(20_000)


class Earlier(Walk):
    lead: dict

    def __init__(self, **lead):
        self.lead = lead

    def initial(self, p):
        return ss.Before(dist.Normal(0.0, 1.0), **self.lead)


def with_an_empty_row(time):
    return ss.Data(np.r_[np.nan, DATA.y], np.r_[time, DATA.t])


def test_a_simulator_from_an_earlier_time_gives_the_kalman_filters_answer():
    exact = ss.filter(Walk(), with_an_empty_row(-20.0), WALK)
    found = ss.filter(Simulated(Earlier(t=-20.0)), DATA, WALK, MANY)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=0.05)
    np.testing.assert_allclose(found.mean, exact.mean[1:], atol=0.04)
    np.testing.assert_allclose(found.innovation_cov, exact.innovation_cov[1:], rtol=0.05)


@pytest.mark.parametrize(("lead", "time"), [({"t": -3.0}, -3.0), ({"by": 1.5}, 0.5), ({"t": 2.0}, 2.0)])
def test_an_earlier_gaussian_state_stays_exact(lead, time):
    exact = ss.log_likelihood(Walk(), with_an_empty_row(time), WALK)
    assert ss.log_likelihood(Earlier(**lead), DATA, WALK) == pytest.approx(float(exact), rel=1e-12)


def test_a_stream_carries_the_state_to_its_own_first_time(tmp_path):
    stream = ss.online(Earlier(t=-3.0), WALK)
    stream.update(DATA.y[0], DATA.t[0])
    stream.save(tmp_path / "stream.nc")
    stream = ss.resume(tmp_path / "stream.nc", Earlier(t=-3.0))
    for y, t in zip(DATA.y[1:], DATA.t[1:], strict=True):
        stream.update(y, t)
    assert stream.log_likelihood == pytest.approx(ss.log_likelihood(Walk(), with_an_empty_row(-3.0), WALK))


def test_a_first_state_after_the_data_is_refused():
    with pytest.raises(ss.InputError, match="lies at t = 3, after the first row's time, 2"):
        ss.log_likelihood(Earlier(t=3.0), DATA, WALK)


class Arrivals(ss.StateSpaceModel):
    """The arrivals since the last row, and in all. A row sees each of the new ones with probability a half."""

    state_names = ("new", "all")
    accumulators = ("new",)

    def prior(self):
        return {"rate": dist.LogNormal()}

    def initial(self, p):
        return ss.Before(ss.Simulator(lambda key: [0, 0]), t=0.0)

    def transition(self, p, x, step):
        return ss.Simulator(lambda key: x + jax.random.poisson(key, p["rate"] * step.dt))

    def observation(self, p, x, step):
        return dist.Binomial(x[0], 0.5)


def test_whole_numbers_restart_at_each_row():
    data, p = ss.Data([2, np.nan, 9, 0], [1.0, 2.0, 6.0, 6.5]), {"rate": 3.0}
    exact = stats.poisson.logpmf([2, 9, 0], 1.5 * np.array([1, 4, 0.5])).sum()
    assert ss.log_likelihood(Arrivals(), data, p, MANY) == pytest.approx(exact, abs=0.06)
    drawn = ss.simulate(Arrivals(), p, data).latent
    assert drawn.dtype.kind == "i"
    np.testing.assert_array_equal(drawn[:, 0].cumsum(), drawn[:, 1])


@pytest.mark.slow
def test_whole_numbers_do_not_restart_at_a_time_that_is_only_predicted():
    data, p = ss.Data([2, np.nan, 9, 0], [1.0, 2.0, 6.0, 6.5]), {"rate": 3.0}
    # Between 2 and 6 there were 9 seen, and 6 are expected unseen; half of them came by 4.
    assert ss.predict(Arrivals(), data, p, ss.Data(t=[4.0]), MANY).state_mean[0, 0] == pytest.approx(7.5, abs=0.2)


def test_a_whole_first_state_does_not_truncate_later_ones():
    class Drifting(Walk):
        def initial(self, p):
            return dist.Poisson(5.0)

    states = ss.simulate(Drifting(), WALK, ss.Data(t=np.arange(400))).latent
    assert np.diff(states[:, 0]).std() == pytest.approx(0.3, rel=0.15)


class Fragile(Walk):
    share: float = 0.1

    def transition(self, p, x, step):
        def draw(key):
            move_key, fail_key = jax.random.split(key)
            moved = Walk.transition(self, p, x, step).sample(move_key)
            return jnp.where(jax.random.uniform(fail_key) < self.share, jnp.nan, moved)

        return ss.Simulator(draw)


def test_particles_that_get_nan_are_lost_and_counted():
    exact = ss.filter(Walk(), DATA, WALK)
    with pytest.warns(RuntimeWarning, match="particles, which were lost"):
        found = ss.filter(Fragile(), DATA, WALK, MANY)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood) + 4 * np.log(0.9), abs=0.05)
    assert found.lost_particles[1] == pytest.approx(2000, abs=200)
    np.testing.assert_allclose(found.mean, exact.mean, atol=0.04)
    assert np.isfinite(found.innovation_cov).all()
    with pytest.warns(RuntimeWarning, match="particles, which were lost"):
        assert np.isfinite(ss.log_likelihood(Fragile(), ss.Panel({"a": DATA, "b": DATA}), WALK))
    assert np.isnan(ss.log_likelihood(Fragile(1.0), DATA, WALK))


@pytest.mark.parametrize(
    ("observed", "value"),
    [
        (lambda x: dist.NegativeBinomialProbs(3.0, 0 * x), 0.0),
        (lambda x: dist.NegativeBinomial2(0 * x**2, 3.0), 0.0),
        (lambda x: dist.Poisson(-1 - x**2), np.nan),
    ],
)
def test_a_count_of_zero_is_certain_at_a_mean_of_zero_and_has_no_probability_below(observed, value):
    class Extinct(ss.Model):
        def prior(self):
            return {"x": dist.Normal()}

        def observation(self, p, data):
            return observed(p["x"])

    np.testing.assert_allclose(ss.log_likelihood(Extinct(), ss.Data([0.0]), {"x": 1.0}), value, atol=1e-12)


@pytest.mark.parametrize(
    "engine",
    [ss.NUTS(), ss.MaximumLikelihood(), ss.Gibbs(blocks=[ss.ParticleGibbsBlock()]), ss.EnsembleKalman(), ss.EM()],
    ids=lambda engine: engine.name,
)
def test_engines_that_need_a_density_name_those_that_do_not(engine):
    with pytest.raises(ss.EngineError, match=r"AdaptiveMH.*IteratedFiltering.* would work"):
        ss.fit(Simulated(Walk()), DATA, engine)


@pytest.mark.parametrize("engine", [ss.Kalman(), ss.UKF(), ss.MCMCFilter(), ss.ParticleFilter(method="guided")])
def test_so_do_filters(engine):
    with pytest.raises(ss.EngineError, match=r"Simulator.*; ParticleFilter would work"):
        ss.filter(Simulated(Walk()), DATA, WALK, engine)


def test_a_smoother_with_only_ancestors_warns_when_they_collapse():
    data = ss.simulate(Walk(), WALK, ss.Data(t=np.arange(600)))
    with pytest.warns(ss.ConvergenceWarning, match="collapsed"):
        ss.smooth(Simulated(Walk()), data, WALK, ss.ParticleFilter(20))


def test_the_likelihoods_memory_does_not_grow_with_rows_times_particles():
    def memory(rows):
        arguments = Simulated(Walk()), ss.Data(np.zeros(rows)), WALK, ss.ParticleFilter(), jax.random.key(0)
        return compiled.ready(counting_losses, *arguments).bytes

    assert memory(20_000) - memory(100) < 32 * 20_000
