"""Textbook models whose observations are not linear-Gaussian, each with true values and a design."""

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import statespace as ss


class SeasonalCounts(ss.StateSpaceModel):
    """A trend and a dummy season of twelve: 13 states."""

    start_sd: float = 10.0

    def prior(self):
        return {"level_sd": dist.HalfNormal(0.3), "seasonal_sd": dist.HalfNormal(0.3)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(13).at[0].set(1.0), self.start_sd * jnp.ones(13).at[1].set(0.01))

    def transition(self, p, x, step):
        mean = jnp.hstack([x[0] + x[1], x[1], -x[2:].sum(), x[2:-1]])
        return dist.Normal(mean, jnp.hstack([p["level_sd"], 0.0, p["seasonal_sd"], jnp.zeros(10)]))

    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(x[0] + x[2]))


class TrendCounts(ss.StateSpaceModel):
    """A local linear trend, as in the bssm package's example."""

    largest_sd: float = 1.0

    def prior(self):
        return {name: dist.Uniform(0.0, self.largest_sd) for name in ("level_sd", "slope_sd")}

    def initial(self, p):
        return dist.Normal(jnp.zeros(2), 0.1**0.5)

    def transition(self, p, x, step):
        return dist.Normal(jnp.array([x[0] + x[1], x[1]]), jnp.array([p["level_sd"], p["slope_sd"]]))

    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(x[0]))


class SiteCounts(ss.StateSpaceModel):
    """Five sites, each with a state of its own, and a common shock."""

    def prior(self):
        return {"mean": dist.Normal(0.0, 2.0), "persistence": dist.Uniform(0, 1), "noise_sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(5), 1.0)

    def transition(self, p, x, step):
        return dist.MultivariateNormal(p["persistence"] * x, p["noise_sd"] ** 2 * (0.7 * np.eye(5) + 0.3))

    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(p["mean"] + x))


class Votes(ss.StateSpaceModel):
    """Twelve yes-or-no items that follow two factors."""

    def prior(self):
        return {"persistence": dist.Uniform(0, 1), "noise_sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, p, x, step):
        return dist.Normal(p["persistence"] * x, p["noise_sd"])

    def observation(self, p, x, step):
        return dist.Bernoulli(logits=np.cos(np.arange(12)) * x[0] + np.sin(np.arange(12)) * x[1] - 0.5)


class LevelAndVolatility(ss.StateSpaceModel):
    """Stock and Watson's kind of model: a walk for the mean, and one for the log variance."""

    def prior(self):
        return {"level_sd": dist.HalfNormal(1.0), "volatility_sd": dist.HalfNormal(0.5)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, p, x, step):
        return dist.Normal(x * jnp.array([1.0, 0.95]), jnp.array([p["level_sd"], p["volatility_sd"]]))

    def observation(self, p, x, step):
        return dist.Normal(x[0], jnp.exp(x[1] / 2))


class Ricker(ss.StateSpaceModel):
    def prior(self):
        return {"growth": dist.Uniform(0.0, 3.0), "noise_sd": dist.HalfNormal(0.5)}

    def initial(self, p):
        return dist.Normal(0.0, 0.5)

    def transition(self, p, x, step):
        return dist.Normal(x + p["growth"] * (1 - jnp.exp(x)), p["noise_sd"])

    def observation(self, p, x, step):
        return dist.Poisson(10 * jnp.exp(x))


class Kitagawa(ss.StateSpaceModel):
    """The growth model, whose filtered states have two modes."""

    def prior(self):
        return {"state_sd": dist.LogNormal(1.0, 0.5), "noise_sd": dist.LogNormal(0.0, 0.5)}

    def initial(self, p):
        return dist.Normal(0.1, 2.0)

    def transition(self, p, x, step):
        return dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * step.t), p["state_sd"])

    def observation(self, p, x, step):
        return dist.Normal(x**2 / 20, p["noise_sd"])


CASES = {
    "a trend and a season": (SeasonalCounts(), {"level_sd": 0.08, "seasonal_sd": 0.05}, 240),
    "five sites": (SiteCounts(), {"mean": -0.5, "persistence": 0.85, "noise_sd": 0.4}, 300),
    "twelve items": (Votes(), {"persistence": 0.8, "noise_sd": 0.6}, 300),
    "a level and a volatility": (LevelAndVolatility(), {"level_sd": 0.3, "volatility_sd": 0.3}, 400),
    "Ricker's map": (Ricker(), {"growth": 1.8, "noise_sd": 0.25}, 200),
    "Kitagawa's growth": (Kitagawa(), {"state_sd": 3.0, "noise_sd": 1.0}, 100),
}


def simulated(name, seed=0):
    model, truth, rows = CASES[name]
    source = SeasonalCounts(0.3) if isinstance(model, SeasonalCounts) else model
    return model, ss.simulate(source, truth, ss.Data(t=np.arange(rows)), seed), truth
