"""Settings that must be made before JAX starts. Importing this does not import JAX."""

import gc
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
LOOP_BYTES = 1 << 20
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def with_fast_loops(flags: str) -> str:
    """Add to ``XLA_FLAGS`` the option that compiles a small loop as one kernel, unless the user has set it.

    XLA takes a value that begins with no dash as the name of a file of flags, so those are read first.
    """
    if flags.strip() and not flags.lstrip().startswith("-"):
        try:
            held = Path(flags).read_text(encoding="utf-8")
        except (OSError, ValueError):  # XLA will say so itself
            return flags
        return flags if LOOP_OPTION in held or held.strip()[:1] not in ("", "-") else with_fast_loops(held.strip())
    if LOOP_OPTION in flags:
        return flags
    option = f"{LOOP_OPTION}={LOOP_BYTES}"
    joined, count = re.subn(f"{_EXTRA_OPTIONS}[\"']?", lambda found: f"{found[0]}{option},", flags)
    return joined if count else f"{flags} {_EXTRA_OPTIONS}{option}".strip()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure() -> None:
    """Turn on float64; and unless the user declines, whole-loop kernels and calls on the caller's thread."""
    # A batched LAPACK call holds one of XLA's threads while it waits for others. With only a thread for each core, as
    # many such calls at once wait for ever.
    if "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(2 * core_count() + 4))
    if "jax" in sys.modules:
        _configure_jax(sys.modules["jax"])
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
        sys.meta_path.insert(0, _OnImport())
    if needs_loop_option() and fast_loops_wanted():
        os.environ["XLA_FLAGS"] = with_fast_loops(os.environ.get("XLA_FLAGS", ""))


def _configure_jax(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)
    if fast_loops_wanted():
        # Handing a call to another thread takes longer than a filter's step, and every result is waited for at once.
        jax.config.update("jax_cpu_enable_async_dispatch", False)


class _OnImport:
    """Configures JAX as soon as it is imported. It reads its way of dispatch once, and from no environment variable."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _OnImport))
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_configure(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == "jax":
                    _configure_jax(module)

            spec.loader.exec_module = execute_and_configure
        return spec


@contextmanager
def without_collecting() -> Iterator[None]:
    """Importing and tracing make many small objects, and looking for garbage among them takes a fifth of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def fast_loops_wanted() -> bool:
    return os.environ.get("STATESPACE_FAST_LOOPS") != "0"


def needs_loop_option() -> bool:
    return tuple(int(part) for part in version("jaxlib").split(".")[:2]) < (0, 12)
