"""The errors and warnings that the library raises on purpose. Each carries one plain sentence."""

import importlib
import inspect
import warnings
from collections.abc import Iterable
from types import ModuleType


class StateSpaceError(Exception):
    """A problem that the user can put right."""


class InputError(StateSpaceError, ValueError):
    """The data, a file, a parameter value or a setting cannot be used."""


class ModelError(StateSpaceError, ValueError):
    """A model lacks a method, or one of its methods returns the wrong thing."""


class EngineError(StateSpaceError, ValueError):
    """An engine does not fit the model."""


class MissingExtraError(StateSpaceError, ImportError):
    """An optional dependency is not installed."""


class ConvergenceWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


class BoundaryWarning(UserWarning):
    """An estimate lies on the edge of its support, where its standard error and interval do not hold."""


class InputWarning(UserWarning):
    """The data or the model were taken as they are written, which is probably not as they were meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("statespace", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module}: install statespace-jax with its extra [{extra}]."
        ) from error


def listing(items: Iterable[object], last: str = "and") -> str:
    """Join items as a sentence does: ``a, b and c``."""
    words = [str(item) for item in items]
    if len(words) < 2:
        return "".join(words) or "none"
    return f"{', '.join(words[:-1])} {last} {words[-1]}"
