"""The broken power law: Tables 5.1 and 5.2 of Wong's thesis, and a large catalogue."""

import statespace as ss
from benchmarks.table import within
from benchmarks.timing import once, peak_gb
from statespace.models.flux import SourceCounts, simulate_sources


def selections():
    """`ss.reproduce("flux")`: the simulation study on the page of broken power laws, whose tables it also prints."""
    found, seconds = once(lambda: ss.reproduce("flux"))
    print(found, "Targets: right in 90%, 96%, 90% and 96%, with errors within 1.3 times the published.", sep="\n")
    yield within("800 choices of the number of pieces, compiling included", seconds, "s", 180)


def large():
    """Two pieces fitted to simulated counts."""
    for sources in (10_000, 100_000):
        data = ss.Data(simulate_sources(2, sources)["counts"], area=1e19, background=10.0)
        yield within(f"a fit to {sources:,} sources", ss.fit(SourceCounts(2), data).diagnostics["seconds"], "s")
    yield within("its peak memory", peak_gb(), "GB", 2)
