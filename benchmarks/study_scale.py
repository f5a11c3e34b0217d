"""How a study of local-level fits scales: from one core to two, and from 100,000 replicates to a million."""

import os
import subprocess
import sys

from benchmarks.timing import peak_gb, show_ratio


def measure(replicates):
    """In this process: seconds without compiling, and the peak memory."""
    import statespace as ss
    from benchmarks.problems import LEVEL, LocalLevel
    from benchmarks.study import DESIGN

    def run(count):
        return ss.study(LocalLevel(), ss.MaximumLikelihood(), truth=LEVEL, design=DESIGN, replicates=count)

    run(1000)
    study = run(replicates)
    assert len(study.table) == study.summary()["replicates"].min() == replicates
    print(study.seconds, peak_gb())


def apart(replicates, cores):
    line = [sys.executable, "-W", "ignore", "-m", "benchmarks.study_scale", str(replicates)]
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(line, preexec_fn=lambda: os.sched_setaffinity(0, allowed), stdout=subprocess.PIPE, check=True)
    seconds, memory = map(float, done.stdout.split())
    print(f"  {replicates:,} on {cores}: {seconds:.1f} s, {1e6 * seconds / replicates:.0f} µs each; {memory:.2f} GB")
    return seconds / replicates


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(int(sys.argv[1]))
    else:
        one, two, million = apart(100_000, 1), apart(100_000, 2), apart(1_000_000, 2)
        show_ratio("two cores against one", one / two, 1.7)
        print(f"  each of a million costs {million / two:.2f} of each of 100,000 (target 1, under 2 GB)")
