"""Run every benchmark, or those named, each in a process of its own: python -m benchmarks [NAME ...]"""

import argparse
import os
import subprocess
import sys

NAMES = ["likelihood", "sampling", "particle_filter", "delayed_acceptance", "study", "scaling", "tracks"]
NAMES += [
    "density",
    "modes",
    "vspline",
    "online",
    "evidence",
    "flux",
    "em_schemes",
    "nanoparticles",
    "fibers",
    "emulators",
    "study_scale",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
parser.add_argument("--particles-python", default=sys.executable, help="a Python that has the particles package")
arguments = parser.parse_args()

failed = False
for name in arguments.names or NAMES:
    print(f"\n{name}", flush=True)
    environment = os.environ | {"PARTICLES_PYTHON": arguments.particles_python}
    failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment).returncode != 0
sys.exit(failed)
