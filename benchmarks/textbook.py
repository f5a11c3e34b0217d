"""Textbook models of 5 to 53 states as a user would write them, each beside the same model in statsmodels."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from numpyro import distributions as dist
from scipy.linalg import block_diag

import statespace as ss

ROWS, MISSING, VAGUE = 1000, 5, 1000.0
SDS = {"noise_sd": 1.0, "level_sd": 0.3, "slope_sd": 0.01, "season_sd": 0.1}


class Case(NamedTuple):
    """``peer`` is a statsmodels model, and ``values`` are its parameters that equal ``params``."""

    model: Any
    data: ss.Data
    params: dict
    peer: Any
    values: np.ndarray


class DummySeason(ss.StateSpaceModel):
    period: int
    spread: float = VAGUE

    def prior(self):
        return {name: dist.HalfNormal(2.0) for name in SDS}

    def initial(self, p):
        return dist.Normal(jnp.zeros(self.period + 1), self.spread)

    def transition(self, p, x, step):
        level, slope, season = x[0], x[1], x[2:]
        mean = jnp.concatenate([jnp.array([level + slope, slope, -season.sum()]), season[:-1]])
        sds = jnp.array([p["level_sd"], p["slope_sd"], p["season_sd"]])
        return dist.Normal(mean, jnp.zeros(len(x)).at[:3].set(sds))

    def observation(self, p, x, step):
        return dist.Normal(x[0] + x[2], p["noise_sd"])


class TrigonometricSeason(ss.StateSpaceModel):
    """A level, a slope if that makes up the number of states, and all the harmonics of a season."""

    states: int
    spread: float = VAGUE

    def prior(self):
        return {name: dist.HalfNormal(2.0) for name in SDS if name != "slope_sd" or self.states % 2 == 0}

    def initial(self, p):
        return dist.Normal(jnp.zeros(self.states), self.spread)

    def transition(self, p, x, step):
        trend, harmonics = 2 - self.states % 2, (self.states - 1) // 2
        angles = 2 * np.pi * np.arange(1, harmonics + 1) / (2 * harmonics + 1)
        turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        matrix = block_diag(np.triu(np.ones((trend, trend))), *turns)
        sds = [p[name] for name in ("level_sd", "slope_sd")[:trend]] + [p["season_sd"]] * 2 * harmonics
        return dist.Normal(matrix @ x, jnp.array(sds))

    def observation(self, p, x, step):
        return dist.Normal(x[0] + x[2 - self.states % 2 :: 2].sum(), p["noise_sd"])


class ARMA(ss.StateSpaceModel):
    """In Harvey's form, of orders ``states`` and ``states - 1``, observed exactly."""

    states: int

    def prior(self):
        lags = dist.Normal(0.0, 0.2)
        return {"ar": lags.expand([self.states]), "ma": lags.expand([self.states - 1]), "sd": dist.HalfNormal(2.0)}

    def initial(self, p):
        return ss.Stationary(self.states)

    def transition(self, p, x, step):
        loading = p["sd"] * jnp.append(1.0, p["ma"])
        return dist.MultivariateNormal(p["ar"] * x[0] + jnp.append(x[1:], 0.0), jnp.outer(loading, loading))

    def observation(self, p, x, step):
        return dist.Normal(x[0], 0.0)


class Dense(ss.StateSpaceModel):
    states: int

    def prior(self):
        entries = dist.Normal().expand([self.states, self.states])
        return {"matrix": entries, "state_sd": dist.HalfNormal(), "noise_sd": dist.HalfNormal()}

    def initial(self, p):
        return dist.Normal(jnp.zeros(self.states), 1.0)

    def transition(self, p, x, step):
        return dist.Normal(p["matrix"] @ x, p["state_sd"])

    def observation(self, p, x, step):
        return dist.Normal(x.mean(), p["noise_sd"])


def simulated(model, params, rng, rows=ROWS, **inputs):
    y = np.array(ss.simulate(model, params, ss.Data(t=np.arange(rows), **inputs), seed=int(rng.integers(1000))).y)
    y.ravel()[rng.choice(y.size, MISSING, replace=False)] = np.nan
    return y


def structural(model, rng, **components):
    """The series starts near zero, as statsmodels' fit needs it to."""
    params = {name: SDS[name] for name in model.prior()}
    y = simulated(dataclasses.replace(model, spread=1.0), params, rng)
    peer = sm.tsa.UnobservedComponents(y, "lltrend" if "slope_sd" in params else "llevel", **components)
    peer.ssm.initialize_known(np.zeros(peer.k_states), VAGUE**2 * np.eye(peer.k_states))
    peer.loglikelihood_burn = 0
    return Case(model, ss.Data(y), params, peer, np.array(list(params.values())) ** 2)


def dummy(states, rng):
    return structural(DummySeason(states - 1), rng, seasonal=states - 1)


def trigonometric(states, rng):
    harmonics = (states - 1) // 2
    season = {"period": 2 * harmonics + 1, "harmonics": harmonics}
    return structural(TrigonometricSeason(states), rng, freq_seasonal=[season])


def arma(states, rng):
    ar, ma = rng.normal(size=states), rng.normal(size=states - 1)
    params = {"ar": 0.9 * ar / np.abs(ar).sum(), "ma": 0.9 * ma / np.abs(ma).sum(), "sd": 1.5}
    y = simulated(ARMA(states), params, rng)
    peer = sm.tsa.SARIMAX(y, order=(states, 0, states - 1))
    return Case(ARMA(states), ss.Data(y), params, peer, np.r_[params["ar"], params["ma"], 1.5**2])


def dense(states, rng):
    matrix = rng.normal(size=(states, states))
    params = {"matrix": 0.95 * matrix / np.abs(np.linalg.eigvals(matrix)).max(), "state_sd": 1.0, "noise_sd": 0.5}
    y, eye = simulated(Dense(states), params, rng), np.eye(states)
    peer = fixed_peer(y, params["matrix"], eye, np.full((1, states), 1 / states), [[0.25]], eye)
    return Case(Dense(states), ss.Data(y), params, peer, np.zeros(0))


def fixed_peer(y, transition, state_cov, design, noise_cov, first_cov):
    """A statsmodels model whose matrices are filled in already."""
    size = len(transition)
    peer = sm.tsa.statespace.MLEModel(y, size)
    peer["transition"], peer["selection"], peer["state_cov"] = transition, np.eye(size), state_cov
    peer["design"], peer["obs_cov"] = design, np.asarray(noise_cov)
    peer.ssm.initialize_known(np.zeros(size), first_cov)
    return peer


class Factors(ss.StateSpaceModel):
    """Independent AR(1) factors of unit innovations, behind series with noises of their own."""

    factors: int
    series: int

    def prior(self):
        return {
            "loadings": dist.Normal().expand([self.series, self.factors]),
            "persistence": dist.Uniform(-1.0, 1.0).expand([self.factors]),
            "noise_sd": dist.HalfNormal().expand([self.series]),
        }

    def initial(self, p):
        return dist.Normal(0.0, (1 - p["persistence"] ** 2) ** -0.5)

    def transition(self, p, x, step):
        return dist.Normal(p["persistence"] * x, 1.0)

    def observation(self, p, x, step):
        return dist.Normal(p["loadings"] @ x, p["noise_sd"])


def factors(rng, count=3, series=30, rows=300):
    params = {
        "loadings": rng.normal(size=(series, count)),
        "persistence": np.linspace(0.9, -0.3, count),
        "noise_sd": rng.uniform(0.5, 1.5, series),
    }
    y = simulated(Factors(count, series), params, rng, rows)
    peer = sm.tsa.DynamicFactorMQ(y, factors=count, idiosyncratic_ar1=False, standardize=False)
    return Case(Factors(count, series), ss.Data(y), params, peer, None)
