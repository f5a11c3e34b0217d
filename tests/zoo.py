"""Models written as a user writes them, with exact answers from dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import stats

import statespace as ss


class LocalLevel(ss.StateSpaceModel):
    start_sd: float = 1000.0

    def prior(self):
        return {"level_sd": dist.HalfNormal(100.0), "noise_sd": dist.HalfNormal(300.0)}

    def initial(self, p):
        return dist.Normal(1000.0, self.start_sd)

    def transition(self, p, x, step):
        return dist.Normal(x, p["level_sd"] * jnp.sqrt(step.dt))

    def observation(self, p, x, step):
        return dist.Normal(x, p["noise_sd"])


LEVEL = {"level_sd": 40.0, "noise_sd": 120.0}


class Walk(ss.StateSpaceModel):
    """A local level at unit scale."""

    def prior(self):
        return {"q": dist.HalfNormal(2.0), "r": dist.HalfNormal(2.0)}

    def initial(self, p):
        return dist.Normal(0.0, 1.0)

    def transition(self, p, x, step):
        return dist.Normal(x, p["q"] * jnp.sqrt(step.dt))

    def observation(self, p, x, step):
        return dist.Normal(x, p["r"])


WALK = {"q": 0.3, "r": 1.0}
NOISE = np.random.default_rng(0).normal(size=1000)


def level_data(rows=100, seed=0):
    rng = np.random.default_rng(seed)
    return ss.Data(1000 + np.cumsum(rng.normal(0, 40, rows)) + rng.normal(0, 120, rows))


def level_log_likelihood(y, level_sd, noise_sd, start_sd=1000.0):
    """The textbook recursion, for arrays of parameters."""
    mean, variance, total = 1000.0, start_sd**2, 0.0
    for value in np.asarray(y):
        spread = variance + noise_sd**2
        total = total - (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * noise_sd**2 / spread + level_sd**2
    return total


def level_posterior(y):
    """Each parameter's posterior mean and sd, and the log evidence, on a fine grid."""
    grid = dict(zip(LEVEL, np.meshgrid(np.arange(0.5, 250), np.arange(0.5, 300)), strict=True))
    log_density = level_log_likelihood(y, **grid)
    log_density += stats.halfnorm.logpdf(grid["level_sd"], 0, 100) + stats.halfnorm.logpdf(grid["noise_sd"], 0, 300)
    weights = np.exp(log_density - log_density.max())
    mean = {name: np.average(x, weights=weights) for name, x in grid.items()}
    sd = {name: np.sqrt(np.average((x - mean[name]) ** 2, weights=weights)) for name, x in grid.items()}
    return mean, sd, log_density.max() + np.log(weights.sum())


class Linear(ss.StateSpaceModel):
    """Dense noise, an input, and dynamics that depend on the time and on the step."""

    drift: jax.Array
    design: jax.Array
    start_cov: jax.Array
    state_cov: jax.Array
    noise_cov: jax.Array

    @classmethod
    def random(cls, states, observations, seed=0):
        rng = np.random.default_rng(seed)

        def cov(size):
            root = rng.normal(size=(size, size))
            return root @ root.T / size + 0.3 * np.eye(size)

        drift = rng.normal(size=(states, states)) * 0.2 / np.sqrt(states) - 0.2 * np.eye(states)
        arrays = drift, rng.normal(size=(observations, states)), 2 * cov(states), cov(states), cov(observations)
        return cls(*map(jnp.asarray, arrays))

    def prior(self):
        return {"push": dist.Normal(0.0, 2.0), "state_scale": dist.LogNormal(), "noise_scale": dist.LogNormal()}

    def initial(self, p):
        return dist.MultivariateNormal(jnp.arange(len(self.drift)) + 5.0, self.start_cov)

    def transition(self, p, x, step):
        mean = x + step.dt * self.drift @ x + p["push"] * step.inputs["u"]
        return dist.MultivariateNormal(mean, p["state_scale"] * step.dt * self.state_cov)

    def observation(self, p, x, step):
        return dist.MultivariateNormal(self.design @ x + jnp.sin(step.t), p["noise_scale"] * self.noise_cov)


LINEAR = {"push": -0.7, "state_scale": 0.6, "noise_scale": 1.7}


class Dense:
    """The joint normal distribution of all of a ``Linear`` model's states and observations."""

    def __init__(self, model, p, t, u):
        drift, design, start_cov, state_cov, noise_cov = map(np.asarray, jax.tree.leaves(model))
        (self.m, self.n), rows, n = design.shape, len(t), len(drift)
        means, loadings, shocks = [np.arange(n) + 5.0], [np.eye(n, n * rows)], np.zeros((rows, n, rows, n))
        shocks[0, :, 0] = start_cov
        for i, dt in enumerate(np.diff(t), 1):
            move = np.eye(n) + dt * drift
            means.append(move @ means[-1] + p["push"] * u[i] * (dt > 0))
            loadings.append(move @ loadings[-1] + np.eye(n, n * rows, n * i))
            shocks[i, :, i] = p["state_scale"] * dt * state_cov
        loading, look = np.vstack(loadings), np.kron(np.eye(rows), design)
        self.x_mean, self.x_cov = np.hstack(means), loading @ shocks.reshape(n * rows, -1) @ loading.T
        self.y_mean, self.cross = look @ self.x_mean + np.repeat(np.sin(t), self.m), self.x_cov @ look.T
        self.y_cov = look @ self.cross + np.kron(np.eye(rows), p["noise_scale"] * noise_cov)
        self.look, self.noise_cov = design, p["noise_scale"] * noise_cov

    def log_likelihood(self, y):
        seen = ~np.isnan(y.ravel())
        return stats.multivariate_normal.logpdf(y.ravel()[seen], self.y_mean[seen], self.y_cov[np.ix_(seen, seen)])

    def joint(self, y, rows=None):
        """The mean and covariance of all the states, given the first rows of y."""
        seen = ~np.isnan(y.ravel()) & (np.arange(y.size) < self.m * (len(y) if rows is None else rows))
        gain = np.linalg.solve(self.y_cov[np.ix_(seen, seen)], self.cross[:, seen].T).T
        return self.x_mean + gain @ (y.ravel() - self.y_mean)[seen], self.x_cov - gain @ self.cross[:, seen].T

    def states(self, y, lag=None):
        """Each state's mean and covariance: given everything, or given the rows up to ``lag`` before its own."""
        joints = [self.joint(y, None if lag is None else i + 1 - lag) for i in range(len(y))]
        blocks = [slice(self.n * i, self.n * (i + 1)) for i in range(len(y))]
        pairs = [(mean[b], cov[b, b]) for (mean, cov), b in zip(joints, blocks, strict=True)]
        return tuple(map(np.array, zip(*pairs, strict=True)))


def linear_case(states=3, observations=2, rows=16):
    """A model, its data, and the dense twin. The times are uneven, one repeats, and values are missing."""
    rng = np.random.default_rng(1)
    model, t, u = (
        Linear.random(states, observations),
        10 + np.cumsum(rng.uniform(0.1, 1.5, rows)),
        rng.normal(size=rows),
    )
    t[5] = t[4]
    dense = Dense(model, LINEAR, t, u)
    y = rng.multivariate_normal(dense.y_mean, dense.y_cov).reshape(rows, observations)
    y[0, 0] = y[2, -1] = y[7] = y[9, 0] = np.nan
    return model, ss.Data(y, t, u=u), dense


class Counts(ss.StateSpaceModel):
    def prior(self):
        return {"sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(1.0, 1.0)

    def transition(self, p, x, step):
        return dist.Normal(0.2 + 0.8 * x, p["sd"])

    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(x))


class Regression(ss.Model):
    """Conjugate, with known noise. Its two coefficients are strongly correlated, and on very different scales."""

    unit: float = 1.0

    def prior(self):
        return {"beta": dist.Normal(jnp.array([300.0, 0.0]) * self.unit, jnp.array([1e3, 10.0]) * self.unit)}

    def observation(self, p, data):
        return dist.Normal(p["beta"][0] + p["beta"][1] * data.inputs["x"], 0.5 * self.unit)


def regression_case(unit=1.0):
    """The model, its data, and the exact posterior mean, covariance and log evidence."""
    rng = np.random.default_rng(2)
    x = rng.uniform(100, 130, 40)
    y = (250 - 0.3 * x + rng.normal(0, 0.5, 40)) * unit
    design, mean, cov = np.c_[np.ones(40), x], np.array([300.0, 0.0]) * unit, np.diag([1e6, 100.0]) * unit**2
    posterior_cov = np.linalg.inv(np.linalg.inv(cov) + design.T @ design / (0.5 * unit) ** 2)
    posterior_mean = mean + posterior_cov @ design.T @ (y - design @ mean) / (0.5 * unit) ** 2
    log_evidence = (
        stats.norm.logpdf(y, design @ posterior_mean, 0.5 * unit).sum()
        + stats.multivariate_normal.logpdf(posterior_mean, mean, cov)
        + np.linalg.slogdet(2 * np.pi * posterior_cov)[1] / 2
    )
    return Regression(unit), ss.Data(y, x=x), posterior_mean, posterior_cov, log_evidence


def assert_posterior(fit, mean, sd):
    """Means and standard deviations within 4.5 Monte Carlo errors; the sd's error allows for some kurtosis."""
    for name in mean:
        ess = fit.diagnostics["ess"][name]
        np.testing.assert_array_less(np.abs(fit.params[name] - mean[name]), 4.5 * sd[name] / np.sqrt(ess))
        np.testing.assert_array_less(np.abs(fit.sd[name] / sd[name] - 1), 4.5 / np.sqrt(ess))
