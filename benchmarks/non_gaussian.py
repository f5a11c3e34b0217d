"""Observations that are not Gaussian: the filters' accuracy, the self-check, and the weighted sampler's speed."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import statespace as ss
from benchmarks import count_models
from benchmarks.hidden_ar import GridFilter, HiddenAR, distance_from_maximum, simulated
from benchmarks.sampling import rates
from benchmarks.table import against
from benchmarks.timing import once
from statespace.core.runtime.threads import on_all_cores

SETTINGS = [
    *[("Poisson", np.log(mean)) for mean in (0.1, 1, 30, 1e4)],
    ("negative binomial", 1.0),
    ("Bernoulli", -1.0),
    ("binomial", -1.0),
    ("gamma", 0.0),
    ("Student's t", 0.0),
    ("volatility", 0.0),
]
DYNAMICS = [(0.7, 0.9), (0.9, 0.5), (0.97, 0.25)]
"""Persistences and noises."""


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return ss.fit(*arguments, **options)


def maxima():
    """How far the default's maximum is from the grid's, and how often the self-check is quiet when it is near."""
    flagged = []
    for number, (kind, mean) in enumerate(SETTINGS):
        model, line = HiddenAR(kind), f"{kind}, mean {mean:.1f}:"
        for rows in (200, 2000):
            distances, warned = [], 0
            for seed, dynamics in enumerate(DYNAMICS, 1000 + 10 * number):
                data = simulated(model, mean, *dynamics, rows, seed)[0]
                fit = quiet_fit(model, data, ss.MaximumLikelihood())
                if fit.diagnostics["on_bound"] or fit.status not in (ss.Status.OK, ss.Status.BIASED):
                    warned += 1
                    continue
                distances.append(distance_from_maximum(model, data, fit))
                flagged += [fit.diagnostics["message"] != "converged"] * (distances[-1] < 0.2)
            line += f" on {rows} rows at most {max(distances):.3f} ({warned} on a bound or unconverged);"
        print(line, flush=True)
    print(f"The check warned on {sum(flagged)} of the {len(flagged)} accurate fits.")


def coverage(replicates=200, kinds=("Poisson", "Bernoulli", "volatility")):
    """The share of 95% intervals that hold the truth, on the same 300 rows by the default filter and by a grid."""
    engines = {"default": ss.MaximumLikelihood(), "grid": ss.MaximumLikelihood(filter=GridFilter())}
    for kind in kinds:
        truth, design = {"mean": -0.5, "persistence": 0.85, "noise_sd": 0.7}, ss.Data(t=np.arange(300))
        with warnings.catch_warnings(action="ignore"):
            found = ss.study(HiddenAR(kind), engines, truth=truth, design=design, replicates=replicates, seed=7)
        print(kind, found.summary()[["coverage"]].unstack(0).round(3), sep="\n", flush=True)


def checks():
    """What the self-check says of filters that are biased."""
    for kind, mean in (("volatility", 0.0), ("Poisson", -1.0), ("Bernoulli", -1.9)):
        data = simulated(HiddenAR(kind), mean, 0.8, 0.8, 1500, 2000)[0]
        for filter in (ss.LaplaceFilter(), ss.PathLaplace()):
            _verdict(kind, quiet_fit(HiddenAR(kind), data, ss.MaximumLikelihood(filter=filter)))
    model, data, _ = count_models.simulated("Kitagawa's growth", 2000)
    for filter in (ss.EKF(), ss.UKF()):
        _verdict("Kitagawa's growth", quiet_fit(model, data, ss.MaximumLikelihood(filter=filter)))


def other_models():
    """The same of the default, on models of more states or with a curved transition."""
    for name in count_models.CASES:
        _verdict(name, quiet_fit(*count_models.simulated(name, 2000)[:2], ss.MaximumLikelihood()))


def _verdict(name, fit):
    facts = fit.diagnostics
    shift = f"{facts.get('shift', np.nan):.2f} ± {facts.get('shift_error', np.nan):.2f}"
    print(f"{name}, {facts['filter']}: shift {shift}; {facts['message'][:70]}", flush=True)


def twisted():
    """The variance of the log likelihood over 200 seeds, with 100 particles on 1,000 rows of a hidden AR(1)."""
    for kind, mean in (("Poisson", 0.0), ("Bernoulli", -1.0), ("volatility", 0.0), ("Student's t", 0.0)):
        model = HiddenAR(kind)
        data, p = simulated(model, mean, 0.9, 0.5, 1000, 3000)
        ours, plain = (
            np.var([ss.log_likelihood(model, data, p, ss.ParticleFilter(100, method), seed) for seed in range(200)])
            for method in ("twisted", "bootstrap")
        )
        yield against(
            f"the twisted filter's variance, {kind}", f"{ours:.2g}", f"bootstrap, {plain:.2g}", plain / ours, 20
        )


def weighted():
    """The worst ESS on 200 counts. Particle MCMC is `AdaptiveMH` over 300 bootstrap particles (sd 0.8)."""
    model = HiddenAR("Poisson")
    data, p = simulated(model, 0.5, 0.9, 0.4, 200, 3000)
    filter = ss.ParticleFilter(300)
    print("The bootstrap filter's sd:", np.std([ss.log_likelihood(model, data, p, filter, seed) for seed in range(50)]))
    peer = quiet_fit(model, data, ss.AdaptiveMH(4000, 1500, chains=2, filter=filter))
    for name, filter in (("", None), (" over `PathLaplace`", ss.PathLaplace())):
        fit = ss.fit(model, data, ss.ImportanceWeighted(filter=filter))
        rate, peer_rate = rates(fit, peer.draws, peer.diagnostics["seconds"])
        measures = f"ESS a second of `ImportanceWeighted`{name}"
        yield against(measures, f"{rate:.3g}", f"particle MCMC, {peer_rate:.3g}", rate / peer_rate, 20)


def volatility():
    """The same on 945 rows like the pound's returns. NumPyro runs 1,000 + 1,000 steps on each of two cores."""
    model = HiddenAR("volatility")
    data = simulated(model, -0.92, 0.974, 0.171, 945, 3000)[0]

    def over_states(p, rows):
        path = numpyro.sample("path", dist.Normal(p["mean"], 1.0).expand([rows]).mask(False))
        moves = model.transition(p, path[:-1], None).log_prob(path[1:])
        numpyro.factor("moves", model.initial(p).log_prob(path[0]) + moves.sum())
        return path

    def over_shocks(p, rows):
        shocks = p["noise_sd"] * numpyro.sample("shocks", dist.Normal().expand([rows]))
        shocks = shocks.at[0].divide(jnp.sqrt(1 - p["persistence"] ** 2))
        return p["mean"] + lax.scan(lambda x, shock: (p["persistence"] * x + shock,) * 2, 0.0, shocks)[1]

    def run_peer(path):
        def peer_model(y):
            p = {name: numpyro.sample(name, prior) for name, prior in model.prior().items()}
            numpyro.sample("y", model.observation(p, path(p, len(y)), None), obs=y)

        def sample(key, y):
            mcmc = MCMC(NUTS(peer_model), num_warmup=1000, num_samples=1000, progress_bar=False)
            mcmc.run(key, y)
            return {name: mcmc.get_samples()[name] for name in model.prior()}

        executable = jax.jit(sample).lower(jax.random.key(0), data.y).compile()
        chains, seconds = once(lambda: on_all_cores(lambda seed: executable(jax.random.key(seed), data.y), range(2)))
        return jax.tree.map(lambda *x: np.stack(x), *chains), seconds

    peers = {"states": run_peer(over_states), "shocks": run_peer(over_shocks)}
    engines = {
        "`ImportanceWeighted` over `PathLaplace`": ss.ImportanceWeighted(filter=ss.PathLaplace()),
        "`ImportanceWeighted`": ss.ImportanceWeighted(),
        "`NUTS`": ss.NUTS(500, 500, chains=2),
    }
    for name, engine in engines.items():
        fit = quiet_fit(model, data, engine)
        for form, found in peers.items():
            rate, peer_rate = rates(fit, *found, mixed=form == "shocks")
            peer = f"NumPyro's NUTS over the {form}, {peer_rate:.3g}"
            yield against(f"ESS a second of {name}, volatility", f"{rate:.3g}", peer, rate / peer_rate, 10)
