"""Every shipped model, and one of each base class as a user would write it, each with small data of known truth."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import statespace as ss
from benchmarks.mechanistic_models import Simulated
from benchmarks.problems import PoissonLogNormal
from statespace.core.method import with_defaults
from statespace.inference.choose import choose_engine, choose_filter
from statespace.models import density, diffusion, emulator, flux, particles, timeseries, trajectory
from statespace.studies.papers.online import Autoregression
from tests.studies.cases import Mean


class Bumps(ss.ComponentModel):
    max_components = 4

    def prior(self):
        return {"noise_sd": dist.LogNormal(0.0, 0.3)}

    def count(self, p):
        return dist.Binomial(4, 0.4)

    def component(self, p):
        return {"place": dist.Uniform(0.0, 12.0)}

    def observation(self, p, components, active, data):
        return dist.Normal(active @ jnp.exp(-((data.t - components["place"][:, None]) ** 2) / 4), p["noise_sd"])


class Waits(ss.UnnormalizedModel):
    def prior(self):
        return {"rate": dist.Gamma(3.0, 2.0)}

    def log_unnormalized(self, p, data):
        return -p["rate"] * data.y.sum()

    def simulate(self, p, design, key):
        return jax.random.exponential(key, (len(design),)) / p["rate"]


class Case(NamedTuple):
    model: Any
    truth: dict
    design: ss.Data
    simulated: bool = True

    @property
    def data(self):
        return ss.simulate(self.model, self.truth, self.design) if self.simulated else self.design

    @property
    def blank(self):
        """Data of the right shape, which cost no compiling."""
        y = jax.eval_shape(lambda: ss.simulate(self.model, self.truth, self.design).y)
        return self.design.replace(y=jnp.ones(y.shape))


def rows(length, **inputs):
    return ss.Data(t=np.arange(length), **inputs)


@functools.cache
def cases():
    x = np.linspace(0, 1, 30)
    scan = diffusion.simulate_voxels(1, 1)
    voxel = diffusion.voxel_data(scan.signals[0], scan.bvals, scan.bvecs, scan.noise_sd)
    one_fiber = voxel.replace(inputs=voxel.inputs | {"count": jnp.array(1)})
    law, motion = {"slopes": [1.0], "least_flux": 5.0}, {"acceleration_sd": 0.5, "position_sd": 0.6, "velocity_sd": 0.4}
    surface = {"signal_sd": 1.0, "length_scales": [0.2], "noise_sd": 0.1}
    spline = {"term_sd": [1.0], "noise_sd": 0.1}
    return {
        "a `Model`": Case(Mean(), {"mean": 0.7}, rows(30)),
        "a `StateSpaceModel`": Case(Autoregression(), {"phi": 0.7}, rows(100)),
        "a `Simulator`": Case(Simulated(Autoregression()), {"phi": 0.7}, rows(100)),
        "a `LatentModel`": Case(PoissonLogNormal(), {"mean": 1.0, "sd": 0.7}, rows(80, exposure=3.0)),
        "a `ComponentModel`": Case(Bumps(), {"noise_sd": 0.4}, ss.Data(t=np.linspace(0, 12, 150), count=np.array(2))),
        "an `UnnormalizedModel`": Case(Waits(), {"rate": 2.0}, rows(40)),
        "`Structural`": Case(timeseries.Structural(timeseries.Level()), {"level_sd": 0.5, "noise_sd": 1.0}, rows(100)),
        "`SARIMA`": Case(timeseries.SARIMA((0, 1, 1)), {"ma": [-0.5], "noise_sd": 1.0}, rows(100)),
        "`PoissonSpline`": Case(density.PoissonSpline(5, 4, "plain"), {"step_variance": 0.25}, rows(30, total=20.0)),
        "`TimeKDE`": Case(density.TimeKDE(capacity=64), {"window": 30.0, "bandwidth": 1.0}, rows(64)),
        "`OrnsteinUhlenbeck`": Case(
            trajectory.OrnsteinUhlenbeck(),
            {"mean": 1.0, "friction": 0.3, "diffusion_sd": 1.0, "noise_sd": 0.8},
            rows(200),
        ),
        "`IntegratedOU`": Case(trajectory.IntegratedOU(), motion | {"friction": 0.2, "wander_sd": 0.7}, rows(100)),
        "`VSpline`": Case(trajectory.VSpline(), motion, rows(60)),
        "`SourceCounts`": Case(flux.SourceCounts(), law, rows(60, area=10.0, background=5.0)),
        "`KnownFluxes`": Case(flux.KnownFluxes(), law, rows(60)),
        "`UnknownPieces`": Case(flux.UnknownPieces(0.1, 100.0), {}, rows(100, count=np.array(1))),
        "`Particles`": Case(
            particles.Particles((64, 64), (particles.CIRCLE,), 6, 32, size=6.0, noise_sd=0.4, texture_sd=0.4),
            {"rate": 1.0, "repulsion": 40.0},
            ss.Data(np.zeros((64, 64)), count=np.array(3)),
        ),
        "`MultiTensor`": Case(diffusion.MultiTensor(), {"weights": [0.7], "axes": [[1.6, 0.8, 0.5]]}, voxel),
        # A fiber from the prior may be too faint to see, so this one is the thesis's.
        "`UnknownFibers`": Case(diffusion.UnknownFibers(), {"isotropic": 0.01}, one_fiber, simulated=False),
        "`GaussianProcess`": Case(emulator.GaussianProcess(), surface | {"mean": 0.5}, ss.Data(x=x)),
        "`SplineANOVA`": Case(emulator.SplineANOVA(), spline, ss.Data(x=x)),
        "`Cosso`": Case(emulator.Cosso(), spline, ss.Data(x=x)),
        "`KennedyOHagan`": Case(
            emulator.KennedyOHagan(lambda x, theta: jnp.sin(9 * x[:, 0]) * theta[0], [(0, 4)]),
            {"theta": [2.0], "discrepancy_sd": 0.3, "length_scales": [0.4], "noise_sd": 0.1},
            ss.Data(x=x),
        ),
    }


def engines(kind):
    """One of each that is shipped, by name, those of a single family last."""
    shared = {method.name: method for method in sorted(with_defaults(kind), key=lambda method: method.name)}
    own = [flux.BestBreaks(), emulator.SelectTerms()] * (kind is ss.Engine)
    return shared | {method.name: method for method in own}


def refusal(model, data, method):
    """The sentence with which a pair is refused, if it is."""
    try:
        (choose_filter if isinstance(method, ss.Filter) else choose_engine)(model, data, method)
    except ss.EngineError as error:
        return str(error)
    return None
