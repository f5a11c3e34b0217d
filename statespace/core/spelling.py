"""Noticing a method that was meant for the library to call, but whose name is slightly off."""

import difflib
import functools
import inspect
from typing import Any

from statespace.core.errors import InputWarning, warn
from statespace.core.runtime import watch

LIKENESS = 0.8


def check_spelling(thing: Any) -> None:
    """Warn of a method of a user's model or engine that nothing calls, and whose name is nearly one that would be."""
    kind: Any = type(thing)
    for name, meant in _misspelled(kind):
        message = f"{kind.__name__}.{name} is never called by statespace: did you mean {meant}?"
        warn(message, InputWarning)


@functools.lru_cache(maxsize=256)
def _misspelled(kind: Any) -> list[tuple[str, str]]:
    ours = [base for base in kind.__mro__ if watch.package_of(base) == "statespace"]
    own = {
        name: function
        for base in kind.__mro__
        if base is not object and watch.package_of(base) not in watch.LIBRARIES
        for name, member in vars(base).items()
        if inspect.isfunction(function := getattr(member, "fget", getattr(member, "__func__", member)))
    }
    declared = {name for base in ours for name, member in vars(base).items() if inspect.isfunction(member)}
    helpers = {name for function in own.values() for name in watch.names_in(function.__code__)[2]}
    wanted = {_plain(name): name for name in declared - own.keys() if not name.startswith("_")}
    found = []
    for name in own.keys() - declared - helpers:
        near = difflib.get_close_matches(_plain(name), wanted, 1, LIKENESS)
        near += [key for key in wanted if len(_plain(name)) > 5 and key.startswith(_plain(name))]
        if near and not name.startswith("_") and not any(hasattr(base, name) for base in ours):
            found.append((name, wanted[near[0]]))
    return sorted(found)


def _plain(name: str) -> str:
    return name.lower().replace("_", "")
