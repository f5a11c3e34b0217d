"""Small textbook models, each with data simulated from it, on which to try a verb or an engine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import ComponentModel, Data, LatentModel, Model, StateSpaceModel, Step, Switching, UnnormalizedModel
from statespace.extend import Params

__all__ = [
    "Example",
    "autoregression",
    "bumps",
    "counts",
    "local_level",
    "overdispersed",
    "regimes",
    "regression",
    "switching",
    "waiting_times",
]


class Example(NamedTuple):
    """A model, data from it, and the parameters that made them.

    Attributes:
        model: an instance of the model.
        data: the same on every call.
        truth: the parameters' true values.
    """

    model: Any
    data: Data
    truth: Params


class Line(Model):
    def prior(self) -> dict[str, Any]:
        return {"intercept": dist.Normal(0.0, 10.0), "slope": dist.Normal(0.0, 10.0)}

    def observation(self, p: Params, data: Data) -> dist.Distribution:
        return dist.Normal(p["intercept"] + p["slope"] * data.inputs["x"], 1.0)


def regression() -> Example:
    """A straight line through 50 points, with noise of sd 1.

    Returns:
        An ``ss.Model``, its data, and the true ``intercept`` and ``slope``.
    """
    x = np.linspace(-2, 2, 50)
    return Example(Line(), Data(1 + 2 * x + _noise(50), x=x), {"intercept": 1.0, "slope": 2.0})


class LocalLevel(StateSpaceModel):
    state_names = ("level",)

    def prior(self) -> dict[str, Any]:
        return {"level_sd": dist.HalfNormal(2.0), "noise_sd": dist.HalfNormal(2.0)}

    def initial(self, p: Params) -> dist.Distribution:
        return dist.Normal(0.0, 3.0)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, p["level_sd"] * jnp.sqrt(step.dt))

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, p["noise_sd"])


def local_level() -> Example:
    """A random walk that is observed with noise, 100 times.

    Returns:
        A linear-Gaussian ``ss.StateSpaceModel``, its data, and the true ``level_sd`` and ``noise_sd``.
    """
    steps, noise = _noise(2, 100)
    return Example(LocalLevel(), Data(0.5 * steps.cumsum() + noise), {"level_sd": 0.5, "noise_sd": 1.0})


class Autoregression(StateSpaceModel):
    def prior(self) -> dict[str, Any]:
        return {"persistence": dist.Normal(0.0, 1.0)}

    def initial(self, p: Params) -> dist.Distribution:
        return dist.Normal(0.0, 1.0)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(p["persistence"] * x, 1.0)

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, 1.0)

    def transition_statistics(self, before: Array, x: Array, step: Step) -> dict[str, Any]:
        return {"squares": before**2, "products": before * x}

    def posterior(self, statistics: dict[str, Any], /) -> dict[str, Any]:
        precision = 1 + statistics["squares"]
        return {"persistence": dist.Normal(statistics["products"] / precision, precision**-0.5)}


def autoregression() -> Example:
    """An AR(1) that is observed with noise, 100 times. It states its sufficient statistics, for on-line engines.

    Returns:
        An ``ss.StateSpaceModel``, its data, and the true ``persistence``.
    """
    shocks, noise = _noise(2, 100)
    return Example(Autoregression(), Data(_persistent(shocks) + noise), {"persistence": 0.8})


class Counts(StateSpaceModel):
    def prior(self) -> dict[str, Any]:
        return {"drift_sd": dist.HalfNormal(1.0)}

    def initial(self, p: Params) -> dist.Distribution:
        return dist.Normal(0.0, 0.5)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(0.8 * x, p["drift_sd"])

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Poisson(5 * jnp.exp(x))


def counts() -> Example:
    """Sixty Poisson counts, whose log rate is an AR(1).

    Returns:
        An ``ss.StateSpaceModel`` that is not Gaussian, its data, and the true ``drift_sd``.
    """
    rates = 5 * np.exp(_persistent(0.4 * _noise(60)))
    return Example(Counts(), Data(np.random.default_rng(1).poisson(rates)), {"drift_sd": 0.4})


class TwoRegimes(StateSpaceModel):
    def prior(self) -> dict[str, Any]:
        return {"shift": dist.HalfNormal(5.0)}

    def initial(self, p: Params) -> dist.Distribution:
        return dist.Bernoulli(0.5)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Bernoulli(0.05 + 0.9 * x)

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(p["shift"] * x, 1.0)


def regimes() -> Example:
    """A hidden Markov model of two regimes, in which the mean of 100 values is shifted or is not.

    Returns:
        An ``ss.StateSpaceModel`` with a discrete state, its data, and the true ``shift``.
    """
    regime = (np.random.default_rng(1).random(100) < 0.05).cumsum() % 2
    return Example(TwoRegimes(), Data(3 * regime + _noise(100)), {"shift": 3.0})


class Jumps(StateSpaceModel):
    def prior(self) -> dict[str, Any]:
        return {"jump_sd": dist.HalfNormal(10.0)}

    def initial(self, p: Params) -> dist.Distribution:
        return Switching(dist.Bernoulli(0.05), lambda regime: dist.Normal(0.0, 1.0))

    def transition(self, p: Params, x: Any, step: Step) -> dist.Distribution:
        return Switching(dist.Bernoulli(0.05), lambda regime: dist.Normal(x[1], 0.1 + p["jump_sd"] * regime))

    def observation(self, p: Params, x: Any, step: Step) -> dist.Distribution:
        return dist.Normal(x[1], 1.0)


def switching() -> Example:
    """A level that creeps and now and then jumps, observed with noise 100 times.

    Returns:
        An ``ss.StateSpaceModel`` whose state is an ``ss.Switching``, its data, and the true ``jump_sd``.
    """
    (steps, noise), jumps = _noise(2, 100), np.random.default_rng(1).random(100) < 0.05
    return Example(Jumps(), Data(((0.1 + 8 * jumps) * steps).cumsum() + noise), {"jump_sd": 8.0})


class PoissonLogNormal(LatentModel):
    def prior(self) -> dict[str, Any]:
        return {"mean": dist.Normal(0.0, 3.0), "sd": dist.HalfNormal(2.0)}

    def latent(self, p: Params, data: Data) -> dist.Distribution:
        return dist.Normal(p["mean"], p["sd"])

    def observation(self, p: Params, z: Array, data: Data) -> dist.Distribution:
        return dist.Poisson(jnp.exp(z))


def overdispersed() -> Example:
    """Eighty Poisson counts, each with a log-normal rate of its own.

    Returns:
        An ``ss.LatentModel``, its data, and the true ``mean`` and ``sd`` of the log rates.
    """
    y = np.random.default_rng(1).poisson(np.exp(2 + 0.7 * _noise(80)))
    return Example(PoissonLogNormal(), Data(y), {"mean": 2.0, "sd": 0.7})


class Bumps(ComponentModel):
    max_components = 4

    def count(self, p: Params) -> dist.Distribution:
        return dist.Binomial(4, 0.4)

    def component(self, p: Params) -> dict[str, Any]:
        return {"place": dist.Uniform(0.0, 12.0)}

    def observation(self, p: Params, components: Params, active: Array, data: Data) -> dist.Distribution:
        return dist.Normal(active @ jnp.exp(-((data.t - components["place"][:, None]) ** 2)), 0.2)


def bumps() -> Example:
    """A curve at 60 points that is the sum of an unknown number of bumps, with noise. There are two, at 3 and 8.

    Returns:
        An ``ss.ComponentModel``, its data, and an empty dict, since it has no other parameters.
    """
    t = np.linspace(0, 12, 60)
    return Example(Bumps(), Data(np.exp(-((t - 3) ** 2)) + np.exp(-((t - 8) ** 2)) + 0.2 * _noise(60), t), {})


class Waits(UnnormalizedModel):
    def prior(self) -> dict[str, Any]:
        return {"rate": dist.Gamma(3.0, 2.0)}

    def log_unnormalized(self, p: Params, data: Data) -> Array:
        return -p["rate"] * data.y.sum()

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        return jax.random.exponential(key, (len(design),)) / p["rate"]


def waiting_times() -> Example:
    """Forty exponential waiting times, whose density is written without its normalising constant.

    Returns:
        An ``ss.UnnormalizedModel``, its data, and the true ``rate``.
    """
    return Example(Waits(), Data(np.random.default_rng(0).exponential(0.5, 40)), {"rate": 2.0})


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def _persistent(shocks: np.ndarray) -> np.ndarray:
    return np.convolve(shocks, 0.8 ** np.arange(len(shocks)))[: len(shocks)]
