"""More models of those sizes, written in other styles. Those of ``HELD_OUT`` played no part in tuning."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from numpyro import distributions as dist
from scipy.linalg import block_diag

import statespace as ss
from benchmarks.textbook import ROWS, VAGUE, Case, fixed_peer, simulated


class Matrices(ss.StateSpaceModel):
    """Any constant system, with its matrices as fields."""

    move: Any
    push: Any
    look: Any

    def prior(self):
        return {"state_sd": dist.HalfNormal(), "noise_sd": dist.HalfNormal()}

    def initial(self, p):
        return dist.MultivariateNormal(jnp.zeros(len(self.move)), VAGUE**2 * jnp.eye(len(self.move)))

    def transition(self, p, x, step):
        return dist.MultivariateNormal(self.move @ x, step.dt * p["state_sd"] ** 2 * self.push)

    def observation(self, p, x, step):
        return dist.Normal(self.look @ x, p["noise_sd"])


def _of_matrices(move, push, look, rng):
    model, params = Matrices(*map(jnp.asarray, (move, push, look))), {"state_sd": 0.5, "noise_sd": 1.0}
    y = simulated(model, params, rng)
    peer = fixed_peer(y, move, 0.25 * push, look, np.eye(len(look)), VAGUE**2 * np.eye(len(move)))
    return Case(model, ss.Data(y), params, peer, np.zeros(0))


def _like(template, rng):
    """With the transition, the noise and the design of a statsmodels model."""
    template.update(np.full(template.k_params, 0.3))
    push = template["selection"] @ template["state_cov"] @ template["selection"].T
    return _of_matrices(template["transition"], push, np.atleast_2d(template["design"]), rng)


def airline(rng):
    return _like(sm.tsa.SARIMAX(np.zeros(50), order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)), rng)


def two_seasons(rng):
    parts = {"seasonal": 7, "freq_seasonal": [{"period": 24, "harmonics": 6}], "autoregressive": 2}
    return _like(sm.tsa.UnobservedComponents(np.zeros(50), "lltrend", **parts), rng)


def yearly_harmonics(rng):
    return _like(
        sm.tsa.UnobservedComponents(np.zeros(50), "llevel", freq_seasonal=[{"period": 365.25, "harmonics": 6}]), rng
    )


def vector_autoregression(rng, series=3, lags=4):
    move = np.eye(series * lags, k=-series)
    move[:series] = rng.normal(0, 0.12, (series, series * lags))
    return _of_matrices(
        move, block_diag(np.eye(series) + 0.5, np.zeros((series * (lags - 1),) * 2)), np.eye(series, len(move)), rng
    )


class Intervention(ss.StateSpaceModel):
    """A level, a quarterly season, a price's effect and a step at the middle, all from a diffuse start."""

    def prior(self):
        return {"noise_sd": dist.HalfNormal(), "level_sd": dist.HalfNormal(), "season_sd": dist.HalfNormal()}

    def initial(self, p):
        return ss.Diffuse(6, at=1.0)

    def transition(self, p, x, step):
        mean = x.at[1:4].set(jnp.roll(x[1:4], 1)).at[1].set(-x[1:4].sum())
        return dist.Normal(mean, jnp.array([p["level_sd"], p["season_sd"], 0, 0, 0, 0]))

    def observation(self, p, x, step):
        return dist.Normal(x[0] + x[1] + x[4:] @ step.inputs["effects"], p["noise_sd"])


def intervention(rng):
    effects = np.c_[rng.normal(50, 5, ROWS), np.arange(ROWS) >= ROWS // 2]
    params = {"noise_sd": 1.0, "level_sd": 0.3, "season_sd": 0.1}
    y = simulated(Intervention(), params, rng, effects=effects)
    peer = sm.tsa.UnobservedComponents(
        y, "llevel", seasonal=4, exog=effects, mle_regression=False, use_exact_diffuse=True
    )
    return Case(Intervention(), ss.Data(y, effects=effects), params, peer, np.array(list(params.values())) ** 2)


_Y = np.zeros(200)
CASES = {
    "an airline model, 27 states": airline,
    "two seasons and an AR(2), 22 states": two_seasons,
    "six harmonics of 365.25 days, 13 states": yearly_harmonics,
    "a VAR(4) of three series, 12 states": vector_autoregression,
    "a regression with an intervention, 6 states": intervention,
    "ARIMA(4, 1, 4), 6 states": partial(_like, sm.tsa.SARIMAX(_Y, order=(4, 1, 4))),
}
HELD_OUT = {
    "a trend, a cycle and a season of 24, 27 states": partial(
        _like,
        sm.tsa.UnobservedComponents(_Y, "strend", seasonal=24, cycle=True, stochastic_cycle=True, damped_cycle=True),
    ),
    "a seasonal ARMA of period 52, 53 states": partial(_like, sm.tsa.SARIMAX(_Y, None, (1, 0, 0), (1, 0, 1, 52))),
    "a factor behind 4 series with AR(2) errors, 11 states": partial(
        _like, sm.tsa.DynamicFactor(np.zeros((200, 4)), k_factors=1, factor_order=3, error_order=2)
    ),
}
