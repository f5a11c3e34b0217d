"""How a study of local-level fits scales: from one core to two, and from 100,000 replicates to a million."""

import os
import subprocess
import sys

from benchmarks.table import against, show, within
from benchmarks.timing import peak_gb


def measure(engine, replicates):
    """In this process: seconds without compiling, and the peak memory."""
    import statespace as ss
    from benchmarks.problems import LEVEL, LocalLevel
    from benchmarks.study import DESIGN

    def run(count):
        return ss.study(LocalLevel(), getattr(ss, engine)(), truth=LEVEL, design=DESIGN, replicates=count)

    run(min(replicates // 20, 1000))
    study = run(replicates)
    assert len(study.table) == study.summary()["replicates"].min() == replicates
    print(study.seconds, peak_gb())


def apart(engine, replicates, *groups):
    """Seconds a replicate and the peak memory, with one process on each group of cores at the same time."""
    line = [sys.executable, "-W", "ignore", "-m", "benchmarks.study_scale", engine, str(replicates)]
    pinned = [
        subprocess.Popen(line, preexec_fn=lambda cores=cores: os.sched_setaffinity(0, cores), stdout=subprocess.PIPE)
        for cores in groups
    ]
    seconds, memory = max(tuple(map(float, process.communicate()[0].split())) for process in pinned)
    return seconds / replicates / len(groups), memory


def cores():
    """Local-level studies, pinned to cores. The machine's limit is the gain of two processes that share nothing."""
    first, second = sorted(os.sched_getaffinity(0))[:2]
    for engine, replicates in (("AdaptiveMH", 100), ("MaximumLikelihood", 50_000)):
        one, two, unshared = (
            apart(engine, replicates, *x)[0] * replicates for x in ([[first]], [[first, second]], [[first], [second]])
        )
        peer = f"one core, {show(one, 's')}; the machine's limit, {one / unshared:.2f}×"
        yield against(f"{replicates:,} fits by `{engine}` on two cores", show(two, "s"), peer, one / two, 1.7)


def million():
    """The same study by maximum likelihood, on all cores."""
    (small, _), (large, memory) = (apart("MaximumLikelihood", n, os.sched_getaffinity(0)) for n in (10**5, 10**6))
    yield within("a million fits", large * 10**6, "s")
    yield within("each one's cost, over that among 100,000", large / small, "×")
    yield within("the peak memory", memory, "GB", 2)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
