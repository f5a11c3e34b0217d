"""How long a new user waits."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.table import within
from benchmarks.timing import once

README = Path(__file__).resolve().parents[1] / "README.md"


def seconds(*arguments, **settings):
    line, environment = [sys.executable, *arguments], os.environ | settings
    return once(lambda: subprocess.run(line, env=environment, stdout=subprocess.DEVNULL, check=True))[1]


def readme():
    """The README's example as a script, from Python's start to its end; the best of three. The runs with the cache call
    `ss.use_cache()`, and follow one that fills it."""
    script = re.search(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)[1]
    yield within("the README's example, from cold", min(seconds("-c", script) for _ in range(3)), "s", 10)
    cached = script.replace("import statespace as ss\n", "import statespace as ss\nss.use_cache()\n")
    with tempfile.TemporaryDirectory() as folder:
        times = [seconds("-c", cached, JAX_COMPILATION_CACHE_DIR=folder) for _ in range(4)]
    yield within("the same, with the cache", min(times[1:]), "s", 4)


def usage():
    """The median of nine runs."""
    yield within("`statespace --help`", sorted(seconds("-m", "statespace", "--help") for _ in range(9))[4], "s", 0.5)
