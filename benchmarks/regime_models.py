"""Models of hidden regimes, as a user writes them."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import statespace as ss


class GaussianHMM(ss.StateSpaceModel):
    regimes: int = 2

    def prior(self):
        ones = jnp.ones(self.regimes)
        return {
            "moves": dist.Dirichlet(1 + 4 * self.regimes * jnp.eye(self.regimes)),
            "mean": dist.Normal(0.0, 3.0 * ones),
            "sd": dist.LogNormal(0.0, 0.5 * ones),
        }

    def initial(self, p):
        return dist.Categorical(jnp.ones(self.regimes) / self.regimes)

    def transition(self, p, x, step):
        return dist.Categorical(p["moves"][x])

    def observation(self, p, x, step):
        return dist.Normal(p["mean"][x], p["sd"][x])


class SwitchingMean(ss.StateSpaceModel):
    """Hamilton's AR(4) round a mean that switches. The state's five bits are the last five regimes.

    With an input ``leading``, the chances of staying depend on it, as Filardo's do.
    """

    driven: bool = False

    def prior(self):
        slopes = {"slope": dist.Normal(jnp.zeros(2), 1.0)} if self.driven else {}
        return {
            "stay": dist.Normal(jnp.full(2, 2.0), 1.0),
            "mean": dist.Normal(jnp.array([-0.5, 1.0]), 0.5),
            "sd": dist.LogNormal(0.0, 0.3),
            "ar": dist.Normal(jnp.zeros(4), 0.2),
        } | slopes

    def initial(self, p):
        return ss.Stationary()

    def transition(self, p, x, step):
        now = x % 2
        stay = jax.nn.sigmoid((p["stay"] + (p["slope"] * step.inputs["leading"] if self.driven else 0))[now])
        return dist.Categorical(
            jnp.zeros(32).at[x % 16 * 2 + jnp.array([now, 1 - now])].set(jnp.array([stay, 1 - stay]))
        )

    def observation(self, p, x, step):
        means = p["mean"][(x >> np.arange(5)) % 2]
        return dist.Normal(means[0] + p["ar"] @ (step.inputs["lags"] - means[1:]), p["sd"])


def with_lags(y, **inputs):
    """The first four values only serve as lags."""
    lags = np.column_stack([np.roll(y, lag) for lag in range(1, 5)])
    return ss.Data(np.where(np.arange(len(y)) < 4, np.nan, y), lags=lags, **inputs)


class Elk(ss.StateSpaceModel):
    """A row is whether a step has no length, its length if it has one, and its turn."""

    def prior(self):
        return {
            "step_mean": dist.LogNormal(jnp.log(jnp.array([0.3, 3.0])), 0.5),
            "step_sd": dist.LogNormal(jnp.log(jnp.array([0.3, 3.0])), 0.5),
            "zero": dist.Beta(jnp.ones(2), 50.0),
            "turn": dist.Normal(jnp.array([np.pi, 0.0]), 0.5),
            "concentration": dist.LogNormal(jnp.zeros(2), 0.5),
            "switch": dist.Normal(jnp.array([[-2.0, 0.0]] * 2), 0.5),
            "first": dist.Beta(2.0, 2.0),
        }

    def initial(self, p):
        return dist.Bernoulli(p["first"])

    def transition(self, p, x, step):
        leave = p["switch"][x, 0] + p["switch"][x, 1] * step.inputs["water"]
        return dist.Bernoulli(logits=jnp.where(x == 0, leave, -leave))

    def observation(self, p, x, step):
        mean, sd = p["step_mean"][x], p["step_sd"][x]
        length = dist.Gamma((mean / sd) ** 2, mean / sd**2)
        return dist.Bernoulli(p["zero"][x]), length, dist.VonMises(p["turn"][x], p["concentration"][x])


def elk_panel(table):
    """From the columns ID, Easting, Northing and dist_water, with steps in kilometres."""
    water, tracks = (table["dist_water"] - table["dist_water"].mean()) / table["dist_water"].std(), {}
    for name, own in table.groupby("ID"):
        steps = np.append(np.diff(own["Easting"] + 1j * own["Northing"]) / 1000, np.nan)
        moved = np.where(steps == 0, np.nan, steps)
        turns = np.angle(moved * np.roll(moved, 1).conj())
        y = np.column_stack([np.where(np.isnan(steps), np.nan, steps == 0), np.abs(moved), turns])
        tracks[name] = ss.Data(y, water=water[own.index].to_numpy())
    return ss.Panel(tracks)


class SwitchingDrift(ss.StateSpaceModel):
    """A noisy walk whose drift, persistence and noises depend on a regime."""

    def prior(self):
        return {"stay": dist.Beta(9.0, 1.0), "drift": dist.Normal(jnp.array([0.0, 1.0]), 0.3)}

    def initial(self, p):
        return ss.Switching(dist.Bernoulli(0.3), lambda regime: dist.Normal(1.0 * regime, 2.0))

    def transition(self, p, state, step):
        regime, x = state
        chance = jnp.where(regime == 1, p["stay"], 1 - p["stay"])
        return ss.Switching(
            dist.Bernoulli(chance), lambda new: dist.Normal((0.9 - 0.3 * new) * x + p["drift"][new], 0.2 + 0.5 * new)
        )

    def observation(self, p, state, step):
        regime, x = state
        return dist.Normal(x, 0.6 - 0.3 * regime)
