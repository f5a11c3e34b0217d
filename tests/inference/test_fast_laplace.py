import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from statespace.numerics import sweep
from tests.zoo import LINEAR, Counts, linear_case


def test_the_sweep_inverts_and_whitens_at_any_scale():
    rng = np.random.default_rng(0)
    scale, root = 10.0 ** rng.uniform(-6, 6, 11), rng.normal(size=(11, 14))
    plain, residual = root @ root.T, rng.normal(size=11)
    cov = plain * scale * scale[:, None]
    inverse, log_det = sweep.invert(cov)
    assert_allclose(inverse * scale * scale[:, None], np.linalg.inv(plain), rtol=1e-9)
    assert_allclose(log_det, np.linalg.slogdet(cov)[1])
    assert_allclose(sweep.whiten(cov, residual * scale), np.linalg.solve(np.linalg.cholesky(plain), residual))
    assert np.isnan(sweep.invert(plain - 0.9 * np.diag(plain.diagonal()))[1])


def test_it_equals_the_kalman_filter_on_a_linear_model():
    model, data, _ = linear_case()
    fast, exact = (ss.smooth(model, data, LINEAR, engine) for engine in (ss.FastLaplaceFilter(), ss.Kalman()))
    for ours, theirs in zip(jax.tree.leaves(fast), jax.tree.leaves(exact), strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


def test_its_first_and_second_derivatives_equal_differences():
    data = ss.Data([3, 0, np.nan, 40, 2, 1])

    def at(sd):
        return ss.log_likelihood(Counts(), data, {"sd": sd}, ss.FastLaplaceFilter())

    below, middle, above = (at(0.6 + step) for step in (-1e-3, 0, 1e-3))
    slope, bend = jax.jvp(jax.grad(at), (0.6,), (1.0,))
    assert_allclose([slope, bend], [(above - below) / 2e-3, (above - 2 * middle + below) / 1e-6], rtol=1e-3)


class Wild(Counts):
    def observation(self, p, x, step):
        return dist.StudentT(3.0, x, 0.1 * jnp.ones(()))


def test_it_equals_the_factored_filter_where_the_density_is_not_concave():
    data = ss.Data([1.2, 2.5, 0.3, 9.0, 0.5])
    fast, factored = (ss.filter(Wild(), data, {"sd": 1.0}, f) for f in (ss.FastLaplaceFilter(), ss.LaplaceFilter()))
    assert_allclose(fast.mean[:3], factored.mean[:3], atol=1e-6)
    assert np.isfinite(fast.log_likelihood)
