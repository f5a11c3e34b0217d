"""Hidden regimes, against enumeration of every path and against published maxima."""

import ast
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions as dist
from scipy import special, stats

import statespace as ss
from benchmarks.regime_models import Elk, GaussianHMM, SwitchingDrift, SwitchingMean, elk_panel, with_lags
from statespace.inference.filters.regimes import differ_by_labels

slow = pytest.mark.slow
T, U = np.array([0, 1, 1, 2.5, 3, 4]), np.array([np.nan, 0.5, -1, 0.2, 1, -0.4])
Y = np.array([[1.2, 0.3], [np.nan, -2.0], [0.4, np.nan], [np.nan, np.nan], [3.0, 1.0], [2.0, 3.0]])
P = {"rate": 0.7, "shape": np.array([1.0, 2.0, 5.0])}


def moves(rate, dt, u, floor, xp):
    """The third regime follows only the second, and with no floor is never left for the first."""
    weights = xp.array([[1, rate * dt, floor], [rate, 1, rate * xp.exp(u)], [floor, rate * dt, 1]])
    return weights / weights.sum(1, keepdims=True)


class Walker(ss.StateSpaceModel):
    floor: jax.Array

    def prior(self):
        return {"rate": dist.LogNormal(), "shape": dist.LogNormal(jnp.zeros(3))}

    def initial(self, p):
        return dist.Categorical(jnp.array([0.6, 0.4, 0.0]))

    def transition(self, p, x, step):
        return dist.Categorical(moves(p["rate"], step.dt, step.inputs["u"], self.floor, jnp)[x])

    def observation(self, p, x, step):
        return dist.Gamma(p["shape"][x], 2.0), dist.VonMises(1.0 * x, 1.5)


def enumerated(floor, rate=P["rate"], rows=6):
    paths = np.array(list(itertools.product(range(3), repeat=rows)))
    weights = np.array([0.6, 0.4, 0])[paths[:, 0]]
    for row in range(1, rows):
        dt = T[row] - T[row - 1]
        weights *= (moves(rate, dt, U[row], floor, np) if dt else np.eye(3))[paths[:, row - 1], paths[:, row]]
    seen = stats.gamma.pdf(Y[:rows, 0], P["shape"][paths], scale=0.5), stats.vonmises.pdf(Y[:rows, 1], 1.5, paths)
    weights *= np.nan_to_num(seen, nan=1.0).prod((0, 2))
    return np.log(weights.sum()), paths, weights / weights.sum()


@pytest.mark.filterwarnings("ignore::statespace.core.errors.InputWarning")
@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_the_filter_equals_enumeration(floor):
    model, data = Walker(jnp.asarray(floor)), ss.Data(Y, T, u=U)
    total, paths, weights = enumerated(floor)
    value, slopes = jax.value_and_grad(lambda p: ss.log_likelihood(model, data, p))(P)
    assert_allclose(value, total, rtol=1e-12)
    up, down = (enumerated(floor, P["rate"] + h)[0] for h in (1e-6, -1e-6))
    assert_allclose(slopes["rate"], (up - down) / 2e-6, rtol=1e-6)

    found = ss.smooth(model, data, P, draws=20_000)
    assert found.engine == "RegimeFilter"
    assert_allclose(found.pointwise_log_likelihood.sum(), total, rtol=1e-12)
    assert_allclose(found.probabilities, np.tensordot(weights, np.eye(3)[paths], 1), atol=1e-12)
    assert_array_equal(found.most_probable_path, paths[weights.argmax()])
    shares = np.bincount(np.asarray(found.draws[..., 0]) @ 3 ** np.arange(6)[::-1], minlength=len(paths)) / 20_000
    assert (np.abs(shares - weights) <= 5 * np.sqrt(weights / 20_000) + 2e-4 * (weights > 0)).all()
    assert list(found.to_frame().columns[2:]) == ["probability_0", "probability_1", "probability_2", "most_probable"]

    stream = ss.online(model, P)
    for row in range(3):
        now = stream.update(Y[row], T[row], u=U[row])
    _, paths, weights = enumerated(floor, rows=3)
    assert_allclose(now.probabilities, weights @ np.eye(3)[paths[:, -1]], atol=1e-12)


def test_a_regime_that_seemed_impossible_comes_back_after_a_million_rows():
    """Neither regime is ever left, and the first half of the rows puts the second behind by a million nats."""
    y, p = (
        np.repeat([0.0, 2.0], [499_999, 500_001]),
        {"moves": np.eye(2), "mean": np.array([0.0, 2.0]), "sd": np.ones(2)},
    )
    right = special.logsumexp([stats.norm.logpdf(y, mean).sum() for mean in p["mean"]]) - np.log(2)
    assert_allclose(ss.log_likelihood(GaussianHMM(), ss.Data(y), p), right, rtol=1e-9)


TRUTH = {"moves": np.array([[0.95, 0.05], [0.1, 0.9]]), "mean": np.array([-1.0, 1.5]), "sd": np.array([0.7, 1.2])}


@slow
def test_every_kind_of_engine_takes_regimes():
    model = GaussianHMM()
    data = ss.simulate(model, TRUTH, ss.Data(t=np.arange(400)))
    best = ss.fit(model, data, ss.MaximumLikelihood(), start=TRUTH)
    assert ss.fit(model, data, ss.EM(), start=TRUTH).log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)
    for engine in (ss.NUTS(400, 400, chains=2), ss.Laplace()):
        fit = ss.fit(model, data, engine, start=TRUTH)
        assert_allclose((fit.params["mean"] - best.params["mean"]) / best.sd["mean"], 0, atol=0.5)
    share = np.array([best.params["moves"][1, 0], best.params["moves"][0, 1]])
    far = ss.forecast(model, data, best, 100, draws=4000).mean[-1]
    assert far == pytest.approx(share @ best.params["mean"] / share.sum(), abs=0.1)
    with pytest.warns(ss.ConvergenceWarning, match="differ only by the labels"):
        assert ss.fit(model, data, ss.NUTS(400, 400, chains=12)).status == ss.Status.LABELS_DIFFER


def test_labels_are_told_from_other_disagreements():
    one = np.random.default_rng(0).dirichlet([0.1, 0.1, 0.1], 200)
    assert differ_by_labels(np.array([one, one, one[:, [1, 0, 2]]]))
    assert not differ_by_labels(np.array([one, one]))
    assert not differ_by_labels(np.array([one, one[:, [1, 0, 2]], one[::-1]]))


@slow
def test_the_maxima_of_hamilton_and_of_filardo():
    folder = Path(statsmodels.__file__).parent / "tsa" / "regime_switching" / "tests"
    growth = re.search(r"^rgnp = (\[.*?\])", (folder / "test_markov_autoregression.py").read_text(), re.M | re.S)[1]
    fit = ss.fit(SwitchingMean(), with_lags(np.array(ast.literal_eval(growth))), ss.MaximumLikelihood())
    assert fit.log_likelihood == pytest.approx(-181.2634, abs=1e-4)
    table = pd.read_csv(folder / "results" / "mar_filardo.csv")
    data = with_lags(table["dlip"].to_numpy()[1:], leading=table["dmdlleading"].to_numpy()[:-1])
    fit = ss.fit(SwitchingMean(driven=True), data, ss.MaximumLikelihood())
    assert fit.log_likelihood == pytest.approx(-586.5718, abs=1e-3)


@slow
@pytest.mark.filterwarnings("ignore::statespace.core.errors.BoundaryWarning")
def test_the_elk(shared_data):
    fit = ss.fit(Elk(), elk_panel(pd.read_csv(shared_data / "reference" / "elk.csv")), ss.MaximumLikelihood())
    assert_allclose(fit.params["step_mean"], [0.355, 3.36], rtol=0.02)


def switching_by_enumeration(y, stay, drift):
    """The log likelihood, and each row's smoothed chance of the second regime and mean of the walk."""
    logs, paths, means, seen = [], np.array(list(itertools.product((0, 1), repeat=len(y)))), [], ~np.isnan(y)
    for path in paths:
        inverse = np.linalg.inv(np.eye(len(y)) - np.diag(0.9 - 0.3 * path[1:], -1))
        mean = inverse @ np.r_[path[0], drift[path[1:]]]
        cov = inverse * np.r_[2.0, 0.2 + 0.5 * path[1:]] ** 2 @ inverse.T
        whole = (cov + np.diag((0.6 - 0.3 * path) ** 2))[np.ix_(seen, seen)]
        prior = np.log([0.7, 0.3][path[0]]) + np.log(np.where(np.diff(path), 1 - stay, stay)).sum()
        logs.append(prior + stats.multivariate_normal.logpdf(y[seen], mean[seen], whole))
        means.append(mean + cov[:, seen] @ np.linalg.solve(whole, (y - mean)[seen]))
    return special.logsumexp(logs), special.softmax(logs) @ paths, special.softmax(logs) @ np.array(means)


@pytest.mark.parametrize("smoothed", [False, pytest.param(True, marks=slow)])
def test_the_rao_blackwellized_filter_equals_enumeration(smoothed):
    y, p = np.array([0.3, -0.2, 1.1, np.nan, 2.6, 1.9, 1.0]), {"stay": 0.8, "drift": np.array([0.0, 1.0])}
    total, chances, means = switching_by_enumeration(y, *p.values())
    errors = np.array([ss.log_likelihood(SwitchingDrift(), ss.Data(y), p, seed=seed) for seed in range(100)]) - total
    assert errors.std() < 0.05
    assert abs(np.exp(errors).mean() - 1) < 4 * errors.std() / 10
    if smoothed:
        found = ss.smooth(SwitchingDrift(), ss.Data(y), p)
        assert found.engine == "RaoBlackwellFilter"
        assert_allclose(found.probabilities[:, 1], chances, atol=0.07)
        assert_allclose(found.mean[:, 1], means, atol=0.08)
        plain = ss.log_likelihood(SwitchingDrift(), ss.Data(y), p, ss.ParticleFilter(100_000))
        assert plain == pytest.approx(total, abs=0.1)
