"""A hidden AR(1) behind observations of many kinds, and its exact likelihood by a filter on a grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from numpyro import distributions as dist
from scipy import optimize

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
    """The same on one grid over the stationary distribution, as an engine. No row may be missing."""

    exact = True

    points: int = 140

    def log_likelihood(self, system, data, key):
        first, model, p = system.initial(), system.model, system.params
        grid = first.mean + first.scale * jnp.linspace(-6.5, 6.5, self.points)
        moves = model.transition(p, grid, None).log_prob(grid[:, None])
        moves, seen = jax.nn.softmax(moves, axis=0), jnp.exp(model.observation(p, grid, None).log_prob(data.y[:, None]))

        def one_row(predicted, seen):
            total = predicted @ seen
            return moves @ (predicted * seen / total), jnp.log(total)

        return lax.scan(one_row, jax.nn.softmax(first.log_prob(grid)), seen)[1].sum()

    init = step = moments = None


def distance_from_maximum(model, data, fit):
    """The root of twice what the grid's log likelihood gains beyond a fit's estimate.

    That is the length of the move in standard errors, so no one parameter moves further.
    """
    y, p, sd = np.asarray(data.y, float), fit.params, model.initial(fit.params).scale
    points = int(np.clip(20 * sd / p["noise_sd"], 60, 300))
    grids, ours = windows(model, y, p["mean"] - 8 * sd, p["mean"] + 8 * sd, points // 20 * 20), np.array([*p.values()])
    errors = np.minimum([*fit.sd.values()], [sd, 1 - abs(p["persistence"]), p["noise_sd"]]) / 2

    def objective(scores):
        value, slope = _value_and_slope(model, ours + errors * scores, y, grids)
        return (-float(value), -errors * np.asarray(slope)) if np.isfinite(value) else (1e12, 0 * errors)

    best = optimize.minimize(objective, np.zeros(3), jac=True, options={"gtol": 2e-3})
    return float(np.sqrt(2 * max(objective(np.zeros(3))[0] - best.fun, 0.0)))


@eqx.filter_jit
def _value_and_slope(model, values, y, grids):
    names = "mean", "persistence", "noise_sd"
    return jax.value_and_grad(lambda x: grid_filter(model, dict(zip(names, x, strict=True)), y, grids)[0])(values)
