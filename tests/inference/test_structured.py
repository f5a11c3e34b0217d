"""The filter and smoother that use a model's structure, against generalised least squares on all rows at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import linalg

import statespace as ss
from statespace.core.model.sparsity import known_values
from statespace.core.runtime import compiled
from statespace.inference.filters import matrices
from statespace.inference.filters.kalman import Kalman, LinearFilter
from statespace.numerics.banded import Banded, Layout, Workspace
from tests.test_package import assert_lowers_for_cuda

ROWS = 36
AT = {"a": 0.7, "b": -0.4, "s": 0.6}


class Given(ss.StateSpaceModel):
    """``parts(xp, p, dt, u)`` gives the transition, its offset and noise, the design and its noise, in either NumPy."""

    parts: Any
    first: tuple

    def prior(self):
        return {"a": dist.Normal(), "b": dist.Normal(), "s": dist.LogNormal()}

    def initial(self, p):
        kinds = {"diffuse": ss.Diffuse, "stationary": ss.Stationary}
        return tuple(kinds[kind](n) if kind in kinds else dist.Normal(jnp.ones(n), kind) for kind, n in self.first)

    def transition(self, p, x, step):
        move, drift, noise, _, _ = self.parts(jnp, p, step.dt, step.inputs["u"])
        return dist.MultivariateNormal(move @ x + drift, noise)

    def observation(self, p, x, step):
        *_, design, noise = self.parts(jnp, p, step.dt, step.inputs["u"])
        return dist.MultivariateNormal(design @ x + p["b"], noise)


def seasonal_regression(xp, p, dt, u):
    """A damped trend, a season of four, and a regressor in large units whose effect drifts the level too."""
    move = linalg.block_diag([[1, 0], [0, 0]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]], 1.0)
    move = move + np.diag([1, 0, 0, 0, 0], 1) * dt + np.diag([0, 1, 0, 0, 0, 0]) * p["a"] ** dt
    noise = xp.diag(dt * xp.array([0.1, p["s"] ** 2, 0.05, 0, 0, 0]))
    return move, np.eye(6)[0] * p["b"] * u, noise, xp.array([[1, 0, 1, 0, 0, 1e4 * u]]), xp.array([[p["s"]]])


def arma(xp, p, dt, u):
    loading = p["s"] * xp.array([1, p["b"], 0.2, 0, 0.3])
    move = np.eye(5, k=1) + xp.outer(xp.array([p["a"], -0.2, 0, 0.1, 0.05]), np.eye(5)[0])
    return move, np.zeros(5), xp.outer(loading, loading), np.eye(1, 5), np.zeros((1, 1))


def two_cycles(xp, p, dt, u):
    def turn(angle):
        return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])

    move = xp.kron(np.diag([1, 0]), turn(p["a"])) + xp.kron(np.diag([0, 0.9]), turn(2.0))
    design, noise = xp.array([[1, 0, 1, 0], [p["b"], 0, 0, 2]]), p["s"] * np.array([[1, 0.6], [0.6, 2]])
    return move, np.zeros(4), 0.1 * np.eye(4), design, noise


def factors(xp, p, dt, u):
    loadings = np.random.default_rng(3).normal(size=(2, 9, 2))
    move, noise = xp.array([[p["a"], 0.2], [0, 0.5]]), xp.diag(p["s"] * np.linspace(0.5, 2, 9))
    return move, np.ones(2), np.eye(2), loadings[0] + p["b"] * loadings[1], noise


def dense(xp, p, dt, u):
    move, design = np.split(np.random.default_rng(4).normal(size=(20, 18)) / 5, [18])
    return p["a"] * move, np.linspace(-1, 1, 18), p["s"] * dt * np.eye(18), design, np.diag([0.3, 0.5])


CASES = {
    "seasonal regression": Given(seasonal_regression, (("diffuse", 1), (2.0, 1), ("diffuse", 4))),
    "arma": Given(arma, (("stationary", 5),)),
    "two cycles": Given(two_cycles, ((1e7, 2), ("stationary", 2))),
    "factors": Given(factors, ((3.0, 2),)),
    "dense": Given(dense, ((1e4, 18),)),
}


def data_for(model, t=None):
    rng = np.random.default_rng(0)
    uneven = np.cumsum(rng.uniform(0.5, 1.5, ROWS))
    t = t if t is not None else uneven if model.parts is seasonal_regression else 0.5 * np.arange(ROWS)
    y = 3 * rng.normal(size=(ROWS, len(model.parts(np, AT, 1.0, 1.0)[3])))
    y[0, 0] = y[2] = y[20, 1:] = y[21, -1] = y[-1] = np.nan
    return ss.Data(y, t, u=rng.normal(size=ROWS))


def exactly(model, data, p):
    """The log likelihood, and the mean and covariance of all the states. The first is a vector of coefficients."""
    y, t, u = map(np.asarray, (data.y, data.t, data.inputs["u"]))
    parts = [model.parts(np, p, dt, x) for dt, x in zip(np.diff(t, prepend=2 * t[0] - t[1]), u, strict=True)]
    kinds = np.array([str(kind) for kind, count in model.first for _ in range(count)])
    size, own = len(kinds), np.ix_(*[kinds == "stationary"] * 2)
    precisions = np.array([0.0 if kind == "diffuse" else float(kind) ** -2 for kind in kinds[kinds != "stationary"]])
    shocks, means, loadings = (
        [np.zeros((size, size))],
        [1.0 * ~np.isin(kinds, ["diffuse", "stationary"])],
        [np.eye(size, size * ROWS)],
    )
    if own[0].size:
        shocks[0][own] = linalg.solve_discrete_lyapunov(parts[0][0][own], parts[0][2][own])
    for row, (move, drift, noise, _, _) in enumerate(parts[1:], 1):
        if t[row] == t[row - 1]:
            move, drift, noise = np.eye(size), 0.0, 0 * noise
        means.append(move @ means[-1] + drift)
        loadings.append(move @ loadings[-1] + np.eye(size, size * ROWS, size * row))
        shocks.append(noise)
    seen, loading, mean = ~np.isnan(y.ravel()), np.vstack(loadings), np.hstack(means)
    look, cov = linalg.block_diag(*[x[3] for x in parts])[seen], loading @ linalg.block_diag(*shocks) @ loading.T
    root = np.linalg.cholesky(look @ cov @ look.T + linalg.block_diag(*[x[4] for x in parts])[np.ix_(seen, seen)])
    errors, look = np.linalg.solve(root, y.ravel()[seen] - look @ mean - p["b"]), np.linalg.solve(root, look)
    effects, gain = loading[:, :size][:, kinds != "stationary"], cov @ look.T
    information = (look @ effects).T @ (look @ effects) + np.diag(precisions)
    estimate = np.linalg.solve(information, (look @ effects).T @ errors)
    left, spread = errors - look @ effects @ estimate, effects - gain @ look @ effects
    deviance = seen.sum() * np.log(2 * np.pi) + 2 * np.log(np.diag(root)).sum() + left @ left + precisions @ estimate**2
    deviance += np.linalg.slogdet(information)[1] - np.log(precisions[precisions > 0]).sum()
    cov = cov - gain @ gain.T + spread @ np.linalg.solve(information, spread.T)
    return -deviance / 2, mean + effects @ estimate + gain @ left, cov


def exact_gradient(model, data):
    def at(name, step):
        return exactly(model, data, AT | {name: AT[name] + step})[0]

    return {name: (8 * (at(name, 1e-4) - at(name, -1e-4)) - at(name, 2e-4) + at(name, -2e-4)) / 12e-4 for name in AT}


@pytest.fixture
def no_fallback(monkeypatch):
    def refuse(*_):
        raise AssertionError("the fallback was traced")

    for kind, method in [(Kalman, "_fallback"), (ss.DiffuseKalman, "_fallback"), (LinearFilter, "history")]:
        monkeypatch.setattr(kind, method, refuse)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in ("two cycles", "dense"))) for x in CASES]
)
def test_the_likelihood_and_its_gradient_are_exact_with_no_fallback(name, no_fallback):
    model, data = CASES[name], data_for(CASES[name])
    value, gradient = jax.value_and_grad(lambda p: ss.log_likelihood(model, data, p))(AT)
    np.testing.assert_allclose(value, exactly(model, data, AT)[0], rtol=1e-10)
    np.testing.assert_allclose(*map(jax.tree.leaves, (gradient, exact_gradient(model, data))), rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["seasonal regression", "arma", *(pytest.param(x, marks=pytest.mark.slow) for x in list(CASES)[2:])]
)
def test_the_smoother_and_its_joint_draws_are_exact_with_no_fallback(name, no_fallback):
    model, data, draws = CASES[name], data_for(CASES[name]), 4000
    found, (value, mean, cov) = ss.smooth(model, data, AT, draws=draws), exactly(model, data, AT)
    sd, size = np.sqrt(np.diag(cov).clip(1e-12)), found.mean.shape[1]
    np.testing.assert_allclose(found.log_likelihood, value, rtol=1e-10)
    assert np.abs((np.ravel(found.mean) - mean) / sd).max() < 1e-7
    blocks = np.kron(np.eye(ROWS), np.ones((size, size)))
    assert (np.abs(linalg.block_diag(*found.cov) - cov * blocks) < 1e-8 * np.outer(sd, sd) + 1e-13).all()
    scores = (np.reshape(found.draws, (draws, -1)) - mean) / sd
    assert np.abs(scores.mean(0)).max() < 4.8 / draws**0.5
    assert np.abs(scores.T @ scores / draws - cov / np.outer(sd, sd)).max() < 5.5 * (2 / draws) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_smoothers_innovations_are_the_filters(name):
    model, data = CASES[name], data_for(CASES[name])
    smoothed, filtered = ss.smooth(model, data, AT), ss.filter(model, data, AT)
    for part in ("pointwise_log_likelihood", "innovations", "innovation_cov", "standardized_innovations"):
        np.testing.assert_allclose(getattr(smoothed, part), getattr(filtered, part), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_rows_at_one_time_are_left_to_the_fallback_under_jit_too():
    model = CASES["arma"]
    value = jax.jit(lambda data: ss.log_likelihood(model, data, AT))
    for t in (np.arange(ROWS) * 1.0, np.arange(ROWS) - (np.arange(ROWS) > 2.0)):
        np.testing.assert_allclose(value(data_for(model, t)), exactly(model, data_for(model, t), AT)[0], rtol=1e-10)


def test_the_fallback_is_compiled_only_for_a_value_that_needs_it(compilations):
    """With these loadings at zero the factors are not seen, and collapsing the series would lose their gradient."""
    model = Given(
        lambda xp, p, dt, u: (*factors(xp, p, dt, u)[:3], p["b"] * factors(xp, p, dt, u)[3], np.eye(9)), ((3.0, 2),)
    )
    data, counts = data_for(model), []
    for p in (AT, AT | {"a": 0.1}, AT | {"b": 0.0}):
        np.testing.assert_allclose(ss.log_likelihood(model, data, p), exactly(model, data, p)[0], rtol=1e-10)
        counts.append(len(compilations))
    assert counts[0] == counts[1] < counts[2]


@pytest.mark.slow
def test_a_noise_that_is_no_covariance_gives_no_number():
    def parts(xp, p, dt, u):
        return np.eye(4) / 2, np.zeros(4), np.eye(4) + p["a"] * np.eye(4)[::-1], np.eye(1, 4), np.eye(1)

    model = Given(parts, ((1.0, 4),))
    assert np.isfinite(ss.log_likelihood(model, data_for(model), AT))
    assert np.isnan(ss.log_likelihood(model, data_for(model), AT | {"a": 1.1}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.core.errors.BoundaryWarning")
def test_a_study_a_panel_and_nuts_agree_with_single_fits():
    model, design, engine = CASES["arma"], ss.Data(t=np.arange(200), u=0.0), ss.MaximumLikelihood()
    series = {name: ss.simulate(model, AT, design, seed).replace(latent=None) for seed, name in enumerate("xy")}
    each, alone = ss.fit_each(model, ss.Panel(series), engine), ss.fit(model, series["y"], engine)
    for part in ("params", "sd"):
        np.testing.assert_allclose(*(jax.tree.leaves(getattr(x, part)) for x in (each["y"], alone)), rtol=1e-3)
    total = sum(ss.log_likelihood(model, x, AT) for x in series.values())
    np.testing.assert_allclose(ss.log_likelihood(model, ss.Panel(series), AT), total, rtol=1e-10)
    sampled = ss.fit(model, series["y"], ss.NUTS(target_acceptance=0.95), start=alone)
    assert all(abs(sampled.params[name] - alone.params[name]) < alone.sd[name] / 2 for name in AT)


@pytest.mark.slow
def test_an_explosive_transition_gives_the_filters_answer():
    model = Given(lambda *given: (1.6 * two_cycles(*given)[0], *two_cycles(*given)[1:]), ((1.0, 4),))
    data = ss.Data(np.random.default_rng(0).normal(size=(300, 2)), u=0.0)
    np.testing.assert_allclose(ss.log_likelihood(model, data, AT), ss.filter(model, data, AT).log_likelihood, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seasonal regression", "factors"])
def test_every_mode_of_differentiation_agrees(name):
    model, data = CASES[name], data_for(CASES[name])

    def value(x):
        return ss.log_likelihood(model, data, dict(zip(AT, x, strict=True)))

    x, gradient = jnp.array(list(AT.values())), list(exact_gradient(model, data).values())
    linear = jax.linearize(value, x)[1]
    for found in (jax.jit(jax.jacfwd(value))(x), jax.jacfwd(value)(x), jax.vmap(linear)(jnp.eye(3))):
        np.testing.assert_allclose(found, gradient, rtol=1e-6)
    slopes = jax.jit(jax.vmap(jax.grad(value)))
    differences = (slopes(x + 1e-5 * np.eye(3)) - slopes(x - 1e-5 * np.eye(3))) / 2e-5
    for hessian in (jax.hessian(value), jax.jit(jax.jacrev(jax.grad(value)))):
        np.testing.assert_allclose(hessian(x), differences, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_lowers_for_cuda(name):
    model, data = CASES[name], data_for(CASES[name])
    assert_lowers_for_cuda(
        lambda key: jax.grad(lambda p: ss.log_likelihood(model, data, p))(AT | {"a": jax.random.uniform(key)})
    )


def test_a_remembered_call_still_refuses_and_sees_changes():
    scale = [1.0]

    class Scaled(ss.Model):
        def prior(self):
            return {"sd": dist.HalfNormal()}

        def observation(self, p, data):
            return dist.Normal(data.inputs["x"], scale[0] * p["sd"])

    model, data = Scaled(), ss.Data([1.0], x=[0.0])
    assert ss.log_likelihood(model, data, {"sd": 1.0}) == pytest.approx(dist.Normal().log_prob(1.0))
    for bad, cause in [(-1.0, "outside the support"), (np.ones(2), "must have shape")]:
        with pytest.raises(ss.InputError, match=cause):
            ss.log_likelihood(model, data, {"sd": bad})
    scale[0], data.inputs["x"] = 2.0, jnp.array([4.0])
    assert ss.log_likelihood(model, data, {"sd": 1.0}) == pytest.approx(dist.Normal(4.0, 2.0).log_prob(1.0))


def test_tracing_finds_the_zeros_that_hold_for_every_argument_and_no_others():
    def matrix(a):
        rotated = jnp.roll(jnp.eye(4), 1, 0).at[0, 0].set(a) * jnp.array([1.0, 0.0, a, 2.0])
        return jnp.where(a > 0, rotated, rotated.T) @ jnp.diag(jnp.exp(a * jnp.arange(4)))

    (known,) = known_values(jax.make_jaxpr(matrix)(0.0))
    np.testing.assert_array_equal(known != 0, (jax.jit(matrix)(1.0) != 0) | (jax.jit(matrix)(-1.0) != 0))


class Held(ss.StateSpaceModel):
    move: Any

    def initial(self, p):
        return dist.Normal(jnp.zeros(len(self.move)))

    def transition(self, p, x, step):
        return dist.Normal(self.move @ x, jnp.sqrt(step.dt))

    def observation(self, p, x, step):
        return dist.Normal(x[0])


def test_the_zeros_of_a_field_are_known_and_so_is_what_is_constant():
    def moves(model, data, even):
        found = matrices.transitions(ss.System(model, data, {}), data, even)
        return found.matrix.known != 0, found.matrix.varies, found.cov.varies

    for move, even in [(np.eye(5, k=1), False), (np.eye(5, k=-2), True)]:
        pattern, *varies = compiled.inspect(moves, Held(move), ss.Data(np.zeros(3)), even)
        np.testing.assert_array_equal(pattern, move != 0)
        assert varies == [False, not even]


@pytest.mark.parametrize("seed", range(3))
def test_a_banded_product_is_the_dense_one(seed):
    rng, size = np.random.default_rng(seed), 16
    pattern = sum(np.eye(size, k=k) for k in rng.integers(-6, 7, 2)) > 0
    pattern[rng.integers(size)] = pattern[:, rng.integers(size)] = pattern[*rng.integers(size, size=2)] = True
    matrix, cov = pattern * rng.normal(size=(size, size)), np.cov(rng.normal(size=(size, 40)))
    layouts = Layout.of(pattern), Layout.of(pattern.T)
    assert layouts[0] is not None

    def products(matrix):
        move, back = map(Banded.of, (matrix, matrix.T), layouts)
        return move @ cov, move @ cov[0], move.sandwich(back, Workspace.of(cov, move.margin), cov).matrix

    for found, expected in zip(
        jax.jit(products)(matrix), (matrix @ cov, matrix @ cov[0], matrix @ cov @ matrix.T + cov), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
def test_one_compiled_likelihood_serves_every_optimizer(no_fallback, compilations):
    model = CASES["arma"]
    data = ss.simulate(model, AT, ss.Data(t=np.arange(ROWS), u=0.0))
    fit = ss.fit(model, data, ss.MaximumLikelihood(), start=AT)
    assert fit.log_likelihood == pytest.approx(
        exactly(model, data.replace(inputs={"u": np.zeros(ROWS)}), fit.params)[0]
    )
    compilations.clear()
    ss.fit(model, data, ss.MaximumLikelihood(tolerance=1e-9, max_iterations=99), level=0.9, start=AT)
    assert not [x for x in compilations if "derivatives" in x["fun_name"]]
    ss.fit(model, data, ss.MAP(), start=AT)
    assert len([x for x in compilations if "derivatives" in x["fun_name"]]) == 1  # the prior's
