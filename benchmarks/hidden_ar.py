"""A hidden AR(1) behind observations of many kinds, and its exact likelihood by a filter on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from numpyro import distributions as dist

import statespace as ss

OBSERVATIONS = {
    "Poisson": lambda x: dist.Poisson(jnp.exp(x)),
    "negative binomial": lambda x: dist.NegativeBinomial2(jnp.exp(x), 3.0),
    "Bernoulli": lambda x: dist.Bernoulli(logits=x),
    "binomial": lambda x: dist.Binomial(8, logits=x),
    "gamma": lambda x: dist.Gamma(1.5, 1.5 * jnp.exp(-x)),
    "Student's t": lambda x: dist.StudentT(4.0, x, 0.6),
    "volatility": lambda x: dist.Normal(0.0, jnp.exp(x / 2)),
}


class HiddenAR(ss.StateSpaceModel):
    kind: str = "Poisson"

    def prior(self):
        return {"mean": dist.Normal(0.0, 5.0), "persistence": dist.Uniform(-1, 1), "noise_sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(p["mean"], p["noise_sd"] / jnp.sqrt(1 - p["persistence"] ** 2))

    def transition(self, p, x, step):
        return dist.Normal(p["mean"] + p["persistence"] * (x - p["mean"]), p["noise_sd"])

    def observation(self, p, x, step):
        return OBSERVATIONS[self.kind](x)


def simulated(model, mean, persistence, noise_sd, rows, seed=0):
    truth = {"mean": mean, "persistence": persistence, "noise_sd": noise_sd}
    return ss.simulate(model, truth, ss.Data(t=np.arange(rows)), seed), truth


def windows(model, y, low, high, points=80):
    """Each row's grid: the part of the range in which its observation is not impossible."""
    line = np.linspace(low, high, 4001)
    log_density = OBSERVATIONS[model.kind](line).log_prob(np.nan_to_num(y, nan=1.0)[:, None])
    inside = np.array(log_density > log_density.max(1, keepdims=True) - 40) | np.isnan(y)[:, None]
    first, last = inside.argmax(1), len(line) - 1 - inside[:, ::-1].argmax(1)
    return np.linspace(line[(first - 1).clip(0)], line[(last + 1).clip(max=len(line) - 1)], points, axis=1)


def grid_filter(model, p, y, grids):
    """The log likelihood, and each row's filtered probabilities on its grid."""

    def one_row(before, row):
        (points, weights, sd), (y, grid) = before, row
        predicted = norm.pdf(grid[:, None], points, sd) @ weights * (grid[1] - grid[0])
        seen = jnp.where(jnp.isnan(y), 0.0, model.observation(p, grid, None).log_prob(jnp.nan_to_num(y, nan=1.0)))
        joint = predicted * jnp.exp(seen - seen.max())
        moved = p["mean"] + p["persistence"] * (grid - p["mean"])
        return (moved, joint / joint.sum(), p["noise_sd"]), (jnp.log(joint.sum()) + seen.max(), joint / joint.sum())

    count = grids.shape[1]
    first = jnp.full(count, p["mean"]), jnp.full(count, 1 / count), model.initial(p).scale
    terms, filtered = lax.scan(jax.checkpoint(one_row), first, (y, grids))[1]
    return terms.sum(), filtered


class GridFilter(ss.Filter):
    """The same on one even grid, as an engine."""

    exact = True

    low: float
    high: float
    points: int = 80

    def log_likelihood(self, system, data, key):
        grids = jnp.broadcast_to(jnp.linspace(self.low, self.high, self.points), (len(data), self.points))
        return grid_filter(system.model, system.params, data.y, grids)[0]

    init = step = moments = None
