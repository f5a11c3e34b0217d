"""``converged`` is found out, an estimate on a bound is named, and no number is given that has no meaning."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from statespace.models import emulator, trajectory
from statespace.models.flux import select_pieces
from tests.zoo import NOISE, WALK, Walk

pytestmark = pytest.mark.filterwarnings("error::statespace.core.errors.BoundaryWarning")

OPTIMIZERS = [ss.MaximumLikelihood(), ss.MaximumLikelihood(differences=True)]
X = NOISE[100:160]


class Written(ss.Model):
    priors: object
    observed: object

    def prior(self):
        return self.priors()

    def observation(self, p, data):
        return self.observed(p)


def two(first, second, observed):
    return Written(lambda: {"a": first(), "b": second()}, lambda p: observed(p["a"], p["b"]))


RIDGES = {
    "a sum": two(dist.Normal, dist.Normal, lambda a, b: dist.Normal(a + b, 1.0)),
    "a product": two(dist.Normal, dist.Normal, lambda a, b: dist.Normal(a * b, 1.0)),
    "two variances": two(dist.HalfNormal, dist.HalfNormal, lambda a, b: dist.Normal(0.0, jnp.hypot(a, b))),
    "one unused": two(dist.Normal, dist.HalfNormal, lambda a, b: dist.Normal(a, 1.0)),
    "one that cancels": two(dist.Normal, dist.Normal, lambda a, b: dist.Normal(a + jnp.log(jnp.exp(b / 3)) - b / 3)),
}


@pytest.mark.parametrize("engine", OPTIMIZERS, ids=["gradients", "differences"])
@pytest.mark.parametrize("name", RIDGES)
def test_no_optimizer_passes_a_model_that_is_not_identified(name, engine):
    for seed in range(5):
        with pytest.warns(ss.ConvergenceWarning):
            ss.fit(RIDGES[name], ss.Data(2 + NOISE[60 * seed :][:60]), engine, seed)


@pytest.mark.parametrize("engine", OPTIMIZERS, ids=["gradients", "differences"])
def test_a_model_that_is_only_badly_scaled_passes(engine):
    years = np.arange(1961.0, 2021.0)
    model = two(dist.Normal, dist.Normal, lambda a, b: dist.Normal(a + b * years, 1.0))
    fit = ss.fit(model, ss.Data(NOISE[:60]), engine)
    assert_allclose([fit.params["b"], fit.params["a"]], np.polyfit(years, NOISE[:60], 1), rtol=1e-3)


@pytest.mark.slow
def test_em_says_when_parameters_are_not_identified():
    class Sum(Walk):
        def prior(self):
            return {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0), "q": dist.HalfNormal(1.0)}

        def transition(self, p, x, step):
            return dist.Normal(0.5 * x, p["q"])

        def observation(self, p, x, step):
            return dist.Normal(x + p["a"] + p["b"], 0.5)

    class Variances(ss.LatentModel):
        def prior(self):
            return {"a": dist.HalfNormal(1.0), "b": dist.HalfNormal(1.0)}

        def latent(self, p, data):
            return dist.Normal(0.0, p["a"])

        def observation(self, p, z, data):
            return dist.Normal(z, p["b"])

    for model in (Sum(), Variances()):
        with pytest.warns(ss.ConvergenceWarning, match="do not determine"):
            assert np.isnan(ss.fit(model, ss.Data(1 + NOISE[:60]), ss.EM()).sd["a"])


BOUNDS = {
    "a cap": (two(dist.Normal, dist.Uniform, lambda a, b: dist.Normal(a + b * X)), 3 * X + NOISE[:60]),
    "zero": (two(dist.Normal, dist.HalfNormal, lambda a, b: dist.Normal(a, jnp.hypot(b, 2.0))), NOISE[:60]),
    "infinity": (
        two(dist.Normal, dist.Normal, lambda a, b: dist.Bernoulli(logits=a + b * (X > 1))),
        (X > 1) | (NOISE[:60] > 0),
    ),
}


@pytest.mark.parametrize("engine", OPTIMIZERS, ids=["gradients", "differences"])
@pytest.mark.parametrize("name", BOUNDS)
def test_an_estimate_on_a_bound_is_named(name, engine, tmp_path):
    model, y = BOUNDS[name]
    with pytest.warns(ss.BoundaryWarning, match="estimate of b lies on the edge"):
        ss.fit(model, ss.Data(y), engine).save(tmp_path / "fit.nc")
    fit = ss.load(tmp_path / "fit.nc")
    assert (fit.diagnostics["on_bound"], fit.diagnostics["converged"]) == (["b"], True)
    assert "with b on a bound" in repr(fit)


def test_a_study_counts_the_estimates_on_a_bound():
    model = two(dist.Normal, dist.HalfNormal, lambda a, b: dist.Normal(a, jnp.hypot(b, 1.0)))
    design = ss.Data(t=np.arange(30))
    table = ss.study(model, ss.MaximumLikelihood(), truth={"a": 0.0, "b": 0.3}, design=design, replicates=200).table
    assert 50 < table["on_bound"].sum() < 150
    assert table["b"][table["on_bound"] == 1].max() < 0.15
    assert table["b"][table["on_bound"] == 0].min() > 0.03


def test_a_slope_at_its_cap_is_named():
    with pytest.warns(ss.BoundaryWarning, match=r"slopes\[0\]"):
        select_pieces(fluxes=1e-14 * (1 + 1e-4 * np.abs(NOISE[:12])))


def test_a_gradient_that_is_not_finite_is_named():
    model, data = two(dist.Normal, dist.HalfNormal, lambda a, b: dist.Normal(a + jnp.sqrt(b * (X > 0)))), ss.Data(X)
    with pytest.warns(ss.ConvergenceWarning, match="gradient is not finite"):
        ss.fit(model, data, ss.MaximumLikelihood())
    fit = ss.fit(model, data, ss.MaximumLikelihood(differences=True))
    assert fit.params["a"] == pytest.approx(X[X <= 0].mean(), abs=1e-3)


def test_tune_says_when_it_stops_at_its_cap():
    class Endless(ss.Model):
        def prior(self):
            return {"a": dist.ImproperUniform(dist.constraints.real, (), ())}

        def log_likelihood(self, p, data):
            return p["a"]

    with pytest.warns(ss.ConvergenceWarning, match="stopped short"):
        ss.fit(Endless(), ss.Data([1.0]), ss.Tune())


def test_a_chain_with_one_parameter_that_never_moves_has_not_mixed():
    stuck = ss.ConditionalBlock("b", lambda p, data: dist.Delta(p["b"]))
    with pytest.warns(ss.ConvergenceWarning, match="not mixed"):
        ss.fit(RIDGES["a sum"], ss.Data(NOISE[:9]), ss.Gibbs(blocks=[stuck], chains=1), start={"b": 0.0})


def test_a_calibration_says_when_its_parameters_are_not_identified():
    x = np.linspace(0, 1, 20)
    field, options = (
        {"x": x, "y": 2 * x + 0.1 * NOISE[:20]},
        {"bounds": {"a": (0.5, 3), "b": (0.5, 3)}, "replicates": 0},
    )
    assert emulator.calibrate(field, lambda x, a, b: a * x + b - 1, "y", **options).fit.diagnostics["converged"]
    with pytest.warns(ss.ConvergenceWarning, match="does not determine"):
        assert not emulator.calibrate(field, lambda x, a, b: a * b * x, "y", **options).fit.diagnostics["converged"]


@pytest.mark.slow
def test_a_live_track_says_when_its_chain_has_stalled():
    stream = trajectory.TrackStream(engine=ss.SlidingWindow(10, 40, learning=20, components=20, step_size=1e4))
    for second in range(3):
        stream.update(second, 50 + 1e-5 * second, 8.0)
    assert "collapsed" in stream.tracker.fit.diagnostics["message"]


@pytest.mark.parametrize(
    "flat",
    [
        lambda: dist.ImproperUniform(dist.constraints.real, (), ()),
        lambda: dist.Normal().mask(False),
        lambda: dist.Normal().mask(False).expand([1]).to_event(1),
    ],
)
def test_an_improper_prior_has_no_evidence(flat):
    model, data = Written(lambda: {"mu": flat()}, lambda p: dist.Normal(p["mu"], 1.0)), ss.Data(NOISE[:20])
    fit = ss.fit(model, data, ss.Laplace())
    assert np.isnan(fit.log_evidence)
    assert fit.diagnostics["log_evidence_up_to_a_constant"] == pytest.approx(
        fit.log_likelihood + np.log(np.pi / 10) / 2
    )
    with pytest.raises(ss.EngineError, match="improper"):
        ss.fit(model, data, ss.PowerPosterior())


def test_likelihoods_in_different_units_are_not_ranked_in_silence():
    y = 0.5 * NOISE[:40].cumsum() + NOISE[40:80]
    plain, diffuse = (ss.fit(Walk(), ss.Data(y), ss.Laplace(filter=x)) for x in (ss.Kalman(), ss.DiffuseKalman()))
    assert np.isnan(diffuse.log_evidence)
    with pytest.warns(ss.InputWarning, match="diffuse states"):
        ss.compare(plain, diffuse)
    with pytest.warns(ss.InputWarning, match="different values of y"):
        ss.compare(plain, ss.fit(Walk(), ss.Data(y / 2), ss.Laplace(filter=ss.Kalman())))


class Break(Walk):
    def initial(self, p):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, p, x, step):
        return dist.Normal(x, jnp.array([p["q"], 0.0]))

    def observation(self, p, x, step):
        return dist.Normal(x[0] + x[1] * step.inputs["after"], p["r"])


def test_a_diffuse_effect_that_was_never_seen_stays_unknown():
    data, diffuse = ss.Data(NOISE[:40], after=np.zeros(40)), ss.DiffuseKalman()
    found, level = ss.smooth(Break(), data, WALK, diffuse, draws=2), ss.smooth(Walk(), data, WALK, diffuse)
    assert np.isinf(found.sd[:, 1]).all()
    assert np.isnan(found.draws).all((0, 1)).tolist() == [False, True]
    assert_allclose(found.sd[:, :1], level.sd)
    for verb in (ss.forecast, ss.predict):
        with pytest.warns(ss.ConvergenceWarning, match="t = 41 has no finite variance"):
            ahead = verb(Break(), data, WALK, ss.Data(t=[40, 41], after=[0.0, 1.0]), diffuse)
        assert_allclose(ahead.sd, [np.sqrt(level.sd[-1, 0] ** 2 + 1.09), np.inf])
        assert ahead.lower[1] == -np.inf


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_diffuse_regressor_may_be_in_any_unit(unit):
    found, right = (
        ss.smooth(Break(), ss.Data(NOISE[:40], after=u * (3 + X[:40])), WALK, ss.DiffuseKalman()) for u in (unit, 1)
    )
    assert_allclose(found.mean * np.array([1, unit]), right.mean, rtol=1e-7)
    assert_allclose(found.sd * np.array([1, unit]), right.sd, rtol=1e-7)
    assert found.log_likelihood + np.log(unit) == pytest.approx(right.log_likelihood)


class Points(ss.ComponentModel):
    max_components = 3

    def count(self, p):
        return dist.Poisson(1.0)

    def component(self, p):
        return {"at": dist.Normal()}

    def observation(self, p, components, active, data):
        return dist.Normal(components["at"] @ active, 1.0)


def test_a_parameter_named_count_is_not_overwritten():
    class Counted(Points):
        def prior(self):
            return {"count": dist.Gamma(2.0)}

    with pytest.raises(ss.ModelError, match=r"'count'.*rename"):
        ss.fit(Counted(), ss.Data(NOISE[:5]))
    with pytest.raises(ss.ModelError, match=r"'count'.*rename"):
        ss.simulate(Counted(), {"count": 1.0}, ss.Data(t=np.arange(5)))


@pytest.mark.parametrize(
    ("base", "written", "meant"),
    [
        (Points, "log_interactions", "log_interaction"),
        (Points, "log_interation", "log_interaction"),
        (Points, "localchange", "local_change"),
        (Points, "start_component", "start_components"),
        (Points, "priors", "prior"),
        (Walk, "default_filters", "default_filter"),
        (Walk, "Start", "start"),
        (Walk, "transition_stats", "transition_statistics"),
        (ss.LatentModel, "mstep", "m_step"),
        (ss.LatentModel, "log_lik", "log_likelihood"),
    ],
)
def test_a_misspelled_method_is_named(base, written, meant):
    model = type(base)("Slip", (base,), {written: lambda self: None, "__module__": __name__})()
    with pytest.raises(ss.InputWarning, match=f"Slip.{written} .* did you mean {meant}\\?"):
        ss.fit(model, ss.Data(NOISE[:5]))


def test_a_helper_with_a_similar_name_passes():
    class Helped(Walk):
        def starting(self):
            return 0.0

        def plot(self):
            return None

        def initial(self, p):
            return dist.Normal(self.starting(), 1.0)

    assert np.isfinite(ss.log_likelihood(Helped(), ss.Data(NOISE[:5]), WALK))
