import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import statespace as ss
from statespace.core.model.params import checked
from tests.zoo import LEVEL, Counts, LocalLevel, Regression, level_data

MODEL, DATA = LocalLevel(), level_data(10)


def assert_one_sentence(call, words):
    with pytest.raises(ss.StateSpaceError, match=words) as caught:
        call()
    message = str(caught.value)
    assert message.endswith(".")
    assert "\n" not in message
    assert len(message) < 260


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ss.fit(MODEL, ss.Data([np.nan] * 3)), "All values of y are missing"),
        (lambda: ss.fit(MODEL, ss.Data(t=[0, 1])), "no observations"),
        (lambda: ss.fit(MODEL, ss.Data([])), "no observations"),
        (lambda: ss.fit(MODEL, [1.0, 2.0]), r"must be an ss\.Data"),
        (lambda: ss.fit(LocalLevel({1.0}), DATA), "cannot hold a set"),
        (lambda: ss.fit(LocalLevel, DATA), "not the class"),
        (
            lambda: ss.fit(MODEL, ss.Data(np.ones((5, 2)))),
            r"y has shape \(5, 2\), but LocalLevel.observation needs \(5,\)",
        ),
        (lambda: ss.fit(Regression(), ss.Data(np.ones((5, 1)), x=np.ones(5))), r"y has shape \(5, 1\)"),
        (lambda: ss.fit(MODEL, ss.Data([1, 2, 3], [0, 2, 1])), "backward at row 2"),
        (lambda: ss.fit(MODEL, ss.Data([1, 2, 3], u=[1, 2])), "'u' has 2 rows and the data have 3"),
        (lambda: ss.fit(Regression(), ss.Data([1, 2], z=[1, 2])), "Regression.observation asks for 'x'"),
        (lambda: ss.fit(MODEL, DATA, start={"level_sd": -1}), "starting value -1 of 'level_sd' is outside the support"),
        (lambda: ss.fit(MODEL, DATA, start={"level_sd": 0}), "outside the support"),
        (lambda: ss.fit(MODEL, DATA, start={"levl_sd": 1}), "no parameter 'levl_sd': it has level_sd and noise_sd"),
        (lambda: ss.fit(MODEL, DATA, level=95), "level must be a probability"),
        (lambda: ss.fit(MODEL, DATA, seed="a"), "seed must be"),
        (lambda: ss.filter(MODEL, DATA, {"level_sd": 1}), "No value is given for 'noise_sd'"),
        (lambda: ss.filter(MODEL, DATA, LEVEL | {"noise_sd": [1, 2]}), r"must have shape \(\), but has \(2,\)"),
        (lambda: ss.filter(MODEL, DATA, LEVEL | {"noise_sd": np.nan}), "outside the support"),
        (lambda: ss.simulate(MODEL, LEVEL, ss.Data()), "at least one time"),
        (lambda: ss.NUTS(draws=0), "NUTS's draws must be a whole number of at least 4"),
        (lambda: ss.ParticleFilter(method="best"), "bootstrap, auxiliary, guided or twisted"),
        (lambda: ss.DelayedAcceptance(surrogate=ss.EKF), "A surrogate is a filter"),
        (
            lambda: ss.fit(Counts(), ss.Data([1, -2]), ss.AdaptiveMH()),
            "likelihood of Counts is .* wherever the fit tried",
        ),
        (lambda: ss.fit(Regression(), ss.Data([1, 2], x=[1, np.nan]), ss.MAP()), "input 'x' has missing values"),
    ],
)
@pytest.mark.filterwarnings("ignore::statespace.core.errors.InputWarning")
def test_bad_input(call, words):
    assert_one_sentence(call, words)


class Faulty(LocalLevel):
    move: Callable = None

    def transition(self, p, x, step):
        return self.move(x)


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (lambda x: dist.Normal(x if x > 0 else -x, 1.0), r"Faulty.transition branches .* jnp\.where"),
        (lambda x: dist.Normal(x[None][x[None] > 0].sum(), 1.0), "Faulty.transition selects with a mask"),
        (lambda x: dist.Normal(np.exp(x), 1.0), "Faulty.transition hands a JAX value to NumPy"),
        (lambda x: dist.Normal(math.exp(x), 1.0), "Faulty.transition needs a plain Python number"),
        (lambda x: x, "must return a NumPyro distribution"),
        (lambda x: dist.Normal(jnp.ones(2) * x, 1.0), r"transition has shape \(2,\), but initial has \(\)"),
        (lambda x: dist.Normal(jnp.ones(2) + jnp.ones(3), 1.0), "Faulty.transition failed with TypeError"),
    ],
)
def test_a_fault_in_a_method_is_reported_with_its_name(move, words):
    assert_one_sentence(lambda: ss.filter(Faulty(move=move), DATA, LEVEL), words)


def model_with(base=ss.Model, **methods):
    return type("Mine", (base,), {"prior": lambda self: {"a": dist.Normal()}} | methods)()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (model_with(ss.StateSpaceModel), r"Mine has no method initial\(p\)"),
        (model_with(), r"Mine has no method observation\(p, data\)"),
        (model_with(log_likelihood=lambda self, p, data: data.y), "must return one number"),
        (model_with(log_likelihood=lambda self, p, data: data.y[data.y > 0].sum()), "Mine.log_likelihood selects"),
        (model_with(prior=lambda self: {"n": dist.Poisson(3.0)}), "'n' has a Poisson prior"),
        (model_with(prior=lambda self: {"a": lambda p: dist.Normal(p["b"])}), "entry 'a' of Mine.prior asks for 'b'"),
        (model_with(prior=lambda self: [dist.Normal()]), "must return a dict"),
        (model_with(prior=lambda self: {"a": 1.0}), "no parameters to fit"),
    ],
)
def test_a_fault_in_a_model_is_named(model, words):
    assert_one_sentence(lambda: ss.fit(model, DATA, ss.MAP()), words)


def test_a_partly_missing_row_is_refused_where_it_has_no_density():
    class Composition(Counts):
        def observation(self, p, x, step):
            return dist.Dirichlet(jnp.exp(x) * jnp.ones(2))

    assert_one_sentence(lambda: ss.filter(Composition(), ss.Data([[0.4, 0.6], [0.3, np.nan]]), {"sd": 1}), "Row 1")
    whole = ss.filter(Composition(), ss.Data([[0.4, 0.6], [np.nan, np.nan]]), {"sd": 1})
    assert whole.pointwise_log_likelihood[1] == pytest.approx(0, abs=1e-12)


def test_a_start_is_not_refused_for_a_support_that_rests_on_a_value_not_given():
    prior = {"top": dist.Uniform(0.0, 1.0), "part": lambda p: dist.Uniform(0.0, p["top"])}
    model = model_with(prior=lambda self: prior)
    assert checked(model, DATA, {"part": 0.8}, start=True) == {"part": 0.8}
    assert_one_sentence(lambda: checked(model, DATA, {"top": 0.5, "part": 0.8}, start=True), "'part' is outside")
