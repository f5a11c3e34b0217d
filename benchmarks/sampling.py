"""ESS a second on the 2 × 2 model with 10,000 steps, against NumPyro's NUTS over dynamax's likelihood.

Every sampler runs one chain, so each has one core. Warm-up is counted and compiling is not.
"""

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import statespace as ss
from benchmarks.problems import TwoByTwo, dynamax_log_likelihood, two_by_two_data
from benchmarks.timing import once, show_ratio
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
    executable, compiling = once(lambda: jax.jit(sample).lower(key, y).compile())
    draws, seconds = once(lambda: executable(key, y))
    return jax.device_get(draws), seconds, compiling


def main():
    data = two_by_two_data()
    draws, seconds, compiling = run_peer(data.y)
    ess = {name: float(mixing(values[None])[1]) for name, values in draws.items()}
    peer_rate = min(ess.values()) / seconds
    print(f"  NumPyro over dynamax: {peer_rate:.2f} ESS a second; {compiling:.1f} s to compile")
    for engine, target in [(ss.NUTS(DRAWS, WARMUP, chains=1), 20), (ss.DelayedAcceptance(chains=1), None)]:
        fit = ss.fit(TwoByTwo(), data, engine)
        for name, values in draws.items():
            error = fit.sd[name] * np.sqrt(1 / ess[name] + 1 / fit.diagnostics["ess"][name])
            assert abs(values.mean() - fit.params[name]) < 4.5 * error
        rate = min(fit.diagnostics["ess_per_second"].values())
        print(f"  {engine.name}: {rate:.1f} ESS a second; {fit.diagnostics['compile_seconds']:.1f} s to compile")
        show_ratio(f"{engine.name} against NumPyro", rate / peer_rate, target)


if __name__ == "__main__":
    main()
