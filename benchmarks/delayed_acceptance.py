"""Delayed acceptance against adaptive MH, both at their defaults, on the 2 × 2 model with 10,000 steps."""

import numpy as np

import statespace as ss
from benchmarks.problems import TwoByTwo, two_by_two_data
from benchmarks.table import against


def speed():
    """The worst parameter's ESS on the model of 2 states, with both samplers at their defaults."""
    data = two_by_two_data()
    fits = [ss.fit(TwoByTwo(), data, engine) for engine in (ss.AdaptiveMH(), ss.DelayedAcceptance())]
    plain, delayed = (fit.summary() for fit in fits)
    assert ((plain["estimate"] - delayed["estimate"]).abs() < 4.5 * np.hypot(plain["mcse"], delayed["mcse"])).all()
    rates = [table["ess_per_second"].min() for table in (plain, delayed)]
    ours, peer = f"{rates[1]:.0f}", f"our `AdaptiveMH`, {rates[0]:.0f}"
    yield against("ESS a second of `DelayedAcceptance`", ours, peer, rates[1] / rates[0], 2)
