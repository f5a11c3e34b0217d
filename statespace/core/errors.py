"""The errors and warnings that the library raises on purpose. Each carries one plain sentence."""

import importlib
import inspect
import warnings
from collections.abc import Iterable
from types import ModuleType


class StateSpaceError(Exception):
    """The base of the errors that the library raises on purpose, each for a problem that the user can put right."""


class InputError(StateSpaceError, ValueError):
    """The data, a file, a parameter value or a setting cannot be used."""


class ModelError(StateSpaceError, ValueError):
    """A model lacks a method, or one of its methods returns the wrong thing."""


class EngineError(StateSpaceError, ValueError):
    """An engine or a filter cannot be used on this model. Where others would work, the message names them."""


class MissingExtraError(StateSpaceError, ImportError):
    """An optional dependency is not installed."""


class ConvergenceWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands, as when chains have not mixed."""


class BoundaryWarning(UserWarning):
    """An estimate lies on the edge of its support, where its standard error and interval do not hold."""


class InputWarning(UserWarning):
    """The data or the model were taken as they are written, which is probably not as they were meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the line of the user's code that called the library.

    Args:
        message: the warning's text.
        category: its class, such as ``ss.InputWarning``.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("statespace", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an ``ss.MissingExtraError`` that names the extra that installs it.

    Args:
        module: the module's name.
        extra: the name of that extra.

    Returns:
        The module.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module}: install statespace-jax with its extra [{extra}]."
        ) from error


def listing(items: Iterable[object], last: str = "and") -> str:
    """Join items as a sentence does: ``a, b and c``.

    Args:
        items: the things to list.
        last: the word before the last of them.

    Returns:
        The text, which is ``"none"`` if there are no items.
    """
    words = [str(item) for item in items]
    if len(words) < 2:
        return "".join(words) or "none"
    return f"{', '.join(words[:-1])} {last} {words[-1]}"
