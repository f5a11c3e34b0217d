"""Run every benchmark, or those named, each in a process of its own: python -m benchmarks [NAME ...]

A benchmark is a function of a module here. One that measures speed yields rows for the table in docs/speed.md, and its
docstring is its method there. One that measures accuracy prints the figures that its family's page gives.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor

from benchmarks import table

SPEED = {
    "first_result": ["script", "readme", "commands", "usage"],
    "structured": ["likelihood", "other_models", "gradient", "smoother", "fits"],
    "likelihood": ["speed"],
    "sampling": ["speed", "seasonal"],
    "delayed_acceptance": ["speed"],
    "particle_filter": ["speed"],
    "mechanistic": ["cholera"],
    "non_gaussian": ["twisted", "weighted", "volatility"],
    "timeseries": ["airline", "daily", "regimes", "thousand"],
    "scaling": ["speed"],
    "study": ["speed"],
    "study_scale": ["cores", "million"],
    "panels": ["speed"],
    "density": ["speed"],
    "modes": ["speed"],
    "vspline": ["speed", "large"],
    "online": ["speed"],
    "flux": ["selections", "large"],
    "nanoparticles": ["sweeps", "held_out", "real", "moves", "large"],
    "fibers": ["speed", "brain"],
    "emulators": ["speed", "large"],
}
ACCURACY = {
    "non_gaussian": ["maxima", "coverage", "checks", "other_models"],
    "timeseries": ["simulated"],
    "mechanistic": ["linear", "outbreak", "ricker"],
    "tracks": ["held_out"],
    "density": ["held_out", "changes", "approximation"],
    "modes": ["errors"],
    "vspline": ["errors"],
    "online": ["coverage", "errors"],
    "panels": ["shrinkage"],
    "checking": ["loo", "size", "power", "profiles"],
    "evidence": ["errors"],
    "em_schemes": ["paths"],
    "nanoparticles": ["simulation", "intervals"],
    "fibers": ["voxels", "shells", "crossing", "fibercup"],
    "emulators": ["search", "calibration", "few_runs"],
}


def names(group):
    return [f"{module}.{function}" for module, functions in group.items() for function in functions]


def function(name):
    module, _, attribute = name.partition(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), attribute)


def run(name):
    rows = []
    for row in function(name)() or ():
        print(table.line(name, row), row.target, flush=True)
        rows.append(row)
    return rows


def apart(name):
    """In a new process, so that nothing is compiled already, and the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(importlib.import_module("benchmarks.__main__").run, name).result()


def main():
    groups = {"speed": names(SPEED), "accuracy": names(ACCURACY)}
    for name in (everything := groups["speed"] + groups["accuracy"]):
        groups[name] = [name]
        groups.setdefault(name.partition(".")[0], []).append(name)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"speed, accuracy, a module, or {', '.join(everything)}"
    )
    parser.add_argument("--write", action="store_true", help="put the figures in docs/speed.md")
    parser.add_argument("--particles-python", default=sys.executable, help="a Python that has the particles package")
    parser.add_argument("--pymc-python", default=sys.executable, help="a Python that has pymc-extras and nutpie")
    parser.add_argument("--statsforecast-python", default=sys.executable, help="a Python that has statsforecast")
    parser.add_argument("--pypomp-python", default=sys.executable, help="a Python that has pypomp")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in groups]:
        parser.error(f"there is no benchmark {unknown[0]}")
    os.environ |= {"PARTICLES_PYTHON": arguments.particles_python, "PYMC_PYTHON": arguments.pymc_python}
    os.environ |= {"STATSFORECAST_PYTHON": arguments.statsforecast_python, "PYPOMP_PYTHON": arguments.pypomp_python}
    os.environ["JAX_COMPILATION_CACHE_DIR"] = ""
    methods, failed = {name: function(name).__doc__ for name in groups["speed"]} if arguments.write else {}, False
    for name in [name for asked in arguments.names for name in groups[asked]] or everything:
        print(f"\n{name}", flush=True)
        try:
            rows = apart(name)
        except Exception:
            traceback.print_exc()
            failed = True
            continue
        if arguments.write and rows:
            page = table.rewritten(table.PAGE.read_text(encoding="utf-8"), {name: rows}, methods, table.machine())
            table.PAGE.write_text(page, encoding="utf-8")
    return failed


if __name__ == "__main__":
    sys.exit(main())
