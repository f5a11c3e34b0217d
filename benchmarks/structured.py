"""The likelihood, its gradient, the smoother and whole fits at the sizes that people fit, against statsmodels."""

import functools
import warnings

import jax
import numpy as np

import statespace as ss
from benchmarks import other_styles, textbook
from benchmarks.table import against, show, within
from benchmarks.timing import race

SIZES = (5, 8, 13, 25, 53)
FAMILIES = {"dummy seasons": textbook.dummy, "trigonometric seasons": textbook.trigonometric, "ARMA": textbook.arma}


def _ms(seconds):
    return show(1e3 * seconds, "ms")


def _row(what, seconds, target, peer="statsmodels"):
    return against(
        what, _ms(seconds["ours"]), f"{peer}, {_ms(seconds['peer'])}", seconds["peer"] / seconds["ours"], target
    )


def _likelihood(what, case, target):
    ours = functools.partial(ss.log_likelihood, case.model, case.data, case.params)
    results, seconds = race({"ours": ours, "peer": lambda: case.peer.loglike(case.values)}, rounds=30, calls=5)
    np.testing.assert_allclose(results["ours"], results["peer"], rtol=1e-7)
    return _row(what, seconds, target)


def likelihood():
    """Models written through the public interface, on 1,000 rows of which five are missing. Plain calls of
    `ss.log_likelihood` and of statsmodels' `loglike`, at its defaults, in 30 turns of five calls each; the best call.
    The seasonal models start vague, and the ARMA ones stationary."""
    for name, family in FAMILIES.items():
        for size in SIZES:
            yield _likelihood(f"{name}, {size} states", family(size, np.random.default_rng(size)), 5)
    for size in (5, 13, 25, 50):
        yield _likelihood(f"a dense transition, {size} states", textbook.dense(size, np.random.default_rng(size)), 1)


def other_models():
    """The same, for models in other styles: all but the fifth hold their matrices as fields. The first six were looked
    at while tuning, and the last three never."""
    for name, case in (other_styles.CASES | other_styles.HELD_OUT).items():
        yield _likelihood(name, case(np.random.default_rng(0)), 5)


def gradient():
    """In plain calls of the likelihood. `jax.grad` is called without `jit`, and then with it; without, JAX itself takes
    one to two milliseconds. The ARMA models have twice as many parameters as states."""
    for name in ("dummy seasons", "ARMA"):
        for size in (5, 13, 53):
            case = FAMILIES[name](size, np.random.default_rng(size))
            value = functools.partial(ss.log_likelihood, case.model, case.data)
            calls = {"value": value, "plain": jax.grad(value), "jit": jax.jit(jax.grad(value))}
            seconds = race({key: functools.partial(f, case.params) for key, f in calls.items()}, rounds=15, calls=5)[1]
            yield within(f"{name}, {size} states", seconds["plain"] / seconds["value"], "×", 8)
            yield within("the same under `jit`", seconds["jit"] / seconds["value"], "×", 8)


def smoother():
    """`ss.smooth` against statsmodels' `smooth` without its results object; the best of ten calls."""
    cases = {
        f"{name}, {n} states": family(n, np.random.default_rng(n))
        for name, family in FAMILIES.items()
        for n in (13, 53)
    }
    for what, case in cases.items():
        calls = {
            "ours": lambda case=case: ss.smooth(case.model, case.data, case.params).mean,
            "peer": lambda case=case: case.peer.smooth(case.values, return_ssm=True).smoothed_state.T,
        }
        results, seconds = race(calls, rounds=5, calls=2)
        np.testing.assert_allclose(results["ours"], results["peer"], rtol=1e-6, atol=1e-3)
        yield _row(what, seconds, 3)


def fits():
    """Later fits in one process, by `ss.MaximumLikelihood()` and by statsmodels' `fit`, both at their defaults and with
    standard errors; the best of five. `DynamicFactorMQ` runs EM, on a model whose factors also follow each other."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    for what, case, peer, target in [
        ("a trend and a monthly season, 13 states", textbook.dummy(13, rng), "statsmodels", 10),
        ("3 factors behind 30 series, 123 parameters", textbook.factors(rng), "`DynamicFactorMQ`", 3),
    ]:
        calls = {
            "ours": functools.partial(ss.fit, case.model, case.data, ss.MaximumLikelihood()),
            "peer": functools.partial(case.peer.fit, disp=False),
        }
        results, seconds = race(calls, rounds=5)
        assert results["ours"].diagnostics["converged"]
        print(f"log likelihoods: ours {results['ours'].log_likelihood:.3f}, the peer's {results['peer'].llf:.3f}")
        yield _row(what, seconds, target, peer)
