"""The errors and warnings that the library raises on purpose. Each carries one plain sentence."""

import importlib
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
