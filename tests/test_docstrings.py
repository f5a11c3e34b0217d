"""Every public name answers ``help()``: what it is, each argument, the result, and an example that runs."""

import doctest
import importlib
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import statespace as ss
from docs.reference import MODULES, VERBS
from statespace.core.method import with_defaults


def public():
    for module in map(importlib.import_module, MODULES):
        things = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        yield from ((name, x) for name, x in things.items() if inspect.isclass(x) or inspect.isfunction(x))


PUBLIC = dict(public())
ENGINES = [method.name for kind in (ss.Engine, ss.Filter) for method in with_defaults(kind)]
EXAMPLES = sorted(name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or ""))


def entries(text, *sections):
    """The names that are described under some headings."""
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?:    .*\n?|\n)+)", text, re.MULTILINE)
    return {name for body in bodies for name in re.findall(r"^    \*{0,2}(\w+): \S", body, re.MULTILINE)}


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, (Exception, int)):
        return set()
    return {name for name in inspect.signature(thing).parameters if not name.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_the_result_are_described(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    assert re.match(r"[^\n]{15,}[.?]($|\n\n)", text), "it opens with a line that says what it is"
    assert not re.search(r":(func|meth|class):`", text), "help() would show this markup"
    assert sorted(arguments(thing) - entries(text, "Args", "Attributes")) == []
    assert sorted(entries(text, "Args") - arguments(thing)) == []
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):$", text, re.MULTILINE)


def test_each_verb_and_engine_has_an_example():
    assert [name for name in (*VERBS, *ENGINES) if f"statespace.{name}" not in EXAMPLES] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"ss": ss}, name, None, 0)
    said = []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=said.append)
    plt.close("all")
    assert tried
    assert not failed, "".join(said)
