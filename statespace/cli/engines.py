"""Engines and filters, from the names and sizes on a command line."""

import dataclasses
from typing import Any

from statespace.core.data.series import Data
from statespace.core.engine.base import Engine
from statespace.core.engine.filter import Filter
from statespace.core.errors import EngineError, listing
from statespace.core.method import Method, with_defaults
from statespace.core.model.base import BaseModel
from statespace.inference.choose import choose_engine, choose_filter, require_fit_inputs
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.mcmc.adaptive import AdaptiveMH
from statespace.io.names import plain


def make_filter(name: str | None, particles: int | None) -> Filter | None:
    """The filter that the flags ask for, if any. A number of particles alone asks for a particle filter."""
    if name is None:
        return None if particles is None else ParticleFilter(particles)
    chosen = ParticleFilter(100, "twisted") if plain(name) == "twisted" else _named(Filter, name, "--filter")
    return _sized(chosen, {"particles": particles})


def named_engine(name: str) -> Engine:
    return _named(Engine, name, "--engine")


def make_engine(
    model: BaseModel, data: Data, name: str | None, filter: Filter | None, sizes: dict[str, int | None]
) -> Engine:
    """The engine that is named, or else the one that ``ss.fit`` would pick, with the sizes that are given."""
    model, data = require_fit_inputs(model, data)
    if name is not None:
        engine = named_engine(name)
    elif filter is not None and choose_filter(model, data, filter).random:
        engine = AdaptiveMH()
    else:
        engine, _ = choose_engine(model, data, None)
    return _sized(dataclasses.replace(engine, filter=filter) if filter else engine, sizes)


def _find(kind: type[Method], name: str) -> Any:
    spellings = (plain(name), f"{plain(name)}filter")
    return next((method for method in with_defaults(kind) if plain(method.name) in spellings), None)


def _named(kind: type[Method], name: str, flag: str) -> Any:
    if method := _find(kind, name):
        return method
    known = listing(sorted({method.name for method in with_defaults(kind)}), "or")
    hint = ", which is a filter and goes with --filter" if _find(Filter, name) else ""
    raise EngineError(f"{flag} takes {known}, not {name!r}{hint}.")


def _sized(method: Any, sizes: dict[str, int | None]) -> Any:
    given = {setting: size for setting, size in sizes.items() if size is not None}
    if unused := [f"--{setting}" for setting in given if setting not in method.settings()]:
        raise EngineError(f"{method.name} has no use for {listing(unused, 'or')}.")
    return dataclasses.replace(method, **given)
