"""The broken power law: Tables 5.1 and 5.2 of Wong's thesis, and a large catalogue."""

import functools

import statespace as ss
from benchmarks.timing import once, peak_gb
from statespace.models.flux import SourceCounts, simulate_sources


def tables():
    found, seconds = once(lambda: ss.reproduce("flux"))
    print(found, "Targets: right in 90%, 96%, 90% and 96%, with errors within 1.3 times the published.", sep="\n")
    print(f"  800 selections: {seconds:.0f} s (target 180), of which {found.study.compile_seconds:.0f} s compiling")


def scaling():
    for sources in (10_000, 100_000):
        table, model = simulate_sources(2, sources), SourceCounts(2)
        fit = functools.partial(ss.fit, model, ss.Data(table["counts"], area=1e19, background=10.0))
        print(f"  {sources:,} sources: {fit().diagnostics['seconds']:.1f} s; peak {peak_gb():.2f} GB (target 2)")


if __name__ == "__main__":
    tables()
    scaling()
