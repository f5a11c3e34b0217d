import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import linalg, stats

import statespace as ss
from statespace.models import mechanistic
from statespace.models.trajectory.motion import motion

KEYS = jax.random.split(jax.random.key(0), 40_000)


def over(dt, t=0.0):
    return ss.Step(jnp.asarray(t + dt), jnp.asarray(dt), jnp.asarray(1), {})


@jax.jit
def linear_moments(drift, diffusion, x, dt, offset):
    d = mechanistic.linear_sde(drift, diffusion, x, over(dt), offset=offset)
    return d.mean, d.covariance_matrix


@pytest.mark.parametrize("dt", [1e-6, 0.7, 300.0, 1e7])
def test_a_linear_step_keeps_its_digits_over_any_gap(dt):
    exact = motion(0.04, 0.3, 0.0, dt)
    mean, cov = linear_moments(
        np.array([[0, 1], [0, -0.04]]), np.array([0, 0.3]), np.array([5.0, 2.0]), dt, np.zeros(2)
    )
    np.testing.assert_allclose(mean, [5 + 2 * exact.coast, 2 * exact.decay], rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(cov[np.triu_indices(2)], exact[2:], rtol=1e-10)


def test_a_linear_step_of_an_oscillator_with_an_offset():
    drift, root, x, offset = (
        np.array([[-0.1, 2.0], [-3.0, -0.5]]),
        np.array([0.2, 1.0]),
        np.array([1.0, -2]),
        np.ones(2),
    )
    move, rest = linalg.expm(2.5 * drift), -np.linalg.solve(drift, offset)
    settled = linalg.solve_continuous_lyapunov(drift, -np.diag(root**2))
    mean, cov = linear_moments(drift, root, x, 2.5, offset)
    np.testing.assert_allclose(mean, rest + move @ (x - rest), rtol=1e-11)
    np.testing.assert_allclose(cov, settled - move @ settled @ move.T, rtol=1e-11)


class Reverting(ss.StateSpaceModel):
    def prior(self):
        return {"pull": dist.LogNormal()}

    def initial(self, p):
        return ss.Stationary()

    def transition(self, p, x, step):
        return mechanistic.linear_sde(-p["pull"], 0.8, x, step, offset=3 * p["pull"])

    def observation(self, p, x, step):
        return dist.Normal(x, 0.3)


def test_the_kalman_filter_takes_it_with_its_gradient():
    t, y = np.array([0, 0.1, 1.5, 1.5, 9.0]), np.array([2.5, 2.9, 3.6, 3.3, 2.0])

    def exact(pull):
        cov = 0.32 / pull * np.exp(-pull * np.abs(t - t[:, None])) + 0.09 * np.eye(5)
        return stats.multivariate_normal.logpdf(y, np.full(5, 3.0), cov)

    value, slope = jax.value_and_grad(
        lambda x: ss.log_likelihood(Reverting(), ss.Data(y, t), {"pull": x}, ss.Kalman())
    )(0.6)
    assert value == pytest.approx(exact(0.6), rel=1e-10)
    assert slope == pytest.approx((exact(0.6001) - exact(0.5999)) / 2e-4, rel=1e-5)


def test_euler_maruyama_has_the_moments_of_its_scheme():
    def drift(x, t):
        return jnp.array([-x[0], t])

    noise = np.array([[0.5], [1.0]])
    step = mechanistic.euler_maruyama(drift, lambda x, t: noise, jnp.array([2.0, 0.0]), over(1.05, t=3.0), 0.1)
    drawn, h = np.asarray(jax.jit(jax.vmap(step.sample))(KEYS)), 1.05 / 11
    np.testing.assert_allclose(drawn.mean(0), [2 * (1 - h) ** 11, h * (3 + h * np.arange(11)).sum()], atol=0.02)
    loadings = np.sqrt(h) * np.array([0.5 * (1 - h) ** np.arange(11), np.ones(11)])
    np.testing.assert_allclose(np.cov(drawn.T), loadings @ loadings.T, rtol=0.04)


def test_rounding_in_the_times_adds_no_substep():
    gap = 1891.16666666667 - 1891.08333333333
    assert mechanistic.substeps(lambda x, t, h, key: x + 1, 0.0, over(gap), 1 / 240).sample(KEYS[0]) == 20


def test_competing_routes_are_multinomial():
    drawn = np.asarray(
        jax.jit(jax.vmap(lambda key: mechanistic.euler_multinomial(key, 50, [1.0, 0.0, 3.0], 0.2)))(KEYS)
    )
    chances = (1 - np.exp(-0.8)) * np.array([0.25, 0, 0.75])
    np.testing.assert_allclose(drawn.mean(0), 50 * chances, rtol=0.01)
    np.testing.assert_allclose(np.cov(drawn.T), 50 * (np.diag(chances) - np.outer(chances, chances)), rtol=0.1)


def test_compartments_with_births_deaths_and_a_total():
    def rates(x, t):
        return {(None, "A"): 30.0, ("A", "B"): 0.5, ("A", None): 0.25}

    options = {"names": ("A", "B", "left"), "totals": {"left": [("A", "B"), ("A", None)]}}
    step = mechanistic.compartments(rates, jnp.array([100.0, 0.0, 0.0]), over(1.0), 0.5, **options)
    drawn, stay = np.asarray(jax.jit(jax.vmap(step.sample))(KEYS)), np.exp(-0.375)
    left = 100 * (1 - stay**2) + 15 * (1 - stay)
    np.testing.assert_allclose(drawn.mean(0), [130 - left, left * 2 / 3, left], rtol=0.003)
    assert (drawn[:, 0] + drawn[:, 2]).var() == pytest.approx(30, rel=0.04)


@pytest.mark.parametrize(
    ("rates", "message"),
    [({("A", "C"): 1.0}, "no compartment 'C'"), ([1.0], "dict by pairs"), ({("A", "B"): np.ones(2)}, "one number")],
)
def test_flows_that_do_not_fit_are_refused(rates, message):
    with pytest.raises(ss.ModelError, match=message):
        mechanistic.compartments(lambda x, t: rates, jnp.ones(2), over(1.0), 0.5, names=("A", "B"))
