import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpyro import distributions as dist

import statespace as ss
from statespace.cli import main
from statespace.core.runtime import compiled


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        yield client


def setting():
    class Rate(ss.Model):  # like a notebook's, it cannot be imported
        def prior(self):
            return {"rate": dist.Gamma(2.0, 1.0)}

        def observation(self, p, data):
            return dist.Poisson(p["rate"])

    engines = {"first": lambda data: {"rate": data.y[0]}, "median": lambda data: {"rate": np.median(data.y)}}
    return {
        "model": Rate(),
        "engine": engines,
        "truth": {"rate": 3.0},
        "design": ss.Data(t=np.arange(9)),
        "batch_size": 4,
    }


def test_a_cluster_gives_the_same_table_and_each_worker_compiles_once(client):
    study = ss.study(**setting(), replicates=120, executor=client)
    pd.testing.assert_frame_equal(study.table, ss.study(**setting(), replicates=120).table)
    compilations = client.run(lambda: compiled._compilation.cache_info().misses)
    assert 0 < max(compilations.values()) <= 2  # the simulator, and the estimator that can be traced


@pytest.mark.slow
def test_a_worker_that_is_killed_loses_nothing(client, tmp_path):
    victims, options = list(client.run(os.getpid).values())[:1], setting() | {"replicates": 400}
    options["engine"]["MAP"] = ss.MAP()

    def kill(done, total):
        if done > 40 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    study = ss.study(**options, executor=client, checkpoint=tmp_path, progress=kill)
    assert not victims
    pd.testing.assert_frame_equal(study.table, ss.study(**options).table)


@pytest.mark.slow
def test_the_command_sends_a_files_model_to_the_scheduler(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("statespace.cli.job.use_cache", lambda: None)
    cases = (Path(__file__).parent / "cases.py").read_text()
    call = 'import os\nss.study(Mean(), Average(), **SETTING, metrics={"process": lambda *_: os.getpid()})'
    Path("study.py").write_text(cases + call)
    assert main(["study", "study.py", "--out", "o", "--scheduler", client.scheduler.address]) == 0
    assert set(pd.read_csv("o/replicates.csv")["process"]) <= set(client.run(os.getpid).values())
