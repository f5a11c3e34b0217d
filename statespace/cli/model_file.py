"""Finding the model in a user's file."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from statespace.cli.script import running
from statespace.core.errors import InputError, ModelError, listing
from statespace.core.model.base import BaseModel
from statespace.core.model.numpyro_model import from_numpyro

_MODULE = "statespace_user_model"


class ModelFile:
    """A model given as ``model.py:Name``. The name may be left off if the file defines one model."""

    def __init__(self, reference: str) -> None:
        file, colon, name = reference.rpartition(":")
        self.name = name if colon and name.isidentifier() else None
        self.path = Path(file if self.name else reference)
        if self.path.suffix.lower() != ".py":
            raise InputError(f"The model comes first, as in model.py:ClassName, but {self.path} is not a Python file.")

    @contextmanager
    def loaded(self) -> Iterator[BaseModel]:
        """The model. Within the block it can import its neighbours, and a fault in it becomes one sentence."""
        with running(self.path, _MODULE) as names:
            yield self._as_model(names[self._choose(names)])

    def _choose(self, names: dict[str, Any]) -> str:
        if self.name in names:
            return str(self.name)
        own = {name: x for name, x in names.items() if getattr(x, "__module__", None) == _MODULE}
        instances = [name for name, x in names.items() if isinstance(x, BaseModel)]
        classes = [name for name, x in own.items() if inspect.isclass(x) and issubclass(x, BaseModel)]
        functions = [name for name, x in own.items() if inspect.isfunction(x)]
        if self.name is None and len(found := instances or classes or functions) == 1:
            return found[0]
        if not (known := instances + classes or functions):
            raise ModelError(f"{self.path} defines no model: subclass ss.Model or ss.StateSpaceModel in it.")
        problem = f"has nothing called {self.name}" if self.name else "defines several models"
        raise ModelError(f"{self.path} {problem}: after its name, put a colon and {listing(known, 'or')}.")

    def _as_model(self, thing: Any) -> BaseModel:
        if isinstance(thing, BaseModel):
            return thing
        if inspect.isclass(thing) and issubclass(thing, BaseModel):
            try:
                inspect.signature(thing.__init__).bind(None)
            except TypeError as error:
                raise ModelError(
                    f"{thing.__name__} is {error}: make an instance of it in {self.path}, and name that."
                ) from None
            return thing()
        if callable(thing) and not inspect.isclass(thing):
            return from_numpyro(thing)
        raise ModelError(f"{self.name} in {self.path} is not a model class, an instance of one or a NumPyro function.")
