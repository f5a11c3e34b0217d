"""Models that can only be simulated, written through the public interface."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import statespace as ss
from statespace.models import mechanistic


class Simulated(ss.StateSpaceModel):
    """Another model, with its transition's density hidden."""

    model: ss.StateSpaceModel

    def prior(self):
        return self.model.prior()

    def initial(self, p):
        return self.model.initial(p)

    def transition(self, p, x, step):
        return ss.Simulator(self.model.transition(p, x, step).sample)

    def observation(self, p, x, step):
        return self.model.observation(p, x, step)


class Outbreak(ss.StateSpaceModel):
    """An SIR epidemic among 5,000, of whose new cases a share is reported each day."""

    state_names = ("S", "I", "R", "cases")
    accumulators = ("cases",)

    def prior(self):
        return {"beta": dist.LogNormal(0.0, 1.0), "gamma": dist.LogNormal(-1.0, 1.0), "reported": dist.Beta(1.0, 1.0)}

    def initial(self, p):
        return ss.Before(dist.Delta(jnp.array([4990.0, 10.0, 0.0, 0.0])), t=0.0)

    def transition(self, p, x, step):
        def rates(x, t):
            return {("S", "I"): p["beta"] * x["I"] / 5000, ("I", "R"): p["gamma"]}

        return mechanistic.compartments(rates, x, step, 0.5, names=self.state_names, totals={"cases": ("S", "I")})

    def observation(self, p, x, step):
        return dist.Poisson(p["reported"] * x[3] + 0.01)


OUTBREAK, FORTY_DAYS = {"beta": 0.6, "gamma": 0.25, "reported": 0.5}, ss.Data(t=np.arange(1, 41))


class Cholera(ss.StateSpaceModel):
    """Monthly deaths in Dhaka, 1891 to 1940 (King, Ionides, Pascual and Bouma, 2008), with time in years.

    The severely infected recover through three stages. ``faults`` counts the steps that took a compartment below zero,
    after which a path is all but impossible. ``table`` has the covariates, evenly spaced from ``first`` to ``last``.
    """

    table: jax.Array
    first: float
    last: float

    state_names = ("S", "I", "Y", "R1", "R2", "R3", "deaths", "faults")
    accumulators = ("deaths",)

    def prior(self):
        rates = {name: dist.LogNormal(0.0, 3.0) for name in ("gamma", "epsilon", "m", "sigma", "tau", "alpha", "delta")}
        return rates | {
            "rho": dist.HalfNormal(10.0),
            "c": dist.Uniform(0.0, 1.0),
            "trend": dist.Normal(0.0, 0.01),
            "log_beta": dist.Normal(jnp.zeros(6), 4.0),
            "log_omega": dist.Normal(jnp.full(6, -4.0), 4.0),
            "shares": dist.Dirichlet(jnp.ones(6)),
        }

    def covariates(self, t):
        place = (t - self.first) / (self.last - self.first) * (len(self.table) - 1)
        row = jnp.clip(jnp.floor(place), 0, len(self.table) - 2).astype(int)
        return self.table[row] + (place - row) * (self.table[row + 1] - self.table[row])

    def initial(self, p):
        people = self.covariates(1891.0)[2] * p["shares"]
        return ss.Before(dist.Delta(jnp.concatenate([people, jnp.zeros(2)])), t=1891.0)

    def transition(self, p, x, step):
        def advance(x, t, h, key):
            susceptible, severe, mild, *stages, deaths, faults = x
            known = self.covariates(t)
            years, growth, population, season = known[0], known[1], known[2], known[3:]
            contact = jnp.exp(p["trend"] * years + season @ p["log_beta"]) * h
            contact += p["sigma"] * jnp.sqrt(h) * jax.random.normal(key)
            force = jnp.exp(season @ p["log_omega"]) * h + contact * (severe / population) ** p["alpha"]
            infected, staying = force * susceptible, 1 - p["delta"] * h
            passing = [p["gamma"] * h * severe, *(3 * p["epsilon"] * h * stage for stage in stages)]
            born, waned, died = (growth + p["delta"] * population) * h, p["rho"] * h * mild, p["m"] * h * severe
            people = [
                staying * susceptible + born - infected + passing[3] + waned,
                staying * severe + p["c"] * infected - died - passing[0],
                staying * mild + (1 - p["c"]) * infected - waned,
                *(staying * stage + passing[i] - passing[i + 1] for i, stage in enumerate(stages)),
            ]
            return [*(jnp.maximum(x, 0.0) for x in people), deaths + died, faults + (sum(x < 0 for x in people) > 0)]

        return mechanistic.substeps(advance, x, step, 1 / 240)

    def observation(self, p, x, step):
        return Floored(x[6], p["tau"] * x[6] + 1e-18, x[7] > 0)


class Floored(dist.Distribution):
    """A normal density with 1e-18 added, which is all that a faulty path gets."""

    support = dist.constraints.real
    pytree_data_fields = ("normal", "faulty")

    def __init__(self, mean, sd, faulty):
        self.normal, self.faulty = dist.Normal(mean, sd), faulty
        super().__init__()

    def log_prob(self, value):
        return jnp.logaddexp(jnp.where(self.faulty, -jnp.inf, self.normal.log_prob(value)), np.log(1e-18))


def dhaka(folder):
    """The model, the data, and King et al.'s estimate, from the folder of tables that pypomp installs."""
    deaths, table, times = (pd.read_csv(folder / f"{x}.csv", index_col=0) for x in ("dacca", "covars", "covart"))
    shares = np.array([0.621, 0.378, 0.0, 0.000843, 0.000972, 1.16e-07])
    estimate = {"gamma": 20.8, "epsilon": 19.1, "m": 0.06, "sigma": 3.13, "tau": 0.23, "alpha": 1.0, "delta": 0.02}
    estimate |= {"rho": 0.0, "c": 1.0, "trend": -0.00498, "shares": shares / shares.sum()}
    estimate["log_beta"] = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
    estimate["log_omega"] = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    model = Cholera(jnp.asarray(table.to_numpy()), float(times.iloc[0, 0]), float(times.iloc[-1, 0]))
    return model, ss.Data(deaths["cholera.deaths"].to_numpy(), deaths["time"].to_numpy()), estimate
