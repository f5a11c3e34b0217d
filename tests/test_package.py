import graphlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import grimp
import jax
import pytest

import statespace as ss
from statespace.core.runtime.startup import LOOP_OPTION, with_fast_loops
from statespace.inference.choose import choose_engine
from statespace.models import diffusion
from statespace.models.diffusion import smoothing, voxel
from tests.grid import cases
from tests.zoo import Counts, linear_case

ROOT = Path(__file__).resolve().parents[1]
TREES = {"statespace": "statespace", "models": "statespace/models", "inference": "statespace/inference"}


def python(code, **environment):
    clean = {key: value for key, value in os.environ.items() if key not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    done = subprocess.run([sys.executable, "-c", code], env=clean | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_every_public_name_loads_and_is_documented():
    for name in ss.__all__:
        assert getattr(ss, name).__doc__, name
    assert ss.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


@pytest.mark.parametrize("imports", ["statespace, jax", "jax, statespace"])
def test_importing_turns_on_float64(imports):
    assert python(f"import {imports}; print(jax.numpy.ones(1).dtype)") == "float64"


def test_the_loop_option_respects_the_user():
    own = "--xla_a=1 --xla_backend_extra_options=b=2"
    assert re.fullmatch(f"--xla_a=1 --xla_backend_extra_options={LOOP_OPTION}=\\d+,b=2", with_fast_loops(own))
    assert with_fast_loops(f"--xla_backend_extra_options={LOOP_OPTION}=7").endswith("=7")
    assert python("import os, statespace; print(os.environ.get('XLA_FLAGS'))", STATESPACE_FAST_LOOPS="0") == "None"


def test_the_wheel_is_whole_from_a_checkout_without_links(tmp_path):
    expected = set()
    for tree, home in TREES.items():
        shutil.copytree(
            ROOT / tree, tmp_path / tree, ignore=shutil.ignore_patterns("__pycache__", "models", "inference")
        )
        expected |= {f"{home}/{p.relative_to(tmp_path / tree)}" for p in (tmp_path / tree).rglob("*") if p.is_file()}
    for link in ("models", "inference"):
        (tmp_path / "statespace" / link).write_text(f"../{link}")  # as Git on Windows leaves them
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    python(f"import os; os.chdir({str(tmp_path)!r}); from setuptools import build_meta; build_meta.build_wheel('dist')")
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


@pytest.mark.parametrize(
    "engine",
    [ss.Laplace(), ss.NUTS(filter=ss.UKF()), ss.DelayedAcceptance(filter=ss.ParticleFilter(method="guided"))],
    ids=lambda engine: engine.name,
)
@pytest.mark.slow
def test_whole_fits_lower_for_cuda_with_no_call_to_the_host(engine):
    model, data = (Counts(), ss.Data([1, 2, 3])) if engine.name == "Laplace" else linear_case(2, 2)[:2]
    _, target = choose_engine(model, data, engine)
    assert_lowers_for_cuda(lambda key: engine.run(target, key))


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(), ids=lambda name: name.replace("`", "").split()[-1])
def test_every_models_own_fit_lowers_for_cuda(name):
    engine, target = choose_engine(cases()[name].model, cases()[name].blank, None)
    assert_lowers_for_cuda(lambda key: engine.run(target, key))


@pytest.mark.slow
def test_the_work_on_a_voxel_lowers_for_cuda():
    scan = diffusion.simulate_voxels(2, 4)
    shell, near = voxel.Shell.of(scan.bvals[5:], scan.bvecs[5:]), scan.directions.repeat(4, 1)
    fit = jax.vmap(lambda y: voxel.fit_voxel(y, 20.0, shell, shell.atoms @ shell.atoms.T))
    smooth = jax.vmap(lambda near: smoothing.smooth_voxel(near[:4], near, jax.numpy.full(8, 1 / 8)))
    assert_lowers_for_cuda(lambda key: (fit(scan.signals[:, 5:] / 50), smooth(near)))


def assert_lowers_for_cuda(function):
    run = jax.jit(lambda seed: jax.tree.leaves(function(jax.random.key(seed))))
    program = jax.export.export(run, platforms=["cuda"])(0).mlir_module()
    assert not re.search("custom_call @\\w*(callback|lapack)", program)


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("statespace", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 300
