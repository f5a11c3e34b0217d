"""How a study of local-level fits scales: from one core to two, and from 100,000 replicates to a million."""

import os
import subprocess
import sys

from benchmarks.timing import peak_gb, show_ratio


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
    """Seconds a replicate, with one process on each group of cores at the same time."""
    line = [sys.executable, "-W", "ignore", "-m", "benchmarks.study_scale", engine, str(replicates)]
    pinned = [
        subprocess.Popen(line, preexec_fn=lambda cores=cores: os.sched_setaffinity(0, cores), stdout=subprocess.PIPE)
        for cores in groups
    ]
    seconds, memory = max(tuple(map(float, process.communicate()[0].split())) for process in pinned)
    print(f"  {engine}, {replicates:,} on cores {groups}: {seconds:.1f} s; {memory:.2f} GB", flush=True)
    return seconds / replicates / len(groups)


def main():
    first, second = sorted(os.sched_getaffinity(0))[:2]
    for engine, replicates in (("AdaptiveMH", 200), ("MaximumLikelihood", 100_000)):
        one, two, unshared = (
            apart(engine, replicates, *x) for x in ([[first]], [[first, second]], [[first], [second]])
        )
        show_ratio("two cores against one", one / two, 1.7)
        show_ratio("the machine's own limit, by two processes that share nothing", one / unshared)
    million = apart("MaximumLikelihood", 1_000_000, [first, second])
    print(f"  each of a million costs {million / two:.2f} of each of 100,000 (target 1, under 2 GB)")


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
