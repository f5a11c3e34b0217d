import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

gc.set_threshold(100_000)  # a large heap is slow to search for garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers fill every core, so compiling in parts only adds work.

    Two thirds of the quick tests' time is compiling, so they use LLVM's first level. The slow ones use the default.
    """
    if "PYTEST_XDIST_WORKER" in os.environ and "XLA_FLAGS" not in os.environ:
        light = " --xla_backend_optimization_level=1" if config.option.markexpr == "not slow" else ""
        os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1" + light


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files are not beside this checkout, in ../shared/data")
    return folder


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles anything."""
    import jax

    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen, "JAX no longer reports its compilations under this name"
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
