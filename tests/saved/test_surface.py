"""A program written against a release keeps working: every name, argument and flag of it is still there."""

import json
from pathlib import Path

import pytest

from tests import surface

RELEASES = sorted(Path(__file__).parent.glob("surface_*.json"))


def breaks(old, new):
    """How calls that suited the old arguments would fail, or mean something else, under the new."""
    old, new = ([entry.split(" ", 2) for entry in entries or []] for entries in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = [
        f"{name} is newly required"
        for name in now.keys() - {x[0] for x in old}
        if now[name][1:] == ("KEYWORD_ONLY", "required")
    ]
    found += [
        f"{name} is newly required"
        for name, kind, default in new[len(old) :]
        if "OR" in kind.split("_") and default == "required"
    ]
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            found.append(f"{name} has moved")
        elif default not in ("required", now[name][2]):
            found.append(f"{name} has another default")
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_takes_its_arguments(release):
    old, new = json.loads(release.read_text(encoding="utf-8"))["names"], surface.names()
    assert len(old) > 1000
    assert sorted(old.keys() - new.keys()) == []
    assert {name: found for name in old if old[name] and (found := breaks(old[name], new[name]))} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_command_takes_its_flags(release):
    new = surface.flags()
    for command, flags in json.loads(release.read_text(encoding="utf-8"))["flags"].items():
        assert [
            flag
            for flag, default in flags.items()
            if flag not in new[command] or default not in ("required", new[command][flag])
        ] == []
        assert [flag for flag, default in new[command].items() if default == "required" and flag not in flags] == []


def test_a_break_is_found():
    old = ["a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 1"]
    assert RELEASES
    assert breaks(old, [*old, "c KEYWORD_ONLY None"]) == []
    assert breaks(old, old[:1]) == ["b is gone"]
    assert breaks(old, old[::-1]) == ["a has moved", "b has moved"]
    assert breaks(old, [old[0], "b POSITIONAL_OR_KEYWORD 2"]) == ["b has another default"]
    assert breaks(old, [*old, "c KEYWORD_ONLY required"]) == ["c is newly required"]
