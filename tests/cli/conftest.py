from typing import NamedTuple

import pytest

from statespace.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, leaving this process's JAX without a cache on disk."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("statespace.cli.job.use_cache", lambda: None)

    def run(line):
        status = main(line.split())
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(run, tmp_path):
    """The one line with which a command line is refused, having written nothing."""

    def refusal(line):
        before = set(tmp_path.rglob("*"))
        status, out, err = run(line)
        assert (status, out, err.count("\n")) == (2, "", 1), err
        assert set(tmp_path.rglob("*")) == before
        return err

    return refusal
