import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import optimize, stats

import statespace as ss
from benchmarks.problems import LEVEL, LocalLevel
from tests.zoo import LINEAR, Counts, linear_case


class Curved(ss.StateSpaceModel):
    def initial(self, p):
        return dist.MultivariateNormal(jnp.array([1.0, -0.5]), jnp.array([[0.3, 0.1], [0.1, 0.2]]))

    def transition(self, p, x, step):
        return dist.Normal(jnp.array([x[0] + step.dt * x[1], x[1] - step.dt * jnp.sin(x[0])]), 0.2)

    def observation(self, p, x, step):
        return dist.Normal(x[0] ** 2 + x[1], 0.5)


def textbook(y, t, transform):
    """A Gaussian filter for ``Curved``, given a rule for the mean, covariance and cross-covariance of f(x)."""
    mean, cov, total = np.array([1.0, -0.5]), np.array([[0.3, 0.1], [0.1, 0.2]]), 0.0
    for value, dt in zip(y, np.diff(t, prepend=t[0]), strict=True):
        if dt:
            mean, cov, _ = transform(lambda x, dt=dt: np.array([x[0] + dt * x[1], x[1] - dt * np.sin(x[0])]), mean, cov)
            cov = cov + 0.04 * np.eye(2)
        (expected,), ((variance,),), cross = transform(lambda x: np.array([x[0] ** 2 + x[1]]), mean, cov)
        variance += 0.25
        total += stats.norm.logpdf(value, expected, np.sqrt(variance))
        mean, cov = mean + cross[:, 0] * (value - expected) / variance, cov - cross @ cross.T / variance
    return mean, cov, total


def by_tangent(f, mean, cov):
    jacobian = np.array([f(mean + 1e-20j * e).imag * 1e20 for e in np.eye(2)]).T
    return f(mean), jacobian @ cov @ jacobian.T, cov @ jacobian.T


def by_sigma_points(f, mean, cov):
    root = np.linalg.cholesky(3 * cov).T
    offsets, weights = np.vstack([np.zeros(2), root, -root]), np.array([2, 1, 1, 1, 1]) / 6
    values = np.array([f(mean + offset) for offset in offsets])
    residuals = values - weights @ values
    return weights @ values, residuals.T * weights @ residuals, offsets.T * weights @ residuals


@pytest.mark.parametrize(("engine", "transform"), [(ss.EKF(), by_tangent), (ss.UKF(), by_sigma_points)])
def test_equals_the_textbook_recursion(engine, transform):
    y, t = [0.9, 0.1, -0.4, -0.8, 0.3], np.array([0, 0.4, 1.0, 1.2, 2.0])
    result = ss.filter(Curved(), ss.Data(y, t), {}, engine)
    for ours, expected in zip(
        (result.mean[-1], result.cov[-1], result.log_likelihood), textbook(y, t, transform), strict=True
    ):
        assert_allclose(ours, expected, rtol=1e-9)


def laplace_by_hand(y, sd):
    mean, variance, total = 1.0, 1.0, 0.0
    for count in y:
        mode, posterior = mean, variance
        if not np.isnan(count):
            mode = optimize.brentq(
                lambda x, c=count, m=mean, v=variance: c - np.exp(x) - (x - m) / v, -50, 50, xtol=1e-14
            )
            posterior = 1 / (1 / variance + np.exp(mode))
            total += stats.poisson.logpmf(count, np.exp(mode)) + stats.norm.logpdf(mode, mean, np.sqrt(variance))
            total += np.log(2 * np.pi * posterior) / 2
        mean, variance = 0.2 + 0.8 * mode, 0.64 * posterior + sd**2
    return mode, posterior, total


COUNTS = np.array([3, 0, np.nan, 7, 2, 11, 4, 0.0])


@pytest.mark.parametrize("y", [COUNTS, np.array([3, 1e7, 0, np.nan, 1e7, 2, 0, 5])])
def test_laplace_equals_root_finding_even_across_huge_jumps(y):
    result = ss.filter(Counts(), ss.Data(y), {"sd": 0.5}, ss.LaplaceFilter())
    assert_allclose(
        [result.mean[-1, 0], result.cov[-1, 0, 0], result.log_likelihood], laplace_by_hand(y, 0.5), rtol=1e-7
    )


def test_laplace_has_exact_first_and_second_derivatives():
    slope = jax.grad(lambda sd: ss.log_likelihood(Counts(), ss.Data(COUNTS), {"sd": sd}, ss.LaplaceFilter()))
    down, here, up = (laplace_by_hand(COUNTS, 0.5 + h)[2] for h in (-1e-4, 0, 1e-4))
    assert_allclose(jax.jvp(slope, (0.5,), (1.0,)), [(up - down) / 2e-4, (up - 2 * here + down) / 1e-8], rtol=1e-5)


def test_laplace_says_when_an_update_did_not_converge():
    with pytest.warns(ss.ConvergenceWarning, match="LaplaceFilter broke down at t = 1"):
        ss.filter(Counts(), ss.Data([3, 1e7]), {"sd": 0.5}, ss.LaplaceFilter(max_iterations=6))


class HeavyTailed(Counts):
    def observation(self, p, x, step):
        return dist.Cauchy(x, 0.1)


def test_laplace_finds_a_mode_where_the_density_is_not_log_concave():
    result = ss.filter(HeavyTailed(), ss.Data([1.5]), {"sd": 0.5}, ss.LaplaceFilter())
    grid = np.linspace(0, 3, 300_001)
    mode = grid[np.argmax(stats.norm.logpdf(grid, 1) + stats.cauchy.logpdf(1.5, grid, 0.1))]
    assert result.mean[0, 0] == pytest.approx(mode, abs=1e-5)


METHODS = ["bootstrap", "auxiliary", "guided"]


def repeated(verb, model, data, p, engine, runs=40):
    return jax.jit(lambda: jax.lax.map(lambda seed: verb(model, data, p, engine, seed), jnp.arange(runs)))()


def assert_mean(values, expected, bias=0.0):
    """Within five Monte Carlo errors, plus any bias that a finite number of particles allows."""
    values = np.asarray(values)
    np.testing.assert_array_less(np.abs(values.mean(0) - expected), 5 * stats.sem(values) + bias)


@pytest.mark.parametrize("method", [pytest.param(x, marks=[pytest.mark.slow] * (x != "bootstrap")) for x in METHODS])
def test_particle_filter_agrees_with_the_dense_computation(method):
    model, data, dense = linear_case()
    y, runs = np.asarray(data.y), repeated(ss.filter, model, data, LINEAR, ss.ParticleFilter(4000, method))
    mean, cov = dense.states(y, lag=0)
    assert_mean(np.exp(runs.log_likelihood - dense.log_likelihood(y)), 1.0)
    assert runs.log_likelihood.std() < 0.4
    assert_mean(runs.mean, mean, 0.01)
    assert_mean(runs.cov, cov, 0.03)
    assert_mean(runs.innovation_cov, dense.look @ dense.states(y, lag=1)[1] @ dense.look.T + dense.noise_cov, 0.05)


def test_particle_smoother_agrees_with_the_dense_computation():
    model, data, dense = linear_case(2, 2)
    runs = repeated(ss.smooth, model, data, LINEAR, ss.ParticleFilter(2000))
    mean, cov = dense.states(np.asarray(data.y))
    assert_mean(runs.mean, mean, 0.01)
    assert_mean(runs.cov, cov, 0.02)


def forward_algorithm(start, move, densities):
    weights, total = start, 0.0
    for density in densities:
        total += np.log(weights @ density)
        weights = weights * density / (weights @ density) @ move
    return total


@pytest.mark.parametrize("method", METHODS)
def test_few_particles_give_an_unbiased_likelihood_for_counts(method):
    x = np.linspace(-6, 8, 1401)
    densities = [np.ones_like(x) if np.isnan(c) else stats.poisson.pmf(c, np.exp(x)) for c in COUNTS]
    exact = forward_algorithm(
        stats.norm.pdf(x, 1) / 100, stats.norm.pdf(x, 0.2 + 0.8 * x[:, None], 0.7) / 100, densities
    )
    estimates = repeated(ss.log_likelihood, Counts(), ss.Data(COUNTS), {"sd": 0.7}, ss.ParticleFilter(30, method), 4000)
    assert_mean(np.exp(estimates - exact), 1.0)


class Switching(ss.StateSpaceModel):
    def initial(self, p):
        return dist.Categorical(jnp.array([0.3, 0.7]))

    def transition(self, p, x, step):
        return dist.Categorical(jnp.array([[0.9, 0.1], [0.4, 0.6]])[x])

    def observation(self, p, x, step):
        return dist.Poisson(jnp.array([1.0, 6.0])[x])


def test_the_particle_filter_takes_a_discrete_state():
    densities = [np.ones(2) if np.isnan(c) else stats.poisson.pmf(c, [1, 6]) for c in COUNTS]
    exact = forward_algorithm(np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.4, 0.6]]), densities)
    runs = repeated(ss.smooth, Switching(), ss.Data(COUNTS), {}, ss.ParticleFilter())
    assert_mean(np.exp(runs.log_likelihood - exact), 1.0)


class Boxed(Counts):
    def observation(self, p, x, step):
        return dist.Uniform(x - 1, x + 1)


def test_losing_every_particle_is_minus_infinity_and_a_nan_stays_nan():
    with pytest.warns(ss.ConvergenceWarning, match="ParticleFilter broke down at t = 1: the observation is impossible"):
        assert ss.filter(Boxed(), ss.Data([1.0, 50.0, 1.0]), {"sd": 0.5}).log_likelihood == -np.inf
    broken = jax.jit(lambda sd: ss.log_likelihood(Counts(), ss.Data(COUNTS), {"sd": sd}, ss.ParticleFilter(10)))
    assert np.isnan(broken(np.nan))


@pytest.mark.parametrize("method", ["bootstrap", "auxiliary"])
def test_a_particle_filter_survives_a_vague_start(method):
    class Vague(LocalLevel):
        def initial(self, p):
            return dist.Normal(0.0, 1e9)

    data = ss.simulate(Vague(), LEVEL, ss.Data(t=np.arange(20)))
    ours, exact = (ss.filter(Vague(), data, LEVEL, engine) for engine in (ss.ParticleFilter(method=method), None))
    assert (np.abs(ours.mean - exact.mean) < 0.5 * exact.sd).all()
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=1.0)


def test_the_first_row_keeps_both_modes_and_an_unbiased_likelihood():
    class Squared(LocalLevel):
        def initial(self, p):
            return dist.Normal(0.5, 2.0)

        def observation(self, p, x, step):
            return dist.Normal(x**2, 0.5)

    x = np.linspace(-8, 8, 4001)
    joint = stats.norm.pdf(x, 0.5, 2) * stats.norm.pdf(4.0, x**2, 0.5)
    found = ss.filter(Squared(), ss.Data([4.0]), LEVEL, ss.ParticleFilter(100_000))
    assert found.log_likelihood == pytest.approx(np.log(np.trapezoid(joint, x)), abs=0.03)
    assert found.mean[0, 0] == pytest.approx(np.average(x, weights=joint), abs=0.06)
