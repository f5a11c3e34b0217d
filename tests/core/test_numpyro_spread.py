"""A NumPyro function has the density that NumPyro gives it, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from numpyro.infer.util import potential_energy
from scipy import stats

import statespace as ss
from tests.zoo import NOISE

Y, X, GROUP = NOISE[:12], NOISE[12:24], np.arange(12) % 3


def hierarchy(group, y=None):
    tau = sample("tau", dist.HalfCauchy(1.0))
    with plate("groups", 3), handlers.reparam(config={"a": LocScaleReparam(0)}):
        a = sample("a", dist.Normal(1.0, tau))
    with plate("rows", 12):
        sample("y", dist.StudentT(4.0, a[group], 1.0), obs=y)


def weighted(x, y=None):
    with handlers.scale(scale=0.5):
        mu = sample("mu", dist.Normal(0, 2))
    with handlers.scale(scale=jnp.exp(x)):
        sample("y", dist.Normal(mu, 1), obs=y)


def masked(x, y=None):
    mu = sample("mu", dist.Normal(0, 2).mask(False))
    with handlers.mask(mask=x > 0):
        sample("y", dist.LogNormal(mu, 1), obs=y * x)
    numpyro.factor("penalty", -(mu**4))


def imputed(x, y=None):
    mu = sample("mu", dist.Normal(0, 2))
    sample("y", dist.Normal(mu, 1).expand([12]), obs=y, obs_mask=x > 0)


def autoregression(y=None):
    phi, sd = sample("phi", dist.Uniform(-1, 1)), sample("sd", dist.Exponential())

    def step(before, seen):
        x = sample("x", dist.Normal(phi * before, sd))
        sample("y", dist.Normal(x, sample("noise", dist.Uniform(0.5, 2.0))), obs=seen)
        return x, None

    scan(step, 0.0, y)


def branching(y=None):
    mu = sample("mu", dist.Normal())
    sd = cond(mu > 0, lambda _: sample("sd", dist.HalfNormal(1.0)), lambda _: sample("sd", dist.HalfNormal(3.0)), None)
    sample("y", dist.Normal(mu, sd), obs=y)


def correlated(x, y=None):
    factor, sd = sample("factor", dist.LKJCholesky(2, 2.0)), sample("sd", dist.HalfNormal(), sample_shape=(2,))
    sample("y", dist.MultivariateNormal(jnp.zeros(2), scale_tril=sd[:, None] * factor), obs=jnp.stack([x, y], 1))


def mixture(y=None):
    shares, ceiling = sample("shares", dist.Dirichlet(jnp.ones(2))), sample("ceiling", dist.Gamma(2.0))
    means = sample("means", dist.Uniform(-ceiling, ceiling).expand([2]).to_event(1))
    sample("y", dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, 1.0)), obs=y)


def classes(group, y=None):
    rows = sample("rows", dist.Dirichlet(jnp.ones((2, 3))))
    parts = [dist.Categorical(row) for row in rows]
    either = dist.MixtureGeneral(dist.Categorical(jnp.array([0.3, 0.7])), parts, support=parts[0].support)
    sample("y", either, obs=group)


def ordinal(x, group, y=None):
    ordered = dist.TransformedDistribution(dist.Normal(jnp.zeros(2), 1), dist.transforms.OrderedTransform())
    with handlers.reparam(config={"b": TransformReparam()}):
        b = sample("b", dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(1.0, 2.0)))
    sample("y", dist.OrderedLogistic(b * x, sample("cuts", ordered)), obs=group)


def counts(x, y=None):
    gate, b = sample("gate", dist.Beta(2, 2)), sample("b", dist.TruncatedNormal(0.0, 1.0, low=-1.0))
    sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(b * x)), obs=jnp.floor(y**2))
    sample("soft", dist.Normal(jnp.stack([b, gate]), 3.0), obs=0.0)


def walk(y=None, **inputs):
    path = sample("path", dist.GaussianRandomWalk(sample("sd", dist.HalfNormal()), 12))
    sample("y", dist.Normal(path + inputs["x"], 1.0).to_event(1), obs=y)


def fixed_by_handlers(x, y=None):
    def inner():
        sd = sample("sd", dist.HalfNormal())
        sample("y", dist.Normal(sample("mu", dist.Normal()) + numpyro.param("b", 0.0) * x, sd), obs=y)

    handlers.substitute(handlers.condition(inner, {"sd": 2.0}), {"b": 0.7})()


SHAPES = {"rows": (2, 2)}
FUNCTIONS = [hierarchy, weighted, masked, imputed, autoregression, branching, correlated, mixture, classes, ordinal]
FUNCTIONS += [counts, walk, fixed_by_handlers]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_log_density_and_its_gradient_are_numpyros(function):
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    inputs = {name: jnp.asarray(x) for name, x in (("x", X), ("group", GROUP)) if name in names or function is walk}
    y = jnp.abs(Y) if function is masked else jnp.asarray(Y)
    target = ss.Target(ss.from_numpyro(function), ss.Data(y, **inputs))

    def theirs(position):
        ends = np.cumsum([target.coordinates([name]).sum() for name in target.layout.free])
        parts = zip(target.layout.free, jnp.split(position, ends[:-1]), strict=True)
        shapes = target.layout.shapes
        free = {k: x.reshape(shapes[k] if x.size == np.prod(shapes[k]) else SHAPES.get(k, -1)) for k, x in parts}
        return -potential_energy(handlers.seed(function, 0), (), inputs | {"y": y}, free)

    position = NOISE[100 : 100 + target.size]
    ours, right = (jax.jit(jax.value_and_grad(density))(position) for density in (target.log_density, theirs))
    assert np.isfinite(right[0])
    np.testing.assert_allclose(np.hstack(ours), np.hstack(right), rtol=1e-9, atol=1e-12)


def test_a_column_of_y_does_not_broadcast():
    def line(x, y=None):
        sample("y", dist.Normal(sample("b", dist.Normal(0, 10)) * x, 1), obs=y)

    for data in (ss.Data(pd.DataFrame({"y": Y}), x=X), ss.Data(Y, x=X[:, None])):
        with pytest.raises(ss.InputError, match="pair every row with every other"):
            ss.fit(ss.from_numpyro(line), data, ss.MAP())


def test_a_subsampled_plate_uses_every_row():
    def mean(y=None):
        mu = sample("mu", dist.Normal(0, 10))
        with plate("rows", 1000, subsample_size=10):
            sample("y", dist.Normal(mu, 1), obs=numpyro.subsample(y, 0))

    fit = ss.fit(ss.from_numpyro(mean), ss.Data(NOISE), ss.MaximumLikelihood())
    assert (fit.params["mu"], fit.sd["mu"]) == pytest.approx((NOISE.mean(), 1000**-0.5))


def test_only_what_is_missing_from_the_data_counts_as_missing():
    def observing(change):
        def function(y=None):
            sample("z", dist.Normal(0, 0.5), obs=change(y, sample("shift", dist.Normal(0, 3))))

        return ss.from_numpyro(function)

    y, shifted = np.exp(Y / 2), observing(lambda y, shift: jnp.log(y - shift))
    holed = ss.Data(np.append(y, np.nan))
    value, slope = jax.value_and_grad(lambda shift: ss.log_likelihood(shifted, holed, {"shift": shift}))(0.1)
    assert value == pytest.approx(stats.norm(0, 0.5).logpdf(np.log(y - 0.1)).sum())
    assert slope == pytest.approx((4 * np.log(y - 0.1) / (y - 0.1)).sum())
    assert np.isnan(ss.log_likelihood(shifted, holed, {"shift": 1.0}))
    assert np.isnan(ss.log_likelihood(observing(lambda y, shift: jnp.log(y)), ss.Data(Y), {"shift": 0.0}))
    with pytest.raises(ss.InputError, match="y has missing values"):
        ss.fit(observing(lambda y, shift: y - y.mean()), holed, ss.MAP())


def test_a_scaled_site_may_have_missing_values():
    found = ss.log_likelihood(ss.from_numpyro(weighted), ss.Data(np.append(Y, np.nan), x=np.append(X, 1)), {"mu": 0.3})
    assert found == pytest.approx(np.exp(X) @ stats.norm(0.3).logpdf(Y))


def test_part_of_a_value_that_must_be_whole_is_not_dropped():
    def path(y=None):
        sample("y", dist.GaussianRandomWalk(sample("sd", dist.HalfNormal()), 3), obs=y)

    with pytest.raises(ss.InputError, match="must be whole"):
        ss.fit(ss.from_numpyro(path), ss.Data([1.0, np.nan, 2.0]), ss.MAP())


def moving(y=None):
    def step(before, seen):
        x = sample("x", dist.Uniform(before - 1, before + 1))
        sample("y", dist.Normal(x, 0.1), obs=seen)
        return x, None

    scan(step, 0.0, y)


def bounded_from_outside(y=None):
    most = sample("most", dist.HalfNormal())
    scan(lambda _, seen: (None, sample("y", dist.Normal(sample("x", dist.Uniform(0, most))), obs=seen)), None, y)


def learnable(y=None):
    sample("y", dist.Normal(numpyro.param("b", 0.0), sample("sd", dist.HalfNormal())), obs=y)


def subsampled_in_a_scan(y=None):
    mu = sample("mu", dist.Normal())

    def step(_, row):
        with plate("rows", 6, subsample_size=2) as some:
            sample("y", dist.Normal(mu), obs=row[some])
        return None, None

    scan(step, None, y.reshape(2, 6))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (moving, "support of 'x', inside a scan"),
        (bounded_from_outside, "support of 'x', inside a scan"),
        (lambda y=None: sample("y", dist.Normal(sample("mu", dist.Normal()))), "observes nothing"),
        (learnable, "'b' by numpyro.param"),
        (subsampled_in_a_scan, "subsampled plate inside a scan"),
    ],
)
def test_what_cannot_be_honoured_is_refused(function, words):
    with pytest.raises(ss.ModelError, match=words):
        ss.fit(ss.from_numpyro(function), ss.Data(Y), ss.MAP())


def test_a_scanned_prior_has_an_evidence_and_a_scaled_one_has_none():
    def levels(y=None):
        scan(lambda _, seen: (None, sample("y", dist.Normal(sample("x", dist.Normal())), obs=seen)), None, y)

    found = ss.fit(ss.from_numpyro(levels), ss.Data(Y), ss.Laplace()).log_evidence
    assert found == pytest.approx(stats.norm(0, 2**0.5).logpdf(Y).sum())
    with pytest.raises(ss.EngineError, match="improper"):
        ss.fit(ss.from_numpyro(weighted), ss.Data(Y, x=X), ss.TemperedSMC())
