import json
import subprocess
import sys
from pathlib import Path

import pytest

import statespace as ss
from statespace.cli.cache import cache_folder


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
