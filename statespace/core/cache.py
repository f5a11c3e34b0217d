"""Keeping compiled code on disk, so that a second run starts sooner."""

import os
import sys
import tempfile
from pathlib import Path

import jax


def cache_folder() -> Path | None:
    """The folder for compiled code, made if need be; ``None`` if it is turned off or cannot be written to."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen == "":
        return None
    try:
        folder = Path(chosen) if chosen else _user_cache() / "statespace" / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home at all
        return None
    return folder


def use_cache() -> None:
    """Keep compiled code in your cache folder, or in ``JAX_COMPILATION_CACHE_DIR``, as the commands do."""
    folder = cache_folder()
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def _user_cache() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
