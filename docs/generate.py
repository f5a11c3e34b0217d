"""Write the pages that follow from the code: python -m docs.generate"""

import importlib
import inspect
import itertools
import re
import textwrap
from pathlib import Path

import statespace as ss
from statespace.cli.runs.family_demos import FAMILIES
from tests.grid import cases, engines, refusal

MODULES = [
    "statespace",
    "statespace.io",
    "statespace.report",
    "statespace.extend",
    *(f"statespace.models.{name}" for name in FAMILIES),
]


def signature(thing):
    """Names and defaults, without the types."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return ""

    def bare(parameter):
        plain = parameter.default is parameter.empty or len(repr(parameter.default)) < 25
        default = parameter.default if plain and not repr(parameter.default).startswith("<f") else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(inspect.Signature([bare(x) for x in parameters if x.name != "self"])).replace("Ellipsis", "...")


def prose(thing):
    """A docstring as Markdown: its sections become lists."""
    text = re.sub(r":\w+:`|``", "`", inspect.cleandoc(thing.__doc__ or ""))
    text = re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {8}", "  ", text, flags=re.MULTILINE)


def members(kind):
    # A kind of model inherits the methods that its user writes from a class that is not public.
    hidden = itertools.takewhile(
        lambda base: base.__module__.startswith("statespace.core.model") and base.__name__ not in ss.__all__,
        kind.__mro__[1:],
    )
    for name, member in {k: x for base in [*hidden, kind] for k, x in vars(base).items()}.items():
        function = getattr(member, "fget", None) or getattr(member, "func", None) or getattr(member, "__func__", member)
        if not name.startswith("_") and inspect.isfunction(function) and function.__doc__:
            called = signature(getattr(kind, name)) if callable(getattr(kind, name)) else ""
            yield f"- `.{name}{called}`: {textwrap.indent(prose(function), '  ').lstrip()}"


def entry(name, thing):
    if not inspect.isclass(thing) and not inspect.isfunction(thing):
        return f"### `{name}`\n\nA constant."
    plain = inspect.isclass(thing) and issubclass(thing, (Exception, int))
    listed = "\n".join(members(thing)) if inspect.isclass(thing) else ""
    call = "" if plain else f"`{name}{signature(thing)}`"
    return "\n\n".join(filter(None, [f"### `{name}`", call, prose(thing), listed and f"Members:\n\n{listed}"]))


def api():
    parts = ["# Reference", "Every public name. `make docs` writes this page from the docstrings."]
    for module in map(importlib.import_module, MODULES):
        things = {name: getattr(module, name) for name in sorted(module.__all__, key=str.casefold)}
        parts += [f"## `{module.__name__}`", *(entry(*x) for x in things.items() if not inspect.ismodule(x[1]))]
    return "\n\n".join(parts) + "\n"


def table(rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def takers(kind, models):
    """A row for each set of engines that take the same models."""
    groups = {}
    for name, method in engines(kind).items():
        taken = tuple(label for label, (model, data) in models.items() if not refusal(model, data, method))
        groups.setdefault(taken, []).append(f"`{name}`")

    def words(taken):
        others = [label for label in models if label not in taken]
        return ", ".join(taken) if len(taken) <= len(others) else "all" + f" but {', '.join(others)}" * bool(others)

    return table([["these", "take"], *([", ".join(names), words(taken)] for taken, names in groups.items())])


def needs(kind):
    def words(method):
        declared = [getattr(method, "first_need", None), *method.all_needs()]
        return "; ".join(need.what for need in declared if need) or "nothing"

    return table([["name", "needs"], *([f"`{name}`", words(method)] for name, method in engines(kind).items())])


def grid():
    models = {label: (case.model, case.blank) for label, case in cases().items()}
    stateful = {label: pair for label, pair in models.items() if isinstance(pair[0], ss.StateSpaceModel)}
    parts = [
        "# Which engine takes which model",
        "`make docs` writes this page from what the engines declare, at their default settings. Any other pair is\n"
        "refused, in a sentence that names what is missing and what would work. The models are "
        + ", ".join(models)
        + ".\n"
        "The first five are as a user writes them. The state-space one is linear, with sufficient statistics.",
        "## Fitting engines",
        takers(ss.Engine, models),
        needs(ss.Engine),
        "## Filters",
        "These are for the state-space models: " + ", ".join(stateful) + ".",
        takers(ss.Filter, stateful),
        needs(ss.Filter),
    ]
    return "\n\n".join(parts) + "\n"


PAGES = {"api.md": api, "grid.md": grid}

if __name__ == "__main__":
    for page, write in PAGES.items():
        (Path(__file__).parent / page).write_text(write(), encoding="utf-8")
