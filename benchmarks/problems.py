"""The models that are timed, written through the public interface, and the same models in the peers' terms."""

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import statespace as ss

TRUTH = {"damping": 0.8, "state_sd": 0.5, "noise_sd": 1.2}
LOOK = np.array([[1.0, 0.0], [0.4, 1.0]])


def move(p):
    return jnp.array([[0.95, 0.3], [0.0, p["damping"]]])


class TwoByTwo(ss.StateSpaceModel):
    """Two coupled states, and two observations that mix them."""

    def prior(self):
        return {"damping": dist.Uniform(0.0, 1.0), "state_sd": dist.HalfNormal(2.0), "noise_sd": dist.HalfNormal(2.0)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, p, x, step):
        return dist.Normal(move(p) @ x, p["state_sd"] * jnp.sqrt(step.dt))

    def observation(self, p, x, step):
        return dist.Normal(LOOK @ x, p["noise_sd"])


def two_by_two_data(steps=10_000):
    return ss.simulate(TwoByTwo(), TRUTH, ss.Data(t=np.arange(steps)))


def dynamax_log_likelihood(p, y):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    eye = jnp.eye(2)
    params = make_lgssm_params(jnp.zeros(2), eye, move(p), p["state_sd"] ** 2 * eye, LOOK, p["noise_sd"] ** 2 * eye)
    return lgssm_filter(params, y).marginal_loglik


class LocalLevel(ss.StateSpaceModel):
    def prior(self):
        return {"level_sd": dist.HalfNormal(100.0), "noise_sd": dist.HalfNormal(300.0)}

    def initial(self, p):
        return dist.Normal(1000.0, 1000.0)

    def transition(self, p, x, step):
        return dist.Normal(x, p["level_sd"] * jnp.sqrt(step.dt))

    def observation(self, p, x, step):
        return dist.Normal(x, p["noise_sd"])


LEVEL = {"level_sd": 38.0, "noise_sd": 123.0}


class PoissonLogNormal(ss.LatentModel):
    """Overdispersed counts, written through the public interface."""

    def prior(self):
        return {"mean": dist.Normal(0.0, 5.0), "sd": dist.HalfNormal(2.0)}

    def latent(self, p, data):
        return dist.Normal(p["mean"], p["sd"])

    def observation(self, p, z, data):
        return dist.Poisson(data.inputs["exposure"] * jnp.exp(z))


class Pine(ss.Model):
    """The conjugate regression of the radiata pine data."""

    def prior(self):
        return {
            "precision": dist.Gamma(3.0, 180_000.0),
            "a": lambda p: dist.Normal(3000.0, (0.06 * p["precision"]) ** -0.5),
            "b": lambda p: dist.Normal(185.0, (6 * p["precision"]) ** -0.5),
        }

    def observation(self, p, data):
        return dist.Normal(p["a"] + p["b"] * (data.inputs["x"] - data.inputs["x"].mean()), p["precision"] ** -0.5)
