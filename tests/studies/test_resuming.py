import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from tests.studies.cases import SETTING, Average, Mean
from tests.zoo import LEVEL, LocalLevel

ROOT = Path(__file__).resolve().parents[2]


def run(**changes):
    return ss.study(**{"model": Mean(), "engine": Average(), "replicates": 50, "batch_size": 8} | SETTING | changes)


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.table, other.table, rtol=1e-12)


def test_a_study_goes_on_extends_and_shrinks(tmp_path):
    run(checkpoint=tmp_path, replicates=20)
    before, seen = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}, []
    assert_same(run(checkpoint=tmp_path, batch_size=5, progress=lambda *counts: seen.append(counts)), run())
    assert (seen[0], seen[-1]) == ((20, 50), (50, 50))
    assert before == {file: file.stat().st_mtime_ns for file in before}
    assert_same(run(checkpoint=tmp_path, replicates=11), run(replicates=11))
    assert_same(ss.Study.load(tmp_path), run())


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[:200] + b"?" + x[201:]])
def test_a_damaged_batch_is_run_again(tmp_path, damage):
    whole = run(checkpoint=tmp_path)
    for file in (next(tmp_path.glob("*-8-16.npz")), tmp_path / "checkpoint.json"):
        file.write_bytes(damage(file.read_bytes()) if file.suffix == ".npz" else file.read_bytes()[:99])
    again = run(checkpoint=tmp_path)
    assert_same(again, whole)
    assert "8-16.npz was damaged" in again.notes[0]
    assert not run(checkpoint=tmp_path).notes


def test_a_full_disk_stops_the_study_and_loses_no_saved_batch(tmp_path, monkeypatch):
    room, sync = [4], os.fsync

    def fill(descriptor):
        if not room[0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        room[0] -= 1
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        with pytest.raises(ss.InputError, match="No space left"):
            run(checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 4
    assert_same(run(checkpoint=tmp_path), run())


def with_prior(sd):
    class Mean(ss.Model):
        noise_sd: float = 2.0

        def prior(self):
            return {"mean": dist.Normal(0.0, sd)}

        def observation(self, p, data):
            return dist.Normal(p["mean"], self.noise_sd)

    return Mean()


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"model": Mean(3.0)}, "model.noise_sd was 2, and is now 3"),
        ({}, {"truth": {"mean": 1.6}}, "truth.mean was 1.5, and is now 1.6"),
        ({}, {"design": ss.Data(t=np.arange(13))}, r"design.t was an array of shape \(12,\)"),
        ({}, {"seed": 1}, "seed was"),
        ({}, {"engine": [Average(), ss.MAP()]}, "the list for engine was"),
        ({}, {"model": with_prior(1.0)}, "the code of model.prior has changed"),
        ({"model": with_prior(1.0)}, {"model": with_prior(4.0)}, "model.prior.sd was 1, and is now 4"),
        ({}, {"metrics": {"one": lambda *_: 1.0}}, "metrics was"),
    ],
)
def test_another_study_is_refused_with_what_differs(tmp_path, first, second, message):
    run(checkpoint=tmp_path, **first)
    before = set(tmp_path.iterdir())
    with pytest.raises(ss.InputError, match=message):
        run(checkpoint=tmp_path, **second)
    assert set(tmp_path.iterdir()) == before


def test_a_later_format_and_another_kind_are_refused(tmp_path):
    run(checkpoint=tmp_path)
    with pytest.raises(ss.InputError, match="checkpoint of a study, not of a fit"):
        ss.fit(Mean(), ss.Data([1.0]), ss.AdaptiveMH(), checkpoint=tmp_path)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(ss.InputError, match="upgrade statespace"):
        run(checkpoint=tmp_path)


@pytest.mark.parametrize(
    "kind",
    [ss.AdaptiveMH, *(pytest.param(x, marks=pytest.mark.slow) for x in (ss.NUTS, ss.DelayedAcceptance, ss.Gibbs))],
)
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_chains_go_on_from_any_stretch(tmp_path, kind):
    model, data = Mean(), ss.Data([0.3, 2.0, 1.1])
    engine = kind(draws=150, warmup=100, chains=2, thin=2)
    whole = ss.fit(model, data, engine)
    ss.fit(model, data, kind(draws=70, warmup=100, chains=1, thin=2), checkpoint=tmp_path)
    for _ in range(2):
        again = ss.fit(model, data, engine, checkpoint=tmp_path)
        assert_allclose(again.draws["mean"], whole.draws["mean"], atol=1e-6)
        rates = {name: value for name, value in whole.diagnostics.items() if "acceptance" in name}
        assert rates
        assert_allclose([again.diagnostics[name] for name in rates], list(rates.values()))
        max(tmp_path.glob("*-0-*-*.npz"), key=lambda file: -abs(int(file.stem.split("-")[2]) - 60)).write_bytes(b"PK")
    with pytest.raises(ss.InputError, match=r"data\.y was"):
        ss.fit(model, ss.Data([0.3, 2.0, 1.2]), engine, checkpoint=tmp_path)


SCRIPT = """
import time
import numpy as np
import statespace as ss
from tests.studies.cases import SETTING, Mean


def slowly(data):
    mean = np.asarray(data.y).mean()
    time.sleep(0.004)
    return {"mean": mean}


ss.study(Mean(), slowly, **SETTING, replicates=1000, batch_size=4)
"""


@pytest.fixture
def launch(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def launch(out, batches=0):
        """Returns once the run has saved this many more batches."""
        saved = tmp_path / out / "checkpoint"
        wanted, line = (
            len(list(saved.glob("*.npz"))) + batches,
            [sys.executable, "-m", "statespace", "study", "study.py"],
        )
        process = subprocess.Popen(
            [*line, "--out", out],
            cwd=tmp_path,
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores it
        )
        while len(list(saved.glob("*.npz"))) < wanted and process.poll() is None:
            time.sleep(0.002)
        return process

    return launch


def finished(process, folder):
    assert (process.communicate()[1], process.returncode) == ("", 0)
    return pd.read_csv(folder / "replicates.csv")["mean"]


@pytest.mark.slow
def test_twenty_kills_and_a_ctrl_c_change_nothing(launch, tmp_path):
    for wait in np.random.default_rng(0).uniform(0, 0.03, 20):
        process = launch("o", 1)
        time.sleep(wait)
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    process = launch("o", 1)
    process.send_signal(signal.SIGINT)
    message = "Stopped. The finished batches are in o: the same command goes on from them.\n"
    assert (process.communicate()[1], process.returncode) == (message, 130)
    assert_allclose(finished(launch("o"), tmp_path / "o"), run(replicates=1000).table["mean"], rtol=1e-12)


@pytest.mark.slow
def test_two_runs_share_a_folder(launch, tmp_path):
    for process in [launch("o"), launch("o")]:
        assert_allclose(finished(process, tmp_path / "o"), run(replicates=1000).table["mean"], rtol=1e-12)
    assert len(ss.Study.load(tmp_path / "o" / "checkpoint").table) == 1000


@pytest.mark.slow
def test_several_devices_give_the_same_table(tmp_path):
    code = f"""
import jax, numpy as np, statespace as ss
from tests.zoo import LEVEL, LocalLevel
assert jax.device_count() == 3
engines = [ss.MAP(), ss.AdaptiveMH(200, 100, 1)]
design = ss.Data(t=np.arange(60))
ss.study(LocalLevel(), engines, truth=LEVEL, design=design, replicates=20, checkpoint={str(tmp_path)!r})
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)
    with pytest.warns(ss.ConvergenceWarning):
        one = ss.study(
            LocalLevel(),
            [ss.MAP(), ss.AdaptiveMH(200, 100, 1)],
            truth=LEVEL,
            design=ss.Data(t=np.arange(60)),
            replicates=20,
        )
    pd.testing.assert_frame_equal(ss.Study.load(tmp_path).table, one.table, rtol=1e-5)
