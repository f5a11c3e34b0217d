"""A conjugate model, and an engine for it that compiles at once."""

import numpy as np
from numpyro import distributions as dist

import statespace as ss


class Mean(ss.Model):
    noise_sd: float = 2.0

    def prior(self):
        return {"mean": dist.Normal(0.0, 1.0)}

    def observation(self, p, data):
        return dist.Normal(p["mean"], self.noise_sd)


class Average(ss.Engine):
    def run(self, target, key):
        mean, sd = target.data.y.mean(), target.model.noise_sd / np.sqrt(len(target.data))
        return ss.Estimate({"mean": mean}, {"mean": sd}, {"mean": mean - 1.96 * sd}, {"mean": mean + 1.96 * sd})


SETTING = {"truth": {"mean": 1.5}, "design": ss.Data(t=np.arange(12))}
