"""Keeping compiled code on disk, so that a second run starts sooner."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax

_DEFAULT_LEAST_SECONDS = 1.0
"""JAX's own limit, below which it keeps nothing that it compiles."""

_chosen_here: list[str] = []


def cache_folder() -> Path | str | None:
    """The folder for compiled code, made if need be; ``None`` if it is turned off or cannot be written to.

    An address such as ``gs://bucket/jax`` is left for JAX to open.
    """
    chosen = _setting("jax_compilation_cache_dir")
    if chosen is None or chosen in _chosen_here:
        chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen == "" or not _setting("jax_enable_compilation_cache"):
        return None
    if chosen and "://" in chosen:
        return chosen
    try:
        folder = Path(chosen) if chosen else _user_cache() / "statespace" / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home at all
        return None
    return folder


def use_cache() -> None:
    """Keep compiled code on disk, so that a script's second run starts sooner.

    Call it before the first fit. The code goes where JAX has been told to keep it, as by ``JAX_COMPILATION_CACHE_DIR``,
    or else in your cache folder. The ``statespace`` commands do this by themselves.
    """
    folder, given = cache_folder(), _setting("jax_compilation_cache_dir")
    if folder is None or given is None or given in _chosen_here:
        _chosen_here[:] = [str(folder)]
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    least = "jax_persistent_cache_min_compile_time_secs"
    if least.upper() not in os.environ and _setting(least) == _DEFAULT_LEAST_SECONDS:
        jax.config.update(least, 0.02)


def _setting(name: str) -> Any:
    return getattr(jax.config, name)


def _user_cache() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
