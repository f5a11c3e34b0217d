"""Delayed acceptance against adaptive MH, both at their defaults, on the 2 × 2 model with 10,000 steps."""

import numpy as np

import statespace as ss
from benchmarks.problems import TwoByTwo, two_by_two_data
from benchmarks.timing import show_ratio


def main():
    data = two_by_two_data()
    fits = [ss.fit(TwoByTwo(), data, engine) for engine in (ss.AdaptiveMH(), ss.DelayedAcceptance())]
    plain, delayed = (fit.summary() for fit in fits)
    assert ((plain["estimate"] - delayed["estimate"]).abs() < 4.5 * np.hypot(plain["mcse"], delayed["mcse"])).all()
    rates = [table["ess_per_second"].min() for table in (plain, delayed)]
    for fit, rate in zip(fits, rates, strict=True):
        print(f"  {fit.engine}: {rate:.0f} ESS a second; {fit.diagnostics['compile_seconds']:.1f} s to compile")
    show_ratio("against AdaptiveMH", rates[1] / rates[0], 2)


if __name__ == "__main__":
    main()
