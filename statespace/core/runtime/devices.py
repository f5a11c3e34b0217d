"""Which device a computation runs on: that of its data if they were placed on one, and otherwise JAX's default."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


def placed(arrays: Iterable[Any]) -> list[Any]:
    """The devices that some of these were put on, as by ``jax.device_put``."""
    return [device for x in arrays if _is_placed(x) for device in sorted(x.devices(), key=lambda device: device.id)]


def beside(tree: Any, others: Iterable[Any]) -> Any:
    """The tree, on the device that one of the others was put on, or else on the default one."""
    return jax.device_put(tree, next(iter(placed(others)), None))


def chosen() -> Any:
    """What ``jax.default_device`` has been set to in this thread, if anything."""
    return jax.default_device.value


def gathered(arrays: list[Any]) -> tuple[Any, list[Any]]:
    """The device for a call, and its arrays, of which none is then bound to another."""
    found = placed(arrays)
    if not found:
        return chosen(), arrays
    if len(set(found)) > 1:
        arrays = [jax.device_put(x, found[0]) if _is_placed(x) else x for x in arrays]
    return found[0], arrays


def released(tree: Any) -> Any:
    """The same values, free to go to any device."""
    return jax.tree.map(lambda x: jax.device_get(x) if _is_placed(x) else x, tree)


def available() -> list[Any]:
    """Those that a batch is spread over: all of them, unless one has been made the default."""
    device = chosen()
    return [device] if isinstance(device, jax.Device) else jax.local_devices(backend=device)


def in_this_setting(task: Callable[..., Result]) -> Callable[..., Result]:
    """The task, for another thread, with this thread's default device."""
    device = chosen()

    @functools.wraps(task)
    def carried(*arguments: Any) -> Result:
        with jax.default_device(device):
            return task(*arguments)

    return carried


def _is_placed(x: Any) -> bool:
    return isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and x.committed
