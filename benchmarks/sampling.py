"""NUTS, against NumPyro's over dynamax's likelihood."""

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import statespace as ss
from benchmarks.problems import TwoByTwo, dynamax_log_likelihood, two_by_two_data
from benchmarks.table import against
from benchmarks.timing import once
from statespace.numerics.mixing import mixing

DRAWS, WARMUP = 400, 200


def peer_model(y):
    p = {name: numpyro.sample(name, prior) for name, prior in TwoByTwo().prior().items()}
    numpyro.factor("y", dynamax_log_likelihood(p, y))


def run_peer(y):
    def sample(key, y):
        mcmc = MCMC(NUTS(peer_model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key, y)
        return mcmc.get_samples()

    key = jax.random.key(0)
    executable = jax.jit(sample).lower(key, y).compile()
    draws, seconds = once(lambda: executable(key, y))
    return jax.device_get(draws), seconds


def speed():
    """The worst parameter's ESS on that model, from one chain of 200 + 400 steps on each side, warm-up included."""
    data = two_by_two_data()
    draws, seconds = run_peer(data.y)
    ess = {name: float(mixing(values[None])[1]) for name, values in draws.items()}
    peer_rate = min(ess.values()) / seconds
    fit = ss.fit(TwoByTwo(), data, ss.NUTS(DRAWS, WARMUP, chains=1))
    for name, values in draws.items():
        error = fit.sd[name] * np.sqrt(1 / ess[name] + 1 / fit.diagnostics["ess"][name])
        assert abs(values.mean() - fit.params[name]) < 4.5 * error
    rate = min(fit.diagnostics["ess_per_second"].values())
    peer = f"NumPyro's NUTS over dynamax, {peer_rate:.2g}"
    yield against("ESS a second of `NUTS`", f"{rate:.3g}", peer, rate / peer_rate, 20)
