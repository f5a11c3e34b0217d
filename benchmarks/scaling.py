"""Time and memory of ``ss.filter`` on the 2 × 2 model, up to a million steps."""

import functools

import statespace as ss
from benchmarks.problems import TRUTH, TwoByTwo, two_by_two_data
from benchmarks.timing import peak_gb, race, show_ratio


def main():
    def final_mean(data):
        return ss.filter(TwoByTwo(), data, TRUTH).mean[-1]

    runs = {steps: functools.partial(final_mean, two_by_two_data(steps)) for steps in (10_000, 100_000, 1_000_000)}
    _, seconds, _ = race(runs, rounds=5)
    for steps, taken in seconds.items():
        print(f"  {steps:,} steps: {taken * 1e3:.1f} ms")
    show_ratio("ten times the steps", seconds[1_000_000] / seconds[100_000])
    print(f"  peak memory of the whole process: {peak_gb():.2f} GB (target 1)")


if __name__ == "__main__":
    main()
