"""The Kalman log likelihood and its gradient: 2 states, 2 observations, 10,000 steps."""

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import statespace as ss
from benchmarks.problems import LOOK, TRUTH, TwoByTwo, dynamax_log_likelihood, move, two_by_two_data
from benchmarks.timing import race, show_ratio


def statsmodels_filter(y, **options):
    peer, eye = KalmanFilter(2, 2, **options), np.eye(2)
    peer.bind(np.array(y))
    peer["design"], peer["transition"], peer["selection"] = LOOK, np.asarray(move(TRUTH)), eye
    peer["state_cov"], peer["obs_cov"] = TRUTH["state_sd"] ** 2 * eye, TRUTH["noise_sd"] ** 2 * eye
    peer.initialize_known(np.zeros(2), eye)
    return peer.loglike


def main():
    model, data = TwoByTwo(), two_by_two_data()

    def ours(p, data):
        return ss.log_likelihood(model, data, p)

    def compiled(function, argument):
        function = jax.jit(function)
        return lambda: function(TRUTH, argument)

    results, seconds, first = race(
        {
            "ours": compiled(ours, data),
            "ours, called without jit": lambda: ours(TRUTH, data),
            "statsmodels": statsmodels_filter(data.y, tolerance=0),
            "statsmodels, steady state": statsmodels_filter(data.y),
            "dynamax": compiled(dynamax_log_likelihood, data.y),
            "our gradient": compiled(jax.grad(ours), data),
            "dynamax's gradient": compiled(jax.grad(dynamax_log_likelihood), data.y),
        },
        rounds=30,
    )
    for name, result in results.items():
        reference = results["our gradient" if "gradient" in name else "ours"]
        np.testing.assert_allclose(jax.tree.leaves(result), jax.tree.leaves(reference), rtol=1e-5)
        print(f"  {name}: {seconds[name] / len(data) * 1e9:,.0f} ns a step; {first[name]:.1f} s more the first time")
    show_ratio("against statsmodels", seconds["statsmodels"] / seconds["ours"], 15)
    show_ratio("against its steady-state default", seconds["statsmodels, steady state"] / seconds["ours"])
    show_ratio("against dynamax", seconds["dynamax"] / seconds["ours"], 30)
    show_ratio("gradient against dynamax", seconds["dynamax's gradient"] / seconds["our gradient"], 30)


if __name__ == "__main__":
    main()
