"""The public surface of a release, as plain values: python -m tests.surface > tests/saved/surface_COMMIT.json"""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import typer.main

import statespace
from statespace.cli.app import app


def arguments(function):
    """Each argument's name, kind and default, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | None) else "optional"

    return [f"{x.name} {x.kind.name} {default(x.default)}" for x in parameters]


def members(kind):
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("statespace"):
            for name, member in vars(base).items():
                function = getattr(member, "__func__", member)
                found[name] = arguments(function) if inspect.isfunction(function) else None
    return {name: entry for name, entry in found.items() if not name.startswith("_")}


def modules():
    """Those with an ``__all__`` that the manual leads to."""
    families = [f"statespace.models.{x.name}" for x in pkgutil.iter_modules(statespace.models.__path__)]
    return [
        "statespace",
        "statespace.io",
        "statespace.report",
        "statespace.cli",
        "statespace.inference.choose",
        "statespace.extend",
        *families,
    ]


def names():
    found = {}
    for module in map(importlib.import_module, modules()):
        for name in module.__all__:
            thing, place = getattr(module, name), f"{module.__name__}.{name}"
            found[place] = arguments(thing) if callable(thing) else None
            if inspect.isclass(thing) and module.__name__ != "statespace.inference.choose":
                found |= {f"{place}.{member}": entry for member, entry in members(thing).items()}
    return found


def flags():
    """Each command's arguments in order, and its options by every spelling, with their defaults."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        places = [x for x in command.params if x.param_type_name == "argument"]
        found[name] = {f"argument {i}": "required" if x.required else repr(x.default) for i, x in enumerate(places)}
        for option in command.params:
            if option not in places:
                default = "required" if option.required else str(option.default)
                found[name] |= dict.fromkeys([*option.opts, *option.secondary_opts], default)
    return found


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags()}
    lines = {
        part: ",\n".join(f"{json.dumps(k)}: {json.dumps(x)}" for k, x in sorted(y.items())) for part, y in parts.items()
    }
    print("{" + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "}")
