"""The Kalman log likelihood and its gradient: 2 states, 2 observations, 10,000 steps."""

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import statespace as ss
from benchmarks.problems import LOOK, TRUTH, TwoByTwo, dynamax_log_likelihood, move, two_by_two_data
from benchmarks.table import against, show
from benchmarks.timing import race


def statsmodels_filter(y, **options):
    peer, eye = KalmanFilter(2, 2, **options), np.eye(2)
    peer.bind(np.array(y))
    peer["design"], peer["transition"], peer["selection"] = LOOK, np.asarray(move(TRUTH)), eye
    peer["state_cov"], peer["obs_cov"] = TRUTH["state_sd"] ** 2 * eye, TRUTH["noise_sd"] ** 2 * eye
    peer.initialize_known(np.zeros(2), eye)
    return peer.loglike


def speed():
    """A model of 2 states, 2 observations and 10,000 steps, written through the public interface. The best of 30 calls
    under `jax.jit`, in turns with the peers. The steady-state shortcut holds only for even times and no gaps."""
    model, data = TwoByTwo(), two_by_two_data()

    def ours(p, data):
        return ss.log_likelihood(model, data, p)

    def compiled(function, argument):
        function = jax.jit(function)
        return lambda: function(TRUTH, argument)

    results, seconds = race(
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
    each = {name: show(taken / len(data) * 1e9, "ns") for name, taken in seconds.items()}
    for what, name, peer, target in [
        ("Kalman log likelihood, a step", "ours", "statsmodels", 15),
        ("the same", "ours", "statsmodels, steady state", None),
        ("the same", "ours", "dynamax", 30),
        ("the same, called without `jit`", "ours, called without jit", "statsmodels", None),
        ("its gradient, a step", "our gradient", "dynamax's gradient", 30),
    ]:
        yield against(what, each[name], f"{peer}, {each[peer]}", seconds[peer] / seconds[name], target)
