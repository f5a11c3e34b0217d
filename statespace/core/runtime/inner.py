"""The inner product of a gradient and a tangent, as one primitive.

Outside ``jit``, transposing a dozen ordinary operations would take longer than a small model's gradient does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def inner(gradient: Any, tangent: Any) -> Array:
    """For two trees of the same form. It can be transposed in the second."""
    return _inner.bind(*jax.tree.leaves(gradient), *jax.tree.leaves(tangent))


def _plain(*leaves: Array) -> Array:
    half = len(leaves) // 2
    return sum(map(jnp.vdot, leaves[:half], leaves[half:]), jnp.zeros(()))


def _transposed(weight: Any, *leaves: Any) -> list[Any]:
    half, weight = len(leaves) // 2, ad.instantiate_zeros(weight)
    is_one = not isinstance(weight, jax.core.Tracer) and np.asarray(weight) == 1
    pairs = zip(leaves[:half], leaves[half:], strict=True)
    return [None] * half + [(x if is_one else weight * x) if ad.is_undefined_primal(own) else None for x, own in pairs]


_inner = Primitive("inner")
_inner.def_impl(_plain)
_inner.def_abstract_eval(lambda *leaves: jax.core.ShapedArray((), np.float64))
mlir.register_lowering(_inner, mlir.lower_fun(_plain, multiple_results=False))
ad.primitive_transposes[_inner] = _transposed
ad.primitive_jvps[_inner] = lambda x, changes: jax.jvp(_plain, list(x), list(map(ad.instantiate_zeros, changes)))
batching.primitive_batchers[_inner] = lambda leaves, axes: (jax.vmap(_plain, tuple(axes))(*leaves), 0)
