"""Probabilistic modelling in JAX: write a model once, swap its engine, and run studies as compiled batches.

Importing this package turns on JAX's 64-bit mode. Each name in ``__init__.pyi`` is loaded on first use, so
that the command line answers without waiting for JAX.
"""

import lazy_loader

from statespace.core.runtime.startup import configure, without_collecting

configure()

__version__ = "0.1.0"
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = without_collecting()(_load)
