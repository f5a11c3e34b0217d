"""What the library does to the process that it runs in: threads, flags, devices and the cache."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist

import statespace as ss
from statespace.core.runtime.startup import LOOP_OPTION, needs_loop_option, with_fast_loops
from tests.test_package import python


def test_a_model_that_is_being_traced_leaves_validation_on_for_other_threads():
    inside, checked = threading.Event(), threading.Event()

    class Slow(ss.Model):
        def observation(self, p, data):
            inside.set()
            assert checked.wait(60)
            return dist.Exponential(1.0)

    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(ss.log_likelihood, Slow(), ss.Data([-1.0]), {})
        try:
            assert inside.wait(60)
            with pytest.raises(ValueError, match="invalid scale"):
                dist.Normal(0.0, -1.0)
        finally:
            checked.set()
        assert found.result() == -np.inf


def test_threads_do_not_share_numpyros_handlers():
    def function(y=None):
        for number in range(5):
            threading.Event().wait(0.002)
            numpyro.sample(f"x{number}", dist.Normal())
        numpyro.sample("y", dist.Normal(), obs=y)

    def sites(rows):
        return ss.Target(ss.from_numpyro(function), ss.Data(np.zeros(rows))).layout.free

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(sites, range(1, 17))) == {("x0", "x1", "x2", "x3", "x4")}


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    code = f"import os, statespace, jax; print(jax.device_count(), {LOOP_OPTION!r} in os.environ['XLA_FLAGS'])"
    expected = f"3 {needs_loop_option()}"
    assert python(code, XLA_FLAGS=str(tmp_path / "flags")) == expected
    assert with_fast_loops(str(tmp_path / "absent")) == str(tmp_path / "absent")
    assert with_fast_loops('--xla_backend_extra_options="b=2"').startswith(
        f'--xla_backend_extra_options="{LOOP_OPTION}'
    )


@pytest.mark.parametrize(("fast", "expected"), [("1", "False"), ("0", "True")])
def test_dispatch_is_set_before_any_call_to_jax(fast, expected):
    code = "import statespace, jax; print(jax.config.read('jax_cpu_enable_async_dispatch'))"
    assert python(code, STATESPACE_FAST_LOOPS=fast) == expected


@pytest.fixture
def cache_settings(monkeypatch, tmp_path):
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.chdir(tmp_path)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("folder", ["own", "gs://bucket/jax"])
def test_the_cache_stays_where_jax_was_told_to_keep_it(folder, cache_settings, tmp_path):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 5.0)
    ss.use_cache()
    assert (jax.config.jax_compilation_cache_dir, jax.config.jax_persistent_cache_min_compile_time_secs) == (folder, 5)
    assert not (tmp_path / "gs:").exists()


ON_THREE_DEVICES = """
import statespace as ss, jax, numpy as np
from tests.zoo import NOISE, WALK, Walk

first, second, third = jax.devices()
data, ran_on = ss.Data(NOISE[:20]), []


class Noting(ss.Sampler):
    def init(self, target, start):
        return start

    def step(self, target, state, key):
        ran_on.append(jax.default_device.value)
        return state._replace(position=jax.random.normal(key, (2,))), {}


def results(data):
    states = ss.smooth(Walk(), data, WALK)
    others = ss.forecast(Walk(), data, WALK, 2).mean, ss.predict(Walk(), data, WALK, ss.Data(t=[0.5])).mean
    made = ss.simulate(Walk(), WALK, data).y
    fit = ss.fit(Walk(), data, Noting(warmup=0))
    (device,) = {ran_on[-1], *(device for x in (states.mean, *others, made) for device in x.devices())}
    study = ss.study(Walk(), lambda data: {"r": data.y.std()}, truth=WALK, design=data, replicates=6)
    return device, np.hstack([states.mean[:, 0], *others, made, fit.params["q"], study.table["r"]])


with jax.default_device(first):
    device, right = results(data)
with jax.default_device(second):
    chosen = results(data)
    assert ss.online(Walk(), WALK).update(1.0).mean == 0.5
placed = results(jax.device_put(data, third))
assert (device, chosen[0], placed[0]) == (first, second, third)
np.testing.assert_allclose([chosen[1], placed[1]], [right, right])
assert ss.Data(jax.device_put(NOISE, third)).y.devices() == {third}
mixed = data.replace(y=jax.device_put(data.y, second), t=jax.device_put(data.t, third))
assert ss.log_likelihood(Walk(), mixed, WALK) == ss.log_likelihood(Walk(), data, WALK)
"""


@pytest.mark.slow
def test_work_goes_to_the_default_device_or_to_that_of_the_data():
    python(ON_THREE_DEVICES, XLA_FLAGS="--xla_force_host_platform_device_count=3")


def test_batched_factorizations_on_all_cores_do_not_wait_for_each_other():
    script = """
import faulthandler
import jax, jax.numpy as jnp, numpy as np
from statespace.extend import on_all_cores

def roots(a):
    def one(x, _):
        cov = a @ a.mT + x * jnp.eye(64)
        return 1 + jnp.tanh(jnp.linalg.cholesky(cov).mean() + jnp.linalg.cholesky(2 * cov + 1).mean()), None
    return jax.lax.scan(one, 1.0, length=100)[0]

faulthandler.dump_traceback_later(120, exit=True)
a, roots = np.random.default_rng(0).normal(size=(32, 64, 64)), jax.jit(roots)
print(np.ptp(on_all_cores(lambda _: roots(a), range(4))))
"""
    assert float(python(script)) < 1e-12
