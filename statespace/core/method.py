"""What filters and fitting engines share: settings, and a declaration of what they need of a model."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from statespace.core.errors import EngineError, InputError, listing
from statespace.core.spelling import check_spelling


class Need(NamedTuple):
    """A requirement that an engine makes of a model, which is checked before anything is compiled.

    An engine lists these in its ``needs``. One that is not met raises an ``ss.EngineError``.

    Attributes:
        what: the thing needed, as in "a linear-Gaussian model".
        lack: a function that says what is wrong, as in "Growth.transition is not linear", or returns ``None``. A
            filter's need is given the model's ``Structure``, and a fitting engine's the ``Target``.
    """

    what: str
    lack: Callable[[Any], str | None]


class Method(eqx.Module):
    """A small frozen object of settings that computes with a model."""

    needs: ClassVar[tuple[Need, ...]] = ()

    @property
    def name(self) -> str:
        return type(self).__name__

    def all_needs(self) -> tuple[Need, ...]:
        """The needs at these settings."""
        return self.needs

    def unmet(self, subject: Any) -> str | None:
        """The first need that is not met, in words."""
        return next(filter(None, (self.describe_lack(need, subject) for need in self.all_needs())), None)

    def describe_lack(self, need: Need, subject: Any) -> str | None:
        lack = need.lack(subject)
        return f"{self.name} needs {need.what}, but {lack}" if lack else None

    def settings(self) -> dict[str, Any]:
        """The settings as plain values, to be recorded with a result."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: _plain(value) for name, value in values.items()}

    def describe(self) -> dict[str, Any]:
        return {"name": self.name} | self.settings()

    def require_count(self, setting: str, least: int = 1) -> None:
        value = getattr(self, setting)
        require_count(value, f"{self.name}'s {setting}", least)

    def require_between(self, setting: str, low: float, high: float) -> None:
        value = getattr(self, setting)
        if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
            raise InputError(f"{self.name}'s {setting} must lie between {low:g} and {high:g}, but is {value!r}.")


def count(default: int | None) -> Any:
    """Declare a field for a size, which is fixed at compile time even if it is given as a NumPy integer.

    Args:
        default: the field's default.

    Returns:
        An Equinox field, for use as in ``particles: int = count(100)``.
    """
    return eqx.field(default=default, converter=lambda n: int(n) if isinstance(n, numbers.Integral) else n)


def number(default: float) -> Any:
    """Declare a field for a number that is held as an array, so that another value compiles nothing.

    Args:
        default: the field's default.

    Returns:
        An Equinox field, for use as in ``scale: float = number(1.0)``.
    """
    return eqx.field(default=default, converter=lambda x: x if isinstance(x, Array) else np.asarray(x, float))


def require_count(value: Any, what: str, least: int = 1) -> None:
    """Raise an ``ss.InputError`` unless a value is a whole number that is large enough.

    Args:
        value: what the user passed.
        what: its name, which begins the message.
        least: the smallest value that is allowed.
    """
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, but is {value!r}.")


def with_defaults(kind: type[Method]) -> Iterator[Any]:
    """An instance, with default settings, of each shipped engine of this kind. Base classes declare no needs."""
    for subclass in kind.__subclasses__():
        if subclass.__module__.startswith("statespace.inference.") and "needs" in vars(subclass):
            yield subclass()
        yield from with_defaults(subclass)


def rebuilt(description: dict[str, Any], known: Iterable[Method | None]) -> Any:
    """An engine from what its ``describe`` gave, if one of these is of its class; and otherwise ``None``."""
    settings = dict(description)
    name = settings.pop("name")
    return next((type(method)(**settings) for method in known if method is not None and method.name == name), None)


def refuse(problem: str, kind: type[Method], subject: Any, own: Method | None = None) -> EngineError:
    """An error that names the problem, and the engines of this kind that would work, with the model's ``own``."""
    working = sorted({method.name for method in (*with_defaults(kind), own) if method and not method.unmet(subject)})
    return EngineError(f"{problem}; {listing(working, 'or')} would work.")


def require_kind(engine: Any, kind: type[Method], description: str) -> None:
    if isinstance(engine, type) and issubclass(engine, kind):
        raise EngineError(f"Pass an instance of the engine, {engine.__name__}(), not the class.")
    if not isinstance(engine, kind):
        known = listing(sorted(method.name for method in with_defaults(kind)), "or")
        given = engine.name if isinstance(engine, Method) else repr(engine)
        raise EngineError(f"This needs {description}, which {given} is not: use {known}.")
    check_spelling(engine)


def _plain(value: Any) -> Any:
    if isinstance(value, Method):
        return value.describe()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", type(value).__name__)
