import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import statespace as ss
from statespace.models.flux import (
    BrokenPareto,
    KnownFluxes,
    SourceCounts,
    UnknownPieces,
    select_pieces,
    simulate_sources,
)

SLOPES, THRESHOLDS = np.array([0.3, 1.0, 3.0]), np.array([1e-17, 8e-17, 1.8e-16])
CURVE = np.array([[1e-17, 0.2], [3e-17, 0.7], [1e-16, 1.0]])


def log_law(u, slopes=SLOPES, thresholds=THRESHOLDS):
    """The density of the log flux."""
    edges = np.log(thresholds)
    piece = np.searchsorted(edges, u, "right") - 1
    return (
        np.log(slopes[piece])
        - np.r_[0, np.cumsum(np.diff(edges) * slopes[:-1])][piece]
        - slopes[piece] * (u - edges[piece])
    )


def adaptive(log_factor, thresholds=THRESHOLDS, top=1e-12):
    """The log of the mean of a factor under the law, by SciPy."""

    def log_integrand(u):
        return log_law(u, thresholds=thresholds) + log_factor(np.exp(u))

    edges = np.log(thresholds)
    grid = np.linspace(edges[0], np.log(top), 100_001)
    values = log_integrand(grid)
    bulk = np.flatnonzero(values > values.max() - 40)
    cuts = np.linspace(grid[max(bulk[0] - 1, 0)], grid[bulk[-1]], 6)
    cuts = np.unique(np.r_[cuts, edges.clip(cuts[0], cuts[-1])])
    parts = (
        integrate.quad(lambda u: np.exp(log_integrand(u) - values.max()), *ends, epsrel=1e-9)[0]
        for ends in itertools.pairwise(cuts)
    )
    return values.max() + np.log(sum(parts))


def test_the_distribution_is_consistent():
    law, x = BrokenPareto(SLOPES, THRESHOLDS), np.geomspace(1.01e-17, 1e-15, 9)
    assert_allclose(law.log_prob(x), log_law(np.log(x)) - np.log(x))
    assert_allclose(jax.vmap(jax.grad(law.cdf))(x), np.exp(law.log_prob(x)))
    assert_allclose(law.icdf(law.cdf(x)), x)
    assert law.cdf(1e-18) == 0
    assert stats.kstest(law.sample(jax.random.key(0), (4000,)), law.cdf).pvalue > 1e-3
    assert BrokenPareto([[1.0], [2.0]], [3.0]).sample(jax.random.key(0), (5,)).shape == (5, 2)


@pytest.mark.parametrize("scale", [1.0, 1e-3])
@pytest.mark.parametrize("background", [0.0, 10.0])
def test_the_likelihood_equals_adaptive_quadrature(background, scale):
    model, counts = SourceCounts(3), np.array([0, 1, 12, 100, 810, 1e4, 1e6])
    expected = [
        adaptive(lambda s, y=y: stats.poisson.logpmf(y, 1e19 * s + background), scale * THRESHOLDS) for y in counts
    ]
    p = model.params_of(SLOPES, scale * THRESHOLDS)
    found = [ss.log_likelihood(model, ss.Data([y], area=1e19, background=background), p) for y in counts]
    assert_allclose(found, expected, atol=1e-7, rtol=0)
    whole = ss.log_likelihood(model, ss.Data(counts, area=1e19, background=background), p, ss.Quadrature(72))
    assert_allclose(whole, sum(expected), atol=1e-6, rtol=0)


def test_the_gradient_equals_differences():
    target = ss.Target(SourceCounts(2), ss.Data([80, 105, 480, 530, 2000], area=1e19, background=10.0))
    x = np.asarray(target.unconstrain(target.model.params_of([0.5, 3.0], [1e-17, 5e-17])))
    value_and_grad = jax.jit(jax.value_and_grad(target.log_likelihood))
    differences = [(value_and_grad(x + h)[0] - value_and_grad(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(value_and_grad(x)[1], differences, rtol=1e-5)


@pytest.mark.parametrize("cut", [{"limit": 150}, {"completeness": CURVE}], ids=["limit", "completeness"])
def test_a_cut_catalogue_is_renormalised(cut):
    def share(s):
        return np.log(np.interp(np.log(s), np.log(CURVE[:, 0]), CURVE[:, 1])) if "completeness" in cut else 0.0

    found = adaptive(lambda s: share(s) + stats.poisson.logsf(cut.get("limit", 0) - 1, 1e19 * s + 10))
    expected = adaptive(lambda s: share(s) + stats.poisson.logpmf(170, 1e19 * s + 10)) - found
    model = SourceCounts(3, **cut)
    value = ss.log_likelihood(model, ss.Data([170], area=1e19, background=10.0), model.params_of(SLOPES, THRESHOLDS))
    assert_allclose(value, expected, atol=1e-5)


def test_the_default_fit_recovers_the_law_and_bic_its_pieces():
    table = simulate_sources(2)
    found = select_pieces(table["counts"], table["area"], 10.0, max_pieces=2)
    assert found.pieces == 2
    assert (np.abs(found.slopes - [0.5, 3]) < 4 * found.fit.sd["slopes"]).all()
    assert_allclose(found.thresholds, [1e-17, 5e-17], rtol=0.12)
    assert_allclose(found.table["bic"][2], 4 * np.log(200) - 2 * found.log_likelihood)
    sources = found.sources()
    assert 0.89 < table["flux"].between(sources["lower"], sources["upper"]).mean() < 0.995


def test_known_fluxes_get_the_best_break_of_all():
    flux = np.sort(simulate_sources(2, 60)["flux"].to_numpy())
    u, best = np.log(flux), -np.inf
    for edge in np.r_[u, u + 1e-9][np.r_[u, u] > u[0] + np.log(1.5)]:
        with np.errstate(all="ignore"):
            slopes = np.array(
                [(u < edge).sum() / (np.minimum(u, edge) - u[0]).sum(), (u >= edge).sum() / (u - edge).clip(0).sum()]
            )
            best = np.fmax(best, (log_law(u, slopes.clip(0.05, 10), np.exp([u[0] - 1e-13, edge - 1e-13])) - u).sum())
    found = select_pieces(fluxes=flux, max_pieces=2)
    assert_allclose(found.fits[2].log_likelihood, best, atol=1e-4)
    assert_allclose(found.fits[1].params["slopes"], 1 / (u - u[0]).mean())


def test_a_completeness_curve_undoes_the_flattening_of_known_fluxes():
    model = KnownFluxes(completeness=CURVE)
    data = ss.simulate(model, model.params_of([1.2], [1e-17]), ss.Data(t=np.arange(3000)))
    assert abs(ss.fit(model, data).params["slopes"][0] - 1.2) < 0.08
    assert 1 / np.log(data.y / 1e-17).mean() < 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_all_schemes_climb_and_the_woven_ones_reach_the_maximum():
    model, data = SourceCounts(), ss.Data(simulate_sources(1, background=0.0)["counts"], area=1e19)
    best = ss.fit(model, data)
    for scheme in ("sufficient", "ancillary", "alternating", "interwoven"):
        fit = ss.fit(model, data, ss.EM(scheme), start={"slopes": [2.0], "least_flux": 2e-17})
        path = fit.diagnostics["log_likelihood_path"]
        assert np.diff(path).min() > -1e-6
        assert path[-1] > (best.log_likelihood - 0.1 if scheme in ("alternating", "interwoven") else path[0] + 10)
    found = ss.PowerPosterior().over_latents(model, data, best)
    assert abs(found.log_evidence - best.log_likelihood) < 4.5 * found.se
    drawn = ss.fit(model, data, ss.NUTS(400, 300))
    assert abs(drawn.params["slopes"] - best.params["slopes"]) < 0.5 * best.sd["slopes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": [3, 4.5, 6, 7, 8]}, "negative or fractional: pass raw counts"),
        ({"counts": [3, -4, 6, 7, 8]}, "negative or fractional"),
        ({"area": 0.0}, "area is not a positive number"),
        ({"background": [1.0, 2.0]}, "one a source"),
        ({"counts": [3, 4]}, "at least 5 sources"),
        ({"limit": 5}, "below the limit"),
        ({"fluxes": [1.0] * 5}, "either counts"),
        ({"completeness": [[1.0, 2.0], [2.0, 3.0]]}, "up to 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ss.InputError, match=message):
        select_pieces(**{"counts": [3, 4, 6, 7, 8], "area": 1e19} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not mixed:statespace.core.errors.ConvergenceWarning")
@pytest.mark.parametrize("exact", [True, False])
def test_reversible_jump_finds_the_number_of_pieces(exact):
    sources = simulate_sources(2)
    data = ss.Data(sources["flux"]) if exact else ss.Data(sources["counts"], area=1e19, background=10.0)
    fit = ss.fit(UnknownPieces(1e-18, 1e-15), data, ss.ReversibleJump(draws=600, warmup=300, chains=2))
    two = fit.draws["count"] == 2
    assert two.mean() > 0.5
    assert fit.draws["count"].min() == 2
    thresholds = np.sort(fit.components["threshold"][two][:, :2])
    np.testing.assert_allclose(np.median(thresholds, 0), [1e-17, 5e-17], rtol=0.15)
