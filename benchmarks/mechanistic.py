"""Models that can only be simulated: speed against pypomp, and the accuracy of iterated filtering."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import optimize, stats

import statespace as ss
from benchmarks.mechanistic_models import FORTY_DAYS, OUTBREAK, Outbreak, Simulated, dhaka
from benchmarks.problems import LEVEL, TRUTH, LocalLevel, TwoByTwo
from benchmarks.table import Row, against, show
from benchmarks.timing import once
from statespace.core.runtime import compiled
from statespace.inference.iterated import search

FILTERS, ITERATIONS = 20, 8


def cholera():
    """Dhaka's 600 months, of 20 substeps each, with 1,000 particles; the best times. pypomp is in single precision,
    its default, and we are in double."""
    command = [os.environ.get("PYPOMP_PYTHON", sys.executable), Path(__file__).with_name("pypomp_peer.py")]
    clean = {name: value for name, value in os.environ.items() if name not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=clean) as peer:
        model, data, estimate = dhaka(Path(json.loads(peer.stdout.readline())))

        def theirs(task):
            print(task, file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        def filtered(seed):
            return once(lambda: ss.log_likelihood(model, data, estimate, seed=seed))

        inside = estimate | {"rho": 1e-3, "c": 0.999, "shares": 0.999994 * estimate["shares"] + 1e-6}
        target = ss.Target(model, data, ss.ParticleFilter(), jax.tree.map(jnp.asarray, inside))
        swarm = compiled.run(search.begin, target, 1000, 2, jax.random.key(0))
        swarm = swarm._replace(spread=swarm.spread / 100)

        def iterated(seed):
            return once(lambda: compiled.run(search.iterate, target, swarm, jax.random.key(seed)))

        runs = np.array([[filtered(seed), theirs("filter")] for seed in range(FILTERS)], float)
        passes = np.array([[iterated(seed)[1], theirs("iterate")[1]] for seed in range(ITERATIONS)])
    means, errors = runs[..., 0].mean(0), stats.sem(runs[..., 0])
    assert abs(means[0] - means[1]) < 3 * np.hypot(*errors)
    ours, peers = (f"{mean:.1f} ± {error:.1f}" for mean, error in zip(means, errors, strict=True))
    yield Row(f"the mean of {FILTERS} log likelihoods", ours, f"pypomp, {peers}")
    for task, times in (("a particle filter", runs[..., 1].min(0)), ("an iteration of IF2", passes.min(0))):
        yield against(task, show(times[0], "s"), f"pypomp, {show(times[1], 's')}", times[1] / times[0], 2)


def linear():
    """Linear models written as simulators: how far below the Kalman maximum the default fit ends."""
    warnings.simplefilter("ignore", ss.BoundaryWarning)
    for model, truth in ((LocalLevel(), LEVEL), (TwoByTwo(), TRUTH)):
        gaps = []
        for seed in range(100, 110):
            data = ss.simulate(model, truth, ss.Data(t=np.arange(150)), seed)
            fit = ss.fit(Simulated(model), data, ss.IteratedFiltering(), seed)
            best = ss.fit(model, data, ss.MaximumLikelihood()).log_likelihood
            gaps.append(best - float(ss.log_likelihood(model, data, fit.params)))
        print(f"{model.model_name}: median {np.median(gaps):.3f}, worst {max(gaps):.3f} below")


def outbreak():
    """100 outbreaks of 40 days: the coverage of the default fit's intervals, and its likelihood beside the truth's."""
    model, covered, gains, messages, seconds = Outbreak(), [], [], [], []

    def precise(data, params):
        return float(ss.log_likelihood(model, data, params, ss.ParticleFilter(10_000)))

    warnings.simplefilter("ignore")
    for seed in range(2000, 2100):
        data = ss.simulate(model, OUTBREAK, FORTY_DAYS, seed)
        fit = ss.fit(model, data, ss.IteratedFiltering(), seed)
        covered.append([fit.lower[name] <= value <= fit.upper[name] for name, value in OUTBREAK.items()])
        gains.append(precise(data, fit.params) - precise(data, OUTBREAK))
        messages.append(fit.status.name)
        seconds.append(fit.diagnostics["seconds"])
    print("covered:", dict(zip(OUTBREAK, np.sum(covered, 0).tolist(), strict=True)))
    print(f"above the truth's log likelihood in {np.sum(np.array(gains) > 0)}; at worst {min(gains):+.2f}")
    print({name: messages.count(name) for name in set(messages)}, f"median {np.median(seconds):.1f} s")


class Ricker(ss.StateSpaceModel):
    """Wood's (2010) chaotic population, on the log scale, with Poisson counts."""

    def prior(self):
        return {"log_r": dist.Normal(3.0, 2.0), "sd": dist.LogNormal(-1.0, 1.0), "phi": dist.LogNormal(2.0, 1.0)}

    def initial(self, p):
        return dist.Normal(0.0, 1.0)

    def transition(self, p, x, step):
        return ss.Simulator(lambda key: p["log_r"] + x - jnp.exp(x) + p["sd"] * jax.random.normal(key))

    def observation(self, p, x, step):
        return dist.Poisson(p["phi"] * jnp.exp(x))


def _ricker_on_a_grid(y, log_r, sd, phi):
    x, width = np.linspace(-40, 4.5, 1500, retstep=True)
    moves = stats.norm.pdf(x, (log_r + x - np.exp(x))[:, None], sd) * width
    masses, total = stats.norm.pdf(x) * width, 0.0
    for row, seen in enumerate(stats.poisson.pmf(y[:, None], phi * np.exp(x))):
        masses = (masses @ moves if row else masses) * seen
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total


def ricker():
    """A model that nothing was tuned on: how far below the maximum of a filter on a grid the default fit ends."""
    for seed in range(5):
        data = ss.simulate(Ricker(), {"log_r": 3.8, "sd": 0.3, "phi": 10.0}, ss.Data(t=np.arange(50)), seed)
        fit = ss.fit(Ricker(), data, ss.IteratedFiltering(), seed)
        found, sd = (np.array(list(part.values())) for part in (fit.params, fit.sd))

        def loss(scores, y=np.asarray(data.y), found=found, sd=sd):  # noqa: B008
            return -_ricker_on_a_grid(y, *(found + sd * scores))

        best = optimize.minimize(loss, np.zeros(3), method="BFGS", options={"gtol": 0.02})
        print(f"{loss(np.zeros(3)) - best.fun:.3f} below; {fit.diagnostics['message']}")
