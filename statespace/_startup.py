"""Settings that must be made before JAX starts. Importing this does not import JAX."""

import os
import sys
from importlib.metadata import version

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
LOOP_BYTES = 1 << 20
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def with_fast_loops(flags: str) -> str:
    """Add to ``XLA_FLAGS`` the option that compiles a small loop as one kernel, unless the user has set it."""
    if LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{LOOP_OPTION}={LOOP_BYTES}"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def configure() -> None:
    """Turn on float64, and whole-loop kernels on the versions of JAX that need telling."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
    if needs_loop_option() and fast_loops_wanted():
        os.environ["XLA_FLAGS"] = with_fast_loops(os.environ.get("XLA_FLAGS", ""))


def fast_loops_wanted() -> bool:
    return os.environ.get("STATESPACE_FAST_LOOPS") != "0"


def needs_loop_option() -> bool:
    return tuple(int(part) for part in version("jaxlib").split(".")[:2]) < (0, 12)
