"""10,000 local-level fits of 200 steps, our compile time included, against a statsmodels loop over as many."""

import sys
import warnings

import numpy as np

import statespace as ss
from benchmarks.problems import LEVEL, LocalLevel
from benchmarks.timing import once, peak_gb, show_ratio

DESIGN = ss.Data(t=np.arange(200))


def peer_fit(y):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    peer = UnobservedComponents(y, "local level", loglikelihood_burn=0)
    peer.ssm.initialize_known(np.array([1000.0]), np.array([[1e6]]))
    result = peer.fit(disp=False)
    return *np.sqrt(result.params[::-1]), result.llf


def main(replicates=10_000):
    options = {"truth": LEVEL, "design": DESIGN, "replicates": replicates}
    study, ours = once(lambda: ss.study(LocalLevel(), ss.MaximumLikelihood(), **options))
    print(f"  ours: {ours:.1f} s, of which {study.compile_seconds:.1f} s compiling; peak {peak_gb():.2f} GB (target 2)")

    series = [study.data(index).y for index in range(replicates)]
    warnings.simplefilter("ignore")
    peer_fit(series[0])
    fits, theirs = once(lambda: np.array([peer_fit(y) for y in series]))
    print(f"  statsmodels: {theirs:.0f} s")
    lead = study.table["log_likelihood"] - fits[:, 2]
    assert np.median(np.abs(study.table[list(LEVEL)] / fits[:, :2] - 1)) < 0.01
    print(f"  maxima lower by over 0.001 than the other's: ours {(lead < -1e-3).sum()}, theirs {(lead > 1e-3).sum()}")
    show_ratio("against statsmodels", theirs / ours, 20)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
