import json
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest

import statespace as ss
from statespace.cli.runs.family_demos import FAMILIES
from statespace.core.runtime.cache import cache_folder
from statespace.core.runtime.startup import with_fast_loops


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "statespace", "-h"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "track" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas", "matplotlib"}


def test_version(run):
    assert run("--version") == (0, f"statespace {ss.__version__}\n", "")


@pytest.mark.parametrize(
    ("line", "word"),
    [("smooth", "smooth"), ("track", "FILE"), ("track a.csv --every soon", "--every"), ("demo --speed 1", "--speed")],
)
def test_a_usage_error_is_one_line(refusal, line, word):
    assert word in refusal(line)


def test_the_cache_follows_the_environment_and_is_off_where_it_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "statespace" / "jax"
    (tmp_path / "file").touch()
    for chosen, folder in [(tmp_path / "own", tmp_path / "own"), (tmp_path / "file" / "below", None), ("", None)]:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(chosen))
        assert cache_folder() == folder


@pytest.mark.slow
def test_the_engines_of_the_demo_agree(run):
    assert run("demo --out shown").status == 0
    summary, fit = json.loads(Path("shown/summary.json").read_text()), ss.load("shown/fit.nc")
    assert summary["mean_error"]["smoothed"] < 0.7 * summary["mean_error"]["fixes"]
    for name, estimate in fit.params.items():
        for engine in ("SelfTuningMH", "DelayedAcceptance"):
            assert abs(summary["engines"][engine][name] - estimate) < 0.5 * fit.sd[name]
    assert Path("shown/report.html").read_text(encoding="utf-8").count("<img") == 3


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_a_demo(run, family):
    status, out, _ = run(f"demo {family} --out shown")
    assert status == 0
    reports = list(Path("shown").rglob("report.html"))
    assert len(reports) == out.count("$ statespace") > 0
    assert all("<img" in report.read_text(encoding="utf-8") for report in reports)


def test_an_unknown_demo_is_refused(refusal):
    assert "choose timeseries, trajectory" in refusal("demo weather")


def test_the_doctor_says_whether_loops_are_fast(run, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setattr("statespace.cli.commands.doctor.needs_loop_option", lambda: True)
    for flags, state in [(with_fast_loops("--xla_a=1"), "on"), ("", "off")]:
        monkeypatch.setenv("XLA_FLAGS", flags)
        facts = {line[:18].strip(): line[19:] for line in run("doctor").out.splitlines()}
        assert facts["fast loops"].startswith(state)
    assert (facts["jax"], facts["floats"]) == (version("jax"), "float64")
    extras = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert {f"extra {name}" for name in extras.keys() - {"all", "bench", "dev", "docs"}} <= facts.keys()
