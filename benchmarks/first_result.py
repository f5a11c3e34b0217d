"""How long a new user waits."""

import compileall
import inspect
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import textbook
from benchmarks.table import show, within
from benchmarks.timing import once
from statespace.models.flux import simulate_sources
from statespace.models.trajectory import simulate_gps

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "18a9d16"

OURS = """
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import statespace as ss

SDS, VAGUE = {sds}, {vague}
{model}
print(ss.fit(DummySeason(12), ss.Data(np.load("y.npy")), ss.MaximumLikelihood()).summary())
"""
THEIRS = """
import numpy as np
import statsmodels.api as sm

print(sm.tsa.UnobservedComponents(np.load("y.npy"), "lltrend", seasonal=12).fit(disp=False).summary())
"""


@contextmanager
def workspace():
    """An empty folder to work in, and the environment in which the release runs there."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall("release", filter="data")
        for tree in (ROOT, Path("release")):
            for part in ("statespace", "inference", "models"):
                compileall.compile_dir(tree / part, quiet=1)
        yield {"PYTHONPATH": str(Path("release").resolve())}


def seconds(*arguments, **settings):
    line, environment = [sys.executable, *arguments], os.environ | settings
    return once(lambda: subprocess.run(line, env=environment, stdout=subprocess.DEVNULL, check=True))[1]


def beside(what, ours, theirs, peer, most, rounds):
    """A row in which we may take at most this share of the peer's time. Each side's best, in turns."""
    ours, theirs = np.min([(ours(), theirs()) for _ in range(rounds)], axis=0)
    return within(what, ours / theirs, "×", most)._replace(
        ours=show(ours, "s"), peer=f"{peer}, {show(theirs, 's')}", ratio=f"{ours / theirs:.2f} of its time"
    )


def script():
    """A trend and a monthly season on 1,000 rows, fitted and summarised, from Python's start to its end; the best of
    five. There is no cache of compiled code. Python's bytecode is kept, as it is for an installed package."""
    ours = OURS.format(sds=list(textbook.SDS), vague=textbook.VAGUE, model=inspect.getsource(textbook.DummySeason))
    with workspace():
        np.save("y.npy", textbook.dummy(13, np.random.default_rng(0)).data.y)
        sides = partial(seconds, "-c", ours), partial(seconds, "-c", THEIRS)
        yield beside("a script with a new model of 13 states", *sides, "statsmodels", 1.5, 5)


def readme():
    """The README's example likewise, against the first release (18a9d16); the best of three. The runs with the cache
    call `ss.use_cache()`, and follow one that fills it."""
    text = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    cached = text.replace("import statespace as ss\n", "import statespace as ss\nss.use_cache()\n")
    with workspace() as release:
        sides = partial(seconds, "-c", text), partial(seconds, "-c", text, **release)
        yield beside("the README's example, from cold", *sides, "the first release", 0.5, 3)
        times = [seconds("-c", cached, JAX_COMPILATION_CACHE_DIR="cache") for _ in range(4)]
    yield within("the same, with the cache", min(times[1:]), "s", 4)


def commands():
    """On the files of `statespace demo`, at the defaults, with no cache; the best of two."""
    lines = {
        "track": "track tractor.csv --speed-unit m/s",
        "flux --counts": "flux sources.csv --counts counts --area area --background background",
    }
    with workspace() as release:
        simulate_gps().to_csv("tractor.csv", index=False)
        simulate_sources().to_csv("sources.csv", index=False)
        for name, line in lines.items():
            run = partial(seconds, "-m", "statespace", *line.split())
            yield beside(f"`statespace {name}`", run, partial(run, **release), "the first release", 1 / 3, 2)


def usage():
    """The median of nine runs."""
    yield within("`statespace --help`", sorted(seconds("-m", "statespace", "--help") for _ in range(9))[4], "s", 0.5)
