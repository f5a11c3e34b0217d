"""A study, against a statsmodels loop."""

import warnings

import numpy as np

import statespace as ss
from benchmarks.problems import LEVEL, LocalLevel
from benchmarks.table import against, show, within
from benchmarks.timing import once, peak_gb

DESIGN = ss.Data(t=np.arange(200))


def peer_fit(y):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    peer = UnobservedComponents(y, "local level", loglikelihood_burn=0)
    peer.ssm.initialize_known(np.array([1000.0]), np.array([[1e6]]))
    result = peer.fit(disp=False)
    return *np.sqrt(result.params[::-1]), result.llf


def speed(replicates=10_000):
    """Local-level series of 200 steps, fitted by maximum likelihood. The peer fits the same series."""
    options = {"truth": LEVEL, "design": DESIGN, "replicates": replicates}
    study, ours = once(lambda: ss.study(LocalLevel(), ss.MaximumLikelihood(), **options))
    memory = peak_gb()
    series = [study.data(index).y for index in range(replicates)]
    warnings.simplefilter("ignore")
    peer_fit(series[0])
    fits, theirs = once(lambda: np.array([peer_fit(y) for y in series]))
    lead = study.table["log_likelihood"] - fits[:, 2]
    assert np.median(np.abs(study.table[list(LEVEL)] / fits[:, :2] - 1)) < 0.01
    print(f"  maxima lower by over 0.001 than the other's: ours {(lead < -1e-3).sum()}, theirs {(lead > 1e-3).sum()}")
    peer = f"a statsmodels loop, {show(theirs, 's')}"
    yield against(f"{replicates:,} fits, compiling included", show(ours, "s"), peer, theirs / ours, 20)
    yield within("our peak memory", memory, "GB", 2)
