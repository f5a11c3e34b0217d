"""The table of figures in docs/speed.md."""

import platform
import re
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from statespace.core.runtime.startup import core_count

PAGE = Path(__file__).resolve().parents[1] / "docs" / "speed.md"
BEGIN, END = "<!-- `make bench` writes from here -->", "<!-- to here -->"
LIBRARIES = ("jax", "numpyro", "statsmodels", "dynamax", "scipy", "dipy", "scikit-optimize")


class Row(NamedTuple):
    measures: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""


def against(measures, ours, peer, ratio, target=None):
    """A row in which we should lead by a factor of at least the target."""
    return Row(measures, ours, peer, f"{ratio:.3g}×", _verdict(f"{target}×", ratio >= target) if target else "")


def within(measures, value, unit, limit=None):
    """A row whose value should not pass the limit."""
    return Row(measures, show(value, unit), target=_verdict(show(limit, unit), value <= limit) if limit else "")


def show(value, unit):
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}".replace(" ×", "×")


def _verdict(target, met):
    return f"{target}, met" if met else f"{target}, MISSED"


def line(name, row):
    """For the page, which gives measurements alone. A run prints the target after it."""
    return f"| `{name}` | {' | '.join(row[:-1])} |"


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {x.name.lower(): x.version for x in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in LIBRARIES if name in installed)
    processor = named[1] if named else platform.processor()
    return f"Measured on {core_count()} cores of {processor}, with Python {platform.python_version()}, {versions}."


def rewritten(page, found, methods, where):
    """The page with the rows of the benchmarks that were run. The others' stay, if they are from the same machine."""
    before, _, rest = page.partition(BEGIN)
    old, _, after = rest.partition(END)
    rows = {}
    for name in methods:
        kept = [text for text in old.splitlines() if text.startswith(f"| `{name}` |") and where in old]
        rows[name] = [line(name, row) for row in found[name]] if name in found else kept
    head = [f"| benchmark | {' | '.join(Row._fields[:-1])} |", "|---" * len(Row._fields) + "|"]
    table = "\n".join(head + [text for texts in rows.values() for text in texts])
    notes = "\n".join(f"- `{name}`: {' '.join(text.split())}" for name, text in methods.items() if rows[name])
    return before + "\n\n".join([BEGIN, where, table, "## Method", notes, END]) + after
