"""The checks, on textbook models that they were not built on, against exact answers and their own nominal rates."""

import warnings

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from statespace.models.timeseries import SARIMA, Level, Structural, Trend


class Rate(ss.Model):
    def prior(self):
        return {"rate": dist.Gamma(2.0, 1.0)}

    def observation(self, p, data):
        return dist.Poisson(p["rate"] * data.inputs["exposure"])


class Hidden(ss.StateSpaceModel):
    family: str

    def prior(self):
        return {"mean": dist.Normal(0.0, 2.0), "phi": dist.Uniform(-1.0, 1.0), "sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return ss.Stationary()

    def transition(self, p, x, step):
        return dist.Normal(p["phi"] * x, p["sd"])

    def observation(self, p, x, step):
        signal = p["mean"] + x
        if self.family == "volatility":
            return dist.Normal(0.0, jnp.exp(signal / 2))
        if self.family == "yes or no":
            return dist.Bernoulli(logits=signal)
        rate = jnp.exp(signal)
        return dist.Poisson(rate) if self.family == "Poisson" else dist.NegativeBinomial2(rate, 3.0)


class Groups(ss.Model):
    """One-way random effects, with a group in each row."""

    def prior(self):
        return {"mean": dist.Normal(0.0, 10.0), "between_sd": dist.HalfNormal(2.0), "within_sd": dist.HalfNormal(2.0)}

    def observation(self, p, data):
        return dist.MultivariateNormal(p["mean"], p["between_sd"] ** 2 + p["within_sd"] ** 2 * jnp.eye(4))


def loo(seeds=5):
    """A gamma-Poisson model, whose leave-one-out densities are negative binomial."""
    import arviz

    for seed in range(seeds):
        exposure = np.random.default_rng(seed).uniform(0.5, 3, 30)
        data = ss.simulate(Rate(), {"rate": 2.0}, ss.Data(exposure=exposure), seed)
        y, others = np.asarray(data.y), 1 + exposure.sum() - exposure
        exact = stats.nbinom.logpmf(y, 2 + y.sum() - y, others / (others + exposure)).sum()
        found = [arviz.loo(ss.fit(Rate(), data, ss.NUTS(), run).to_arviz()) for run in range(8)]
        errors = np.array([getattr(x, "elpd_loo", None) or x.elpd for x in found]) - exact
        print(f"  exact {exact:.2f}; over 8 fits the error is {errors.mean():.3f}, with sd {errors.std(ddof=1):.3f}")


def _rates(model, draw, params, count):
    tables = []
    for seed in range(count):
        data = draw(seed)
        with warnings.catch_warnings(action="ignore"):
            given = params or ss.fit(model, data, ss.MaximumLikelihood(), check=False)
            tables.append(ss.check(model, data, given, seed=seed, replicates=0).summary())
    each = sum(1.0 * (table["p_value"] < 0.05) for table in tables) / count
    anywhere = np.mean([table["fails"].any() for table in tables])
    return ", ".join(f"{name} {rate:.3f}" for name, rate in each.items()) + f"; any fails {anywhere:.3f}"


def size(count=400):
    design = ss.Data(t=np.arange(150))
    for family, mean in (("Poisson", 0.0), ("negative binomial", 2.0), ("yes or no", -0.5), ("volatility", 0.0)):
        model, truth = Hidden(family), {"mean": mean, "phi": 0.9, "sd": 0.35}
        for params in [truth, None] if family == "Poisson" else [truth]:
            rates = _rates(model, lambda seed, m=model, p=truth: ss.simulate(m, p, design, 1000 + seed), params, count)
            print(f"  {family}, {'at the truth' if params else 'fitted'}: {rates}")
    for rows, columns in ((30, 1), (150, 1), (1000, 1), (150, 20)):
        noise = np.random.default_rng(rows).normal(size=(count, rows, columns))
        print(
            f"  normal noise, {rows} × {columns}: any fails {np.mean([bool(ss.Checks(x).doubts) for x in noise]):.3f}"
        )


def power(count=100):
    model, t = Hidden("Poisson"), np.arange(150)
    for swing in (0.15, 0.3, 0.5):

        def draw(seed, swing=swing):
            x = ss.simulate(model, {"mean": 0.0, "phi": 0.9, "sd": 0.1}, ss.Data(t=t), seed).latent[:, 0]
            return ss.Data(np.random.default_rng(seed).poisson(10 * np.exp(x + swing * np.sin(np.pi * t / 6))))

        print(f"  a missing season of ±{swing} in the log rate: {_rates(model, draw, None, count)}")


def profiles(count=1000):
    cases = {
        "8 groups of 4": (Groups(), {"mean": 1.0, "between_sd": 0.2, "within_sd": 1.0}, 8),
        "a trend, 60 rows": (Structural(Trend()), {"level_sd": 0.2, "slope_sd": 0.1, "noise_sd": 1.0}, 60),
        "a level, 40 rows": (Structural(Level()), {"level_sd": 1.0, "noise_sd": 0.15}, 40),
        "ARMA, 50 rows": (SARIMA((1, 0, 1)), {"ar": [0.8], "ma": [-0.4], "noise_sd": 1.0, "intercept": 0.0}, 50),
    }
    engines = {kind: ss.MaximumLikelihood(intervals=kind) for kind in ("wald", "profile")}
    for name, (model, truth, rows) in cases.items():
        for kind, engine in engines.items():
            with warnings.catch_warnings(action="ignore"):
                study = ss.study(model, engine, truth=truth, design=ss.Data(t=np.arange(rows)), replicates=count)
            covered = ", ".join(f"{key} {x:.3f}" for key, x in study.summary()["coverage"].items())
            ends = {key: n for key, n in study.table["fit_status"].value_counts().items() if n and key != "ok"}
            print(f"  {name}, {kind}: {covered}; {ends}; {1000 * study.summary()['seconds'].iloc[0]:.1f} ms a fit")
