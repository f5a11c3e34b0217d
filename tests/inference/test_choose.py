from collections.abc import Callable

import jax
import jax.numpy as jnp
import pytest
from numpyro import distributions as dist

import statespace as ss
from statespace.inference.choose import choose_engine, choose_filter
from tests.zoo import LEVEL, Counts, LocalLevel, level_data, regression_case

MATRIX = jnp.array([[0.9, 0.1], [-0.2, 0.7]])
DATA = ss.Data(jnp.ones((4, 2)))


class Pluggable(ss.StateSpaceModel):
    move: Callable = lambda x: dist.Normal(x, 1.0)
    look: Callable = lambda x: dist.Normal(x, 1.0)

    def prior(self):
        return {"a": dist.Normal()}

    def initial(self, p):
        return dist.Normal(0.0, 1.0).expand([2]).to_event(1)

    def transition(self, p, x, step):
        return self.move(x * p["a"] * step.dt)

    def observation(self, p, x, step):
        return self.look(x)


LINEAR_MAPS = [
    lambda x: MATRIX @ x + 3,
    lambda x: x.at[0].add(x[1] / 2).at[1].set(-x[0]),
    lambda x: jnp.stack([x.mean(), jnp.cumsum(x)[-1]]),
    lambda x: jnp.where(jnp.arange(2) > 0, jnp.roll(x, 1), x[jnp.array([1, 1])]),
    lambda x: jnp.linalg.solve(MATRIX, x),
    lambda x: jnp.einsum("ij,j->i", jax.scipy.linalg.expm(MATRIX), x),
    lambda x: jnp.concatenate(jnp.split(jnp.tile(x, 2), 2))[1:3],
    lambda x: jax.lax.cond(MATRIX[0, 0] > 0, lambda: x, lambda: -x),
    lambda x: jnp.array([*x]),
]
OTHER_MAPS = [
    jnp.sin,
    jnp.floor,
    jax.nn.relu,
    lambda x: x * x[0],
    lambda x: 1 / x,
    lambda x: jnp.clip(x, -1e9, 1e9),
    lambda x: x.astype(int) * 1.0,
    lambda x: jnp.where(x > 1e6, x + 1, x),
    lambda x: jnp.linalg.solve(MATRIX * x[0], jnp.ones(2)),
]


@pytest.mark.parametrize(("f", "expected"), [(f, "Kalman") for f in LINEAR_MAPS] + [(f, "UKF") for f in OTHER_MAPS])
def test_linearity_is_read_from_the_program(f, expected):
    assert choose_filter(Pluggable(move=lambda x: dist.Normal(f(x), 1.0)), DATA, None).name == expected


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Pluggable(look=lambda x: dist.MultivariateNormal(x, scale_tril=jnp.eye(2))), "Kalman"),
        (Pluggable(look=lambda x: dist.Normal(x, 0.0)), "Kalman"),
        (Pluggable(look=lambda x: dist.Normal(0.0, jnp.exp(x))), "QuadratureFilter"),
        (Pluggable(look=lambda x: dist.StudentT(4, x, 1.0)), "QuadratureFilter"),
        (Pluggable(look=lambda x: dist.Laplace(x, 1.0)), "ParticleFilter"),
        (Pluggable(look=lambda x: dist.Uniform(x, x + 1)), "ParticleFilter"),
        (Pluggable(move=lambda x: dist.StudentT(4, x, 1.0)), "ParticleFilter"),
    ],
)
def test_the_best_filter_that_applies_is_picked(model, expected):
    assert choose_filter(model, DATA, None).name == expected


def test_the_default_engine_follows_the_filter_or_the_model():
    class Opinionated(LocalLevel):
        def default_engine(self):
            return ss.MAP()

        def default_filter(self):
            return ss.EKF()

    assert choose_engine(LocalLevel(), level_data(), None)[0].name == "NUTS"
    assert choose_engine(Pluggable(move=lambda x: dist.Cauchy(x, 1.0)), DATA, None)[0].name == "AdaptiveMH"
    engine, target = choose_engine(Opinionated(), level_data(), None)
    assert (engine.name, target.filter.name) == ("MAP", "EKF")


LEVELS = LocalLevel(), level_data()


@pytest.mark.parametrize(
    ("call", "sentence"),
    [
        (
            lambda: ss.filter(Counts(), ss.Data([1, 2]), {"sd": 1}, ss.Kalman()),
            "Kalman needs a linear-Gaussian model, but its observation is Poisson; EKF, FastLaplaceFilter, "
            "LaplaceFilter, MCMCFilter, ParticleFilter, PathLaplace, QuadratureFilter or UKF would work.",
        ),
        (
            lambda: ss.fit(Pluggable(move=lambda x: dist.Normal(x, jnp.abs(x))), DATA, ss.MAP(filter=ss.Kalman())),
            "the noise of its transition depends on the state",
        ),
        (
            lambda: ss.fit(Pluggable(look=lambda x: dist.Cauchy(x, 1.0)), DATA, ss.MAP(filter=ss.EKF())),
            "Cauchy, which gives none; FastLaplaceFilter, LaplaceFilter, MCMCFilter, ParticleFilter, PathLaplace or",
        ),
        (
            lambda: ss.fit(*LEVELS, ss.NUTS(filter=ss.ParticleFilter())),
            "NUTS needs a likelihood with a gradient.*; AdaptiveMH, DelayedAcceptance, .* or SelfTuningMH would work.",
        ),
        (lambda: ss.fit(Counts(), ss.Data([1, 2]), ss.DelayedAcceptance(surrogate=ss.Kalman())), "surrogate.*Poisson"),
        (lambda: ss.fit(*LEVELS, ss.Kalman()), "Kalman is a filter"),
        (lambda: ss.fit(*LEVELS, ss.NUTS), r"an instance of the engine, NUTS\(\)"),
        (lambda: ss.fit(*LEVELS, "nuts"), "which 'nuts' is not: use AdaptiveMH, .*SelfTuningMH"),
        (lambda: ss.filter(*LEVELS, LEVEL, ss.NUTS()), "a filter, which NUTS is not"),
        (lambda: ss.filter(*regression_case()[:2], {"beta": [0, 0]}), "Regression has no hidden states"),
        (lambda: ss.fit(*regression_case()[:2], ss.NUTS(filter=ss.EKF())), "EKF needs a StateSpaceModel"),
    ],
)
def test_a_mismatch_is_refused_in_a_sentence(call, sentence):
    with pytest.raises(ss.EngineError, match=sentence):
        call()
