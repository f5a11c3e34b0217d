"""NUTS, against NumPyro's over dynamax's likelihood, and nutpie's over pymc-extras'."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import statespace as ss
from benchmarks import textbook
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
    """The worst parameter's ESS on the model of 2 states. Each side runs one chain of 200 + 400 steps, all timed."""
    data = two_by_two_data()
    draws, seconds = run_peer(data.y)
    draws = {name: values[None] for name, values in draws.items()}
    rate, peer_rate = rates(ss.fit(TwoByTwo(), data, ss.NUTS(DRAWS, WARMUP, chains=1)), draws, seconds)
    peer = f"NumPyro's NUTS over dynamax, {peer_rate:.2g}"
    yield against("ESS a second of `NUTS`", f"{rate:.3g}", peer, rate / peer_rate, 20)


def seasonal():
    """The same on the trend and monthly season of 13 states, from two chains of 300 + 300 steps on each side."""
    case, settings = textbook.dummy(13, np.random.default_rng(0)), {"draws": 300, "tune": 300, "chains": 2}
    problem = json.dumps({"y": np.asarray(case.data.y).tolist(), "spread": textbook.VAGUE, "settings": settings})
    command = [os.environ.get("PYMC_PYTHON", sys.executable), Path(__file__).with_name("pymc_peer.py")]
    found = json.loads(subprocess.run(command, input=problem, stdout=subprocess.PIPE, text=True, check=True).stdout)
    fit = ss.fit(case.model, case.data, ss.NUTS(*settings.values()))
    rate, peer_rate = rates(fit, {name: np.array(x) for name, x in found["draws"].items()}, found["seconds"])
    peer = f"pymc-extras with nutpie, {peer_rate:.2g}"
    yield against("ESS a second of `NUTS`, 13 states", f"{rate:.3g}", peer, rate / peer_rate, 5)


def rates(fit, draws, seconds, mixed=True):
    """Ours and the peer's, if the two agree or the peer is not expected to have mixed."""
    ess = {name: float(mixing(values)[1]) for name, values in draws.items()}
    for name, values in draws.items():
        error = fit.sd[name] * np.sqrt(1 / ess[name] + 1 / fit.diagnostics["ess"][name])
        assert abs(values.mean() - fit.params[name]) < 4.5 * error or not mixed
    return min(fit.diagnostics["ess_per_second"].values()), min(ess.values()) / seconds
