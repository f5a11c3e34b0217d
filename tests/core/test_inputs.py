"""Integers of any width, indices, whole-number observations and masks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from tests.zoo import NOISE, WALK, Walk


class Given(ss.Model):
    mean: object

    def prior(self):
        return {"a": dist.Normal(jnp.zeros(3), 10.0)}

    def observation(self, p, data):
        return dist.Normal(self.mean(p["a"], data.inputs["x"]), 1.0)


A = {"a": [1.0, 5.0, 9.0]}


@pytest.mark.parametrize("kind", ["int8", "uint8", "int16", "Int16", "uint32", "uint64", "float16"])
def test_narrow_numbers_do_not_overflow(kind):
    def square(x, y=None):
        numpyro.sample("y", dist.Normal((x - 50) ** 3, 1.0), obs=y)

    model, x = Given(lambda a, x: (x - 50) ** 3), pd.Series([30, 100, 120])
    y, right = (x - 50) ** 3, pytest.approx(3 * stats.norm.logpdf(0))
    assert ss.log_likelihood(model, ss.Data(y, x=x.astype(kind)), A) == right
    assert ss.log_likelihood(ss.from_numpyro(square, x=x.astype(kind)), ss.Data(y), {}) == right
    assert jax.jit(lambda x: ss.log_likelihood(model, ss.Data(y, x=x), A))(x.to_numpy(kind.lower())) == right


SLIPS = {
    "an index": lambda a, x: a[x],
    "a map": lambda a, x: jax.vmap(lambda i: a[i])(x),
    "a loop": lambda a, x: jax.lax.map(lambda i: a[i], x),
    "a jitted helper": jax.jit(lambda a, x: a[x]),
    "a table of indices": lambda a, x: a[jnp.arange(3)[x]],
    "a sum by group": lambda a, x: jax.ops.segment_sum(jnp.ones(len(x)), x, 3) @ a,
    "below minus the length": lambda a, x: a[-x - 1],
}
DELIBERATE = {
    "counted from one": lambda a, x: a[x - 1],
    "from the end": lambda a, x: a[-x],
    "guarded": lambda a, x: jnp.where(x < 3, a[x], 0.0),
    "clipped": lambda a, x: a.at[x].get(mode="clip"),
    "interpolated": lambda a, x: jnp.interp(x, jnp.arange(3.0), a),
}
FROM_ONE = ss.Data([1, 1, 5, 5, 9, 9], x=[1, 1, 2, 2, 3, 3])


@pytest.mark.parametrize("name", SLIPS)
def test_an_index_out_of_range_is_named(name):
    for _ in range(2):
        with pytest.warns(ss.InputWarning, match=r"past the end of an array of length 3, at line \d+ of test_inputs"):
            ss.log_likelihood(Given(SLIPS[name]), FROM_ONE, A)
    ss.log_likelihood(Given(SLIPS[name]), ss.Data([1, 1, 5, 5, 9, 9], x=[0, 0, 1, 1, 2, 2]), A)


@pytest.mark.parametrize("name", DELIBERATE)
def test_an_index_that_does_no_harm_passes(name):
    assert np.isfinite(ss.log_likelihood(Given(DELIBERATE[name]), FROM_ONE, A))


@pytest.mark.slow
def test_every_verb_names_an_index_out_of_range():
    class Shifted(Walk):
        def observation(self, p, x, step):
            return dist.Normal(x + jnp.arange(3.0)[step.inputs["x"]], p["r"])

    class Listed(Walk):
        def transition(self, p, x, step):
            return dist.Normal(x + jnp.arange(3.0)[step.index], p["q"])

    model, inside = Given(SLIPS["an index"]), ss.Data([1.0, 2.0, 3.0], x=[0, 1, 2])
    stream = ss.online(Shifted(), WALK)
    stream.update(1.0, x=2)
    for call, named in [
        (lambda: ss.fit(model, FROM_ONE, ss.MAP()), "the input 'x' runs from 1 to 3"),
        (lambda: ss.simulate(model, A, ss.Data(x=[3])), "from 3 to 3"),
        (lambda: ss.predict(model, inside, A, ss.Data(x=[0, 7])), "from 0 to 7"),
        (lambda: ss.study(model, ss.MAP(), truth=A, design=FROM_ONE, replicates=2), "from 1 to 3"),
        (lambda: ss.smooth(Shifted(), FROM_ONE, WALK), "from 1 to 3"),
        (lambda: ss.forecast(Shifted(), inside, WALK, ss.Data(t=[5], x=[3])), "from 3 to 3"),
        (lambda: ss.forecast(Listed(), ss.Data([1.0, 2.0, 3.0]), WALK, 1), "step.index runs from 3 to 3"),
        (lambda: stream.update(1.0, x=3), "from 3 to 3"),
        (lambda: ss.log_likelihood(Given(lambda a, x: a[3]), inside, A), "Indices begin at 0"),
    ]:
        with pytest.warns(ss.InputWarning, match=named):
            call()


def chain(y=None):
    rows = numpyro.sample("rows", dist.Dirichlet(jnp.ones((2, 2))).to_event(1))
    numpyro.sample("y", dist.Categorical(rows[y[:-1]]), obs=y[1:])


class Chain(ss.Model):
    def prior(self):
        return {"rows": dist.Dirichlet(jnp.ones((2, 2)))}

    def log_likelihood(self, p, data):
        return jnp.log(p["rows"][data.y[:-1], data.y[1:]]).sum()


@pytest.mark.parametrize("model", [ss.from_numpyro(chain), Chain()], ids=["NumPyro", "class"])
def test_whole_numbers_in_y_can_index(model):
    y, p = [0, 0, 0, 1, 1, 0, 0, 1, 0], {"rows": np.full((2, 2), 0.5)}
    assert ss.log_likelihood(model, ss.Data(y), p) == pytest.approx(8 * np.log(0.5))
    assert_allclose(ss.fit(model, ss.Data(y), ss.MaximumLikelihood()).params["rows"][:, 0], [3 / 5, 2 / 3], atol=1e-3)
    for odd in (0.5, np.nan):
        with pytest.raises(ss.InputError, match=f"whole numbers.*row 2 holds {odd}"):
            ss.log_likelihood(model, ss.Data([0, 1, odd, 1]), p)
    with pytest.warns(ss.InputWarning, match="y runs from 1 to 2"):
        ss.log_likelihood(model, ss.Data([1, 2, 1, 1]), p)


def test_a_fraction_is_no_category():
    class Die(ss.Model):
        def observation(self, p, data):
            return dist.Categorical(jnp.ones(3) / 3)

    assert ss.log_likelihood(Die(), ss.Data([0, 1.5]), {}) == -np.inf


class Sensors(Walk):
    def observation(self, p, x, step):
        d = dist.Normal(x * jnp.array([1.0, 2.0]), p["r"])
        return d.mask(step.inputs["ok"]).to_event(1) if "ok" in step.inputs else d


OK = np.array([[1, 1], [0, 1], [0, 0], [1, 0], [1, 1]], bool)
Y = NOISE[:10].reshape(5, 2)
MASKED, MISSING = ss.Data(np.where(OK, Y, -999.0), ok=OK), ss.Data(np.where(OK, Y, np.nan))


@pytest.mark.parametrize(
    "engine",
    [
        ss.Kalman(),
        ss.DiffuseKalman(),
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (ss.EKF(), ss.UKF(), ss.FastLaplaceFilter(), ss.ParticleFilter(50, "guided"))
        ),
    ],
    ids=lambda engine: engine.name,
)
def test_a_masked_observation_is_a_missing_one(engine):
    found, right = (ss.smooth(Sensors(), data, WALK, engine) for data in (MASKED, MISSING))
    for part in ("mean", "log_likelihood", "innovations"):
        assert_allclose(getattr(found, part), getattr(right, part))
    assert ss.log_likelihood(Sensors(), MASKED, WALK, engine) == pytest.approx(right.log_likelihood)


@pytest.mark.slow
def test_the_ensemble_filter_leaves_a_masked_observation_out():
    found, right = (ss.fit(Sensors(), data, ss.EnsembleKalman(100)) for data in (MASKED, MISSING))
    assert found.params == pytest.approx(right.params)
    assert found.diagnostics["observed_rows"] == 4


def test_a_mask_that_follows_the_state_is_not_taken_for_gaussian():
    class Censored(Walk):
        def observation(self, p, x, step):
            return dist.Normal(x, p["r"]).mask(x > 0)

    class Vague(Walk):
        def initial(self, p):
            return dist.Normal(0.0, 1.0).mask(False)

    with pytest.raises(ss.EngineError, match="ParticleFilter would work"):
        ss.filter(Censored(), ss.Data(NOISE[:5]), WALK, ss.UKF())
    with pytest.raises(ss.ModelError, match="Diffuse"):
        ss.filter(Vague(), ss.Data(NOISE[:5]), WALK)


@pytest.mark.parametrize(
    "engine", [ss.Kalman(), ss.DiffuseKalman(), ss.LaplaceFilter()], ids=lambda engine: engine.name
)
def test_an_empty_row_may_lack_its_inputs(engine):
    class Priced(Walk):
        def observation(self, p, x, step):
            mean = x * step.inputs["price"]
            return dist.StudentT(9.0, mean, p["r"]) if engine.name == "LaplaceFilter" else dist.Normal(mean, p["r"])

    holed, whole = (ss.Data([1.0, np.nan, 2.0], price=[1.0, x, 2.0]) for x in (np.nan, 7.0))
    found, right = (jax.value_and_grad(ss.log_likelihood, 2)(Priced(), data, WALK, engine) for data in (holed, whole))
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(right))
    assert np.isnan(ss.filter(Priced(), holed, WALK, engine).innovation_cov).ravel().tolist() == [False, True, False]


def test_a_missing_covariate_does_not_pass_for_a_certain_no():
    class Logistic(ss.Model):
        def observation(self, p, data):
            return dist.Bernoulli(logits=data.inputs["x"])

    with pytest.warns(ss.InputWarning, match="'x' is missing in row 1"):
        assert np.isnan(ss.log_likelihood(Logistic(), ss.Data([1, 0], x=[0.3, np.nan]), {}))
