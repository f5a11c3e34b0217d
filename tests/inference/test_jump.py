import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import integrate, special, stats

import statespace as ss
from statespace.numerics.mixing import mixing
from statespace.numerics.small import log_abs_det
from statespace.numerics.splitmix import light_key

pytestmark = pytest.mark.filterwarnings("ignore:.*(capacity|not mixed):statespace.core.errors.ConvergenceWarning")

BASIS = np.array([[1.0, 0.2, -0.4], [0.3, -1.1, 0.5], [0.9, 0.8, 0.1]])
DATA = ss.Data([2.9, -0.7, 1.8])


def assert_mean(draws, expected):
    """Within four Monte Carlo errors, which must be small enough to tell."""
    draws = np.asarray(draws, float)
    error = draws.std() / np.sqrt(mixing(draws)[1])
    assert error < 0.06 * draws.std()
    assert abs(draws.mean() - expected) < 4 * error


class Sources(ss.ComponentModel):
    """Each component adds a normal amount of one of three patterns, so that the evidence is a Gaussian density."""

    max_components = 4

    def prior(self):
        return {"rate": dist.Gamma(4.0, 2.0)}

    def count(self, p):
        return dist.Poisson(p["rate"])

    def component(self, p):
        return {
            "kind": dist.Categorical(jnp.array([0.5, 0.3, 0.2])),
            "amount": lambda c: dist.Normal(0.5 * c["kind"], 1.0),
            "width": dist.LogNormal(0.3, 0.5),
        }

    def observation(self, p, components, active, data):
        return dist.Normal(self.signal(ss.Group(components, active)), 0.6)

    def signal(self, group):
        return jnp.where(group.active, group.components["amount"], 0.0) @ jnp.asarray(BASIS)[group.components["kind"]]


class LocalSources(Sources):
    def proposal(self, p, data):
        return {"amount": lambda c: dist.Normal(1.0 - c["kind"], 1.5)}

    def local_change(self, p, kept, removed, added, data):
        rest = data.y - self.signal(kept)
        return (((rest - self.signal(removed)) ** 2).sum() - ((rest - self.signal(added)) ** 2).sum()) / 0.72


class Share(ss.SplitMerge):
    def auxiliary(self, p, component, data):
        return {"gap": dist.Normal(0.2, component["width"]), "share": dist.Kumaraswamy(2.0, 3.0)}

    def split(self, c, u):
        first = {"amount": c["amount"] / 2 + u["gap"], "width": 2 * c["width"] * u["share"]}
        return first, {"amount": c["amount"] / 2 - u["gap"], "width": 2 * c["width"] * (1 - u["share"])}

    def merge(self, a, b, v):
        whole = {"amount": a["amount"] + b["amount"], "width": (a["width"] + b["width"]) / 2}
        return whole, {"gap": (a["amount"] - b["amount"]) / 2, "share": a["width"] / (a["width"] + b["width"])}

    def affinity(self, a, b):
        return jnp.exp(-0.5 * a["amount"] * b["width"])


class Loose(ss.SplitMerge):
    """Both ways draw values, so that no total is kept and the pair can reach every state alone."""

    def auxiliary(self, p, component, data):
        return {"gap": dist.Normal(0.2, 0.7), "other": lambda u: dist.Normal(u["gap"], 1.2)}

    def merge_auxiliary(self, p, a, b, data):
        return {"back": dist.Normal(0.1 * b["amount"], 0.8)}

    def split(self, c, u):
        first, second = 0.8 * c["amount"] + u["gap"], u["other"] ** 3 / 9 + u["other"] / 3
        return {"amount": first}, {"amount": second}, {"back": u["gap"] - 0.3 * c["amount"]}

    def merge(self, a, b, v):
        whole, other = (a["amount"] - v["back"]) / 1.1, 2 * jnp.sinh(jnp.arcsinh(4.5 * b["amount"]) / 3)
        return {"amount": whole}, {"gap": v["back"] + 0.3 * whole, "other": other}

    def affinity(self, a, b):
        return jnp.exp(-0.3 * a["amount"] * b["amount"] + 0.2 * b["amount"])


class Turn(ss.ChangeKind):
    def auxiliary(self, p, component, data):
        return {"kind": dist.Categorical(jnp.array([0.2, 0.3, 0.5])), "factor": dist.LogNormal(0.2, 0.4)}

    def change(self, c, u):
        new = {
            "kind": u["kind"],
            "amount": c["amount"] + 0.5 * (u["kind"] - c["kind"]),
            "width": c["width"] * u["factor"],
        }
        return new, {"kind": c["kind"], "factor": 1 / u["factor"]}


def count_prior(least=0):
    chances = stats.nbinom(4, 2 / 3).pmf(np.arange(5)) * (np.arange(5) >= least)
    return chances / chances.sum()


def count_posterior():
    evidence = np.zeros(5)
    for count in range(5):
        for kinds in itertools.product(range(3), repeat=count):
            rows = BASIS[list(kinds)]
            density = stats.multivariate_normal(0.5 * np.array(kinds) @ rows, rows.T @ rows + 0.36 * np.eye(3))
            evidence[count] += np.array([0.5, 0.3, 0.2])[list(kinds)].prod() * density.pdf(np.asarray(DATA.y))
    return evidence * count_prior() / (evidence @ count_prior())


@pytest.fixture(scope="module")
def fit():
    engine = ss.ReversibleJump(moves=[ss.BirthDeath(), ss.Update(), Share(), Turn()], draws=8000, chains=2, sweep=10)
    with pytest.warns(ss.ConvergenceWarning, match="raise max_components"):
        return ss.fit(LocalSources(), DATA, engine)


def test_the_posterior_of_the_count_equals_exact_enumeration(fit):
    exact = count_posterior()
    for count in range(1, 5):
        assert_mean(fit.draws["count"] == count, exact[count])
    assert_mean(fit.draws["rate"], exact @ (4 + np.arange(5)) / 3)


def test_the_running_likelihood_equals_a_recomputation(fit):
    last = {name: x[0, -1] for name, x in fit.components.items()}
    active = ~np.isnan(last["amount"])
    signal = last["amount"][active] @ BASIS[last["kind"][active].astype(int)]
    assert active.sum() == fit.draws["count"][0, -1]
    assert fit.diagnostics["log_likelihoods"][0, -1] == pytest.approx(stats.norm(signal, 0.6).logpdf(DATA.y).sum())


def test_a_fit_reports_each_move_and_is_saved_whole(fit, tmp_path):
    rates = fit.diagnostics["acceptance_by_move"]
    assert set(rates) == {"birth", "death", "update", "split", "merge", "Turn", "parameters"}
    assert all(0.02 < rate < 0.9 for rate in rates.values())
    fit.save(tmp_path / "fit.nc")
    again = ss.load(tmp_path / "fit.nc")
    np.testing.assert_equal(again.components, fit.components)
    assert list(again.summary().index) == ["rate", "count"]


class Never(Sources):
    def count(self, p):
        return dist.Categorical(jnp.asarray(count_prior(1)))

    def prior(self):
        return {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "moves",
    [None, [ss.BirthDeath()], [Loose()], [ss.BirthDeath(0.01), Turn()]],
    ids=["default", "birth", "split", "kind"],
)
def test_with_the_likelihood_off_the_chain_returns_the_prior(moves):
    fit = ss.fit(Never(), DATA, ss.ReversibleJump(moves=moves, power=0.0, draws=40_000, sweep=50))
    assert fit.diagnostics["capacity_reached"] == 0
    for count in range(1, 5):
        assert_mean(fit.draws["count"] == count, count_prior(1)[count])
    assert_mean(np.nanmean(fit.components["kind"], -1), 0.7)
    assert_mean(np.nanmean(fit.components["amount"], -1), 0.35)
    assert_mean(np.nanmean(np.log(fit.components["width"]), -1), 0.3)


@pytest.mark.slow
def test_the_default_moves_need_no_code():
    fit = ss.fit(Sources(), DATA)
    assert fit.engine == "ReversibleJump"
    assert_mean(fit.draws["count"], count_posterior() @ np.arange(5))


class Tilted(ss.ComponentModel):
    """The interaction only tilts each point, so that the normaliser is known."""

    max_components = 40

    def prior(self):
        return {"tilt": dist.Normal(0.0, 1.0)}

    def count(self, p):
        return dist.Poisson(4.0)

    def component(self, p):
        return {"x": dist.Uniform(0.0, 1.0)}

    def log_interaction(self, p, components, active, data):
        return p["tilt"] * (components["x"] * active).sum()

    def log_likelihood(self, p, components, active, data):
        return jnp.where(active, jnp.log(4 * components["x"]), 0.0).sum() - 0.5 * (active.sum() - 7.0) ** 2


@pytest.mark.slow
def test_parameters_under_an_interaction_match_a_known_normalizer():
    def weight(tilt):
        each = integrate.quad(lambda x: 4 * x * np.exp(tilt * x), 0, 1)[0]
        counts = np.arange(41)
        terms = stats.poisson(4).pmf(counts) * each**counts * np.exp(-0.5 * (counts - 7) ** 2)
        return stats.norm.pdf(tilt) * terms.sum() / np.exp(4 * (special.exprel(tilt) - 1))

    grid = np.linspace(-4, 4, 400)
    weights = np.array([weight(tilt) for tilt in grid])
    fit = ss.fit(Tilted(), DATA, ss.ReversibleJump(draws=6000, exchange=ss.Exchange(steps=300)))
    assert_mean(fit.draws["tilt"], weights @ grid / weights.sum())


def test_simulated_data_hold_their_components():
    data = ss.simulate(Sources(), {"rate": 2.0}, ss.Data(t=np.arange(3.0), count=3))
    assert data.y.shape == (3,)
    assert np.isnan(data.latent["amount"]).tolist() == [False, False, False, True]


def test_other_engines_and_other_models_are_refused():
    with pytest.raises(ss.EngineError, match="unknown number of components; ReversibleJump would work"):
        ss.fit(Sources(), DATA, ss.NUTS())
    with pytest.raises(ss.ModelError, match="no likelihood of its parameters alone"):
        ss.log_likelihood(Sources(), DATA, {"rate": 1.0})
    with pytest.raises(ss.ModelError, match="has no max_components"):
        ss.fit(ss.ComponentModel(), DATA)
    with pytest.raises(ss.EngineError, match="must be an instance"):
        ss.fit(Sources(), DATA, ss.ReversibleJump(moves=[ss.BirthDeath]))


def test_a_merge_that_does_not_undo_the_split_is_refused():
    class Careless(Share):
        def merge(self, a, b, v):
            whole, u = super().merge(a, b, v)
            return whole, u | {"gap": 2 * u["gap"]}

    with pytest.raises(ss.ModelError, match="Careless is no bijection"):
        ss.fit(Never(), DATA, ss.ReversibleJump(moves=[Careless()]))


def test_the_determinant_needs_no_pivots():
    matrix = np.random.default_rng(0).normal(size=(9, 9)) * (1 - np.eye(9))
    assert log_abs_det(jnp.asarray(matrix)) == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_light_keys_give_even_and_unrelated_streams():
    def draws(index):
        key = jax.random.fold_in(light_key(jax.random.key(0)), index)
        return jnp.hstack(
            [jax.random.uniform(k, (2,)) for k in (key, *jax.random.split(key), jax.random.fold_in(key, 1))]
        )

    u = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(50_000)))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(np.hstack([u[1:], u[:-1]]).T) - np.eye(16)).max() < 4.5 / np.sqrt(len(u))


@pytest.mark.slow
def test_the_manuals_change_points_on_the_coal_disasters(shared_data):
    page = (Path(__file__).resolve().parents[2] / "docs" / "jumps.md").read_text(encoding="utf-8")
    example = {"__name__": __name__}
    exec(page.split("```py\n")[1].split("years = ")[0], example)
    events, edges = np.histogram(pd.read_csv(shared_data / "reference" / "coal.csv")["date"], np.arange(1851, 1964))
    fit = ss.fit(example["ChangePoints"](), ss.Data(events, edges[:-1] + 0.5))
    assert fit.draws["count"].min() >= 1
    assert (np.abs(fit.components["year"] - 1890) < 7).any(-1).mean() > 0.9
    assert fit.params["first_rate"] == pytest.approx(3.1, abs=0.4)
