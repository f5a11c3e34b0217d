"""An edit to anything that a model reads is seen by the next call, and an unchanged model compiles nothing."""

import dataclasses
import functools
import types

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

DATA = ss.Data(NOISE[:30])
SD = 10.0


def test_a_changed_global_is_seen_by_a_fit_and_an_equal_one_compiles_nothing(monkeypatch, compilations):
    class Mean(ss.Model):
        def prior(self):
            return {"mu": dist.Normal(0.0, SD)}

        def observation(self, p, data):
            return dist.Normal(p["mu"], 1.0)

    ss.fit(Mean(), DATA, ss.MAP())
    monkeypatch.setitem(globals(), "SD", 0.1)
    assert ss.fit(Mean(), DATA, ss.MAP()).params["mu"] == pytest.approx(NOISE[:30].sum() / 130, abs=1e-6)
    compilations.clear()
    monkeypatch.setitem(globals(), "SD", float("0.1"))
    monkeypatch.setitem(globals(), "data", "a global that only shares a name with an argument")
    ss.fit(Mean(), DATA, ss.MAP())
    assert not compilations


SETTINGS = {
    "a global": ("x = 1.0", "x", "x = 2.0"),
    "a dict": ("x = {'a': [1.0]}", "x['a'][0]", "x['a'][0] = 2.0"),
    "an array in place": ("x = np.ones(3)", "x[1]", "x[1] = 2.0"),
    "a JAX array": ("x = jnp.ones(3)", "x[1]", "x = x * 2"),
    "a frame in place": (
        "x = pd.DataFrame({'a': [1.0], 'b': ['text']})",
        "x['a'].to_numpy()[0]",
        "x.loc[0, 'a'] = 2.0",
    ),
    "a namespace": ("x = types.SimpleNamespace(sd=1.0)", "x.sd", "x.sd = 2.0"),
    "an object": ("class C:\n  def get(self): return self.sd\nx = C(); x.sd = 1.0", "x.get()", "x.sd = 2.0"),
    "slots": ("class C:\n  __slots__ = ('sd',)\nx = C(); x.sd = 1.0", "x.sd", "x.sd = 2.0"),
    "a module": ("x = types.ModuleType('settings'); x.sd = 1.0", "x.sd", "x.sd = 2.0"),
    "a distribution": ("x = dist.Normal(0.0, 1.0)", "x.scale", "x = dist.Normal(0.0, 2.0)"),
    "a class attribute": ("", "self.extra", "Model.extra = 2.0"),
    "a method": ("", "self.helper()", "Model.helper = lambda self: 2.0"),
    "a helper": ("def f(): return 1.0", "f()", "def f(): return 2.0"),
    "a helper's global": ("x = 1.0\ndef f(): return (lambda: x)()", "f()", "x = 2.0"),
    "a default": ("def f(a=1.0): return a", "f()", "f.__defaults__ = (2.0,)"),
    "a partial": ("x = 1.0\nf = functools.partial(lambda a: a * x, 1.0)", "f()", "x = 2.0"),
    "a jitted helper": ("x = 1.0\nf = jax.jit(lambda a: a * x)", "f(1.0)", "x = 2.0"),
    "a mapped helper": ("x = 1.0\nf = jax.vmap(lambda a: a * x)", "f(jnp.ones(1))[0]", "x = 2.0"),
    "a loop's body": ("x = 1.0\ndef f(i, a): return a * x", "jax.lax.fori_loop(0, 1, f, 1.0)", "x = 2.0"),
    "a shadowed builtin": ("", "abs(1.0)", "abs = lambda a: 2.0"),
}


@pytest.mark.parametrize("kind", SETTINGS)
def test_every_kind_of_edit_is_seen(kind, compilations):
    before, read, edit = SETTINGS[kind]
    cell = {"__name__": "notebook", "types": types, "functools": functools, "pd": pd, "np": np}
    cell |= {"jax": jax, "jnp": jnp, "dist": dist, "ss": ss}
    model = (
        "class Model(ss.Model):\n  extra = 1.0\n  def helper(self): return 1.0\n"
        f"  def observation(self, p, data): return dist.Normal(0.0, {read})"
    )
    exec(f"{before}\n{model}", cell)
    for sd, code in ((1.0, ""), (2.0, edit)):
        exec(code, cell)
        assert ss.log_likelihood(cell["Model"](), DATA, {}) == pytest.approx(stats.norm(0, sd).logpdf(DATA.y).sum())
    compilations.clear()
    ss.log_likelihood(cell["Model"](), DATA, {})
    assert not compilations


def test_a_closure_is_seen_by_a_numpyro_function_a_field_and_a_stream():
    sd = 1.0

    def function(y=None):
        numpyro.sample("y", dist.Normal(0.0, sd), obs=y)

    class Noisy(Walk):
        noise: object

        def observation(self, p, x, step):
            return dist.Normal(x, self.noise())

    converted, noisy = ss.from_numpyro(function), Noisy(lambda: sd)
    stream = ss.online(noisy, WALK)
    for sd in (1.0, 2.0):
        assert ss.log_likelihood(converted, DATA, {}) == pytest.approx(stats.norm(0, sd).logpdf(DATA.y).sum())
        assert ss.log_likelihood(noisy, DATA, WALK) == pytest.approx(ss.log_likelihood(Walk(), DATA, WALK | {"r": sd}))
        assert stream.update(np.nan, 0.0).innovation_cov[0, 0] == pytest.approx(1 + sd**2)


def test_an_edit_may_change_what_the_model_is():
    curved = False

    class Edited(Walk):
        def observation(self, p, x, step):
            return dist.Normal(jnp.sinh(x) if curved else x, p["r"])

    assert ss.filter(Edited(), DATA, WALK).engine == "Kalman"
    curved = True
    assert ss.filter(Edited(), DATA, WALK).engine == "UKF"


def test_a_model_that_counts_its_own_calls_compiles_once(compilations):
    calls = []

    class Counted(Walk):
        def observation(self, p, x, step):
            calls.append(1)
            return super().observation(p, x, step)

    for _ in range(2):
        compilations.clear()
        ss.log_likelihood(Counted(), DATA, WALK)
        ss.filter(Counted(), DATA, WALK)
    assert calls
    assert not compilations


def test_a_checkpoint_notices_a_changed_dict_of_settings(tmp_path):
    settings = {"shift": 0.0}

    def estimator(data):
        return {"r": data.y.std() + settings["shift"]}

    options = {"truth": WALK, "design": ss.Data(t=np.arange(5)), "replicates": 4, "checkpoint": tmp_path}
    ss.study(Walk(), estimator, **options)
    settings["shift"] = 1.0
    with pytest.raises(ss.InputError, match="shift was 0, and is now 1"):
        ss.study(Walk(), estimator, **options)


class Spread(ss.Model):
    unit: float = 1.0

    def prior(self):
        return {"log_s": dist.Normal(0.0, 2.0), "unit": self.unit, "s": lambda p: p["unit"] * jnp.exp(p["log_s"])}

    def observation(self, p, data):
        return dist.Normal(0.0, p["s"])


def test_a_derived_entry_follows_its_parameter_and_a_fixed_one_can_be_given():
    fit = ss.fit(Spread(), DATA, ss.MaximumLikelihood())

    def right(sd):
        return pytest.approx(stats.norm(0, sd).logpdf(DATA.y).sum())

    assert ss.log_likelihood(Spread(), DATA, fit.params | {"log_s": 1.0}) == right(np.e)
    assert ss.log_likelihood(Spread(), DATA, fit.params | {"log_s": 1.0, "unit": 2.0}) == right(2 * np.e)
    assert ss.log_likelihood(Spread(unit=2.0), DATA, fit) == right(2 * fit.params["s"])
    assert jax.grad(lambda x: ss.log_likelihood(Spread(), DATA, fit.params | {"log_s": x}))(1.0) < -1


@pytest.mark.slow
def test_a_fit_remembers_its_filter_in_every_verb_and_across_a_save(tmp_path):
    data, diffuse = ss.Data(100 + 0.3 * NOISE[:40].cumsum() + NOISE[40:80]), ss.DiffuseKalman()
    fit = ss.fit(Walk(), data, ss.MaximumLikelihood(filter=diffuse))
    fit.save(tmp_path / "fit.nc")
    first = ss.Data(t=[0.0])
    for found in (fit, ss.load(tmp_path / "fit.nc")):
        assert ss.log_likelihood(Walk(), data, found) == pytest.approx(fit.log_likelihood)
        assert ss.filter(Walk(), data, found).engine == ss.smooth(Walk(), data, found).engine == "DiffuseKalman"
        assert ss.online(Walk(), found).update(100.0).mean == pytest.approx(100)
        assert ss.predict(Walk(), data, found, first).mean == pytest.approx(100, abs=2)
        assert ss.forecast(Walk(), ss.Data([100.0]), found, 1).mean == pytest.approx(100)
    assert ss.filter(Walk(), data, fit, ss.Kalman()).engine == "Kalman"
    assert ss.bootstrap(Walk(), data, fit=fit, replicates=2).table["log_likelihood"].size == 2


def test_a_saved_fit_says_that_it_lacks_a_filter_of_your_own():
    fit = ss.Fit.of_values(WALK, "Walk", "given")
    with pytest.warns(ss.InputWarning, match="your own filter Mine"):
        ss.filter(Walk(), DATA, dataclasses.replace(fit, settings={"filter": {"name": "Mine"}}))


def test_a_sampled_correlation_can_be_used():
    class Pair(ss.Model):
        def prior(self):
            return {"factor": dist.LKJCholesky(2, 1.0)}

        def observation(self, p, data):
            return dist.MultivariateNormal(jnp.zeros(2), scale_tril=p["factor"])

    data = ss.Data(NOISE[:120].reshape(60, 2) @ np.array([[1, 0.6], [0, 0.8]]))
    fit = ss.fit(Pair(), data, ss.AdaptiveMH())
    assert_allclose(np.linalg.norm(fit.params["factor"], axis=1), 1)
    assert_allclose(fit.params["factor"], fit.draws["factor"].mean((0, 1)), atol=0.02)
    assert_allclose(ss.predict(Pair(), data, fit, ss.Data(t=[0.0])).sd, 1.0, atol=0.15)
    as_first_released = dataclasses.replace(fit, params={"factor": fit.draws["factor"].mean((0, 1))})
    assert ss.log_likelihood(Pair(), data, as_first_released) == pytest.approx(
        ss.log_likelihood(Pair(), data, fit.params)
    )
