"""``statespace doctor``."""

import os
import platform
from importlib import metadata

from statespace import __version__
from statespace.core.runtime.startup import LOOP_OPTION, needs_loop_option

LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "optax", "equinox", "numpy", "scipy", "pandas")
EXTRAS = {
    "gps": ("fitdecode", "pynmea2", "pyproj"),
    "images": ("imagecodecs", "pillow", "scikit-image", "tifffile"),
    "microscopes": ("mrcfile", "rosettasciio"),
    "astro": ("astropy",),
    "parquet": ("pyarrow",),
    "mri": ("nibabel",),
    "excel": ("openpyxl", "defusedxml"),
    "arviz": ("arviz",),
    "dask": ("distributed",),
}


def doctor() -> None:
    """Print the versions and devices, and whether loops run by the fast path."""
    import jax

    from statespace.core.runtime.cache import cache_folder
    from statespace.core.runtime.startup import core_count

    facts = {"statespace": __version__, "Python": f"{platform.python_version()} on {platform.platform()}"}
    facts |= {name: _version(name) for name in LIBRARIES}
    facts["devices"] = ", ".join(f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.devices())
    facts |= {"cores": str(core_count()), "floats": str(jax.numpy.zeros(()).dtype), "fast loops": _fast_loops()}
    facts["compiled code"] = str(cache_folder() or "not kept")
    facts |= {f"extra {name}": ", ".join(f"{x} {_version(x)}" for x in parts) for name, parts in EXTRAS.items()}
    print("\n".join(f"{name:<18} {fact}" for name, fact in facts.items()))


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "is missing"


def _fast_loops() -> str:
    if not needs_loop_option():
        return "on, by this JAX itself"
    setting = os.environ.get("XLA_FLAGS", "").partition(f"{LOOP_OPTION}=")[2].replace(",", " ").partition(" ")[0]
    if setting.isdigit() and int(setting) >= 1 << 16:
        return "on, by XLA_FLAGS"
    return "off, so filters are about ten times as slow: unset STATESPACE_FAST_LOOPS, and check XLA_FLAGS"
