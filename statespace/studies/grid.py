"""Crossing a study's simulators, true values, designs, models and engines."""

import itertools
import numbers
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.engine.target import Target
from statespace.core.errors import InputError, ModelError
from statespace.core.method import Method as Settings
from statespace.core.model.base import BaseModel, require_model
from statespace.core.model.params import checked
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.core.storage.description import describe
from statespace.inference.verbs.simulation import require_design
from statespace.studies import rows
from statespace.studies.methods import Estimated, Fitted, Function, Method
from statespace.studies.sources import Made, Replicate, Simulated, Source

Labels = dict[str, str]
"""A label for each axis that was given as a list or a dict."""

Axis = list[tuple[Labels, Any]]


class Grid(NamedTuple):
    """Every cell's source and every method; and for each, what a ``Study`` shows of it, in plain values."""

    sources: list[Source]
    methods: list[Method]
    outline: dict[str, Any]
    axes: dict[str, Axis]

    def described(self) -> dict[str, Any]:
        """What a checkpoint must hold the same."""
        things = {" ".join([name, *labels.values()]): x for name, axis in self.axes.items() for labels, x in axis}
        lists = {name: [label for labels, _ in axis for label in labels.values()] for name, axis in self.axes.items()}
        return {f"the list for {name}": ", ".join(labels) for name, labels in lists.items()} | things


def crossed(model: Any, engine: Any, truth: Any, design: Any, simulator: Any, key: Array, level: float) -> Grid:
    axes = {"model": _axis("model", model), "engine": _axis("engine", engine)}
    axes |= {"simulator": _axis("simulator", simulator), "design": _axis("design", design)}
    scenarios = _axis("scenario", truth) if _are_several(truth) else [({}, truth)]
    axes["truth"] = [(labels, values.params if isinstance(values, Fit) else values) for labels, values in scenarios]
    cells, sources = [], []
    for parts in itertools.product(axes["simulator"], axes["truth"], axes["design"]):
        (_, maker), (_, values), (_, layout) = parts
        sources.append(_source(axes["model"][0][1] if maker is None else maker, values, layout, key))
        known = {name: [x] for name, x in sources[-1].truth(None).items() if np.asarray(x).dtype.kind in "biuf"}
        true = {name: float(x[0]) for (_, name), x in rows.scalars("truth", known).items()}
        cells.append({"labels": parts[0][0] | parts[1][0] | parts[2][0], "truth": true})
    methods = _methods(axes["model"], axes["engine"], level)
    outline = {"cells": cells, "methods": [outlined(method, sources, labels) for labels, method in methods]}
    return Grid(sources, [method for _, method in methods], outline | {"level": level}, axes)


def outlined(method: Method, sources: list[Source], labels: Labels) -> dict[str, Any]:
    """A method's names. An engine that does not suit the model on some cell's data is refused here."""
    if isinstance(method, Estimated):
        return {"labels": labels, "model": None, "engine": method.function.name, "filter": None}
    assert isinstance(method, Fitted)
    names = {"engine": method.engine.name if isinstance(method.engine, Settings) else "its default", "filter": None}
    for source in sources:
        if not source.why_on_host():
            names = compiled.inspect(_names, method, source, Replicate(np.int64(0)))
    return {"labels": labels, "model": method.model.model_name} | names


def stream_of(key: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(key))


def _names(method: Fitted, source: Source, one: Replicate) -> dict[str, Any]:
    engine, target = method.chosen(source.data(source.draw(one)))
    return {"engine": engine.name, "filter": target.filter and target.filter.name}


def _methods(models: Axis, engines: Axis, level: float) -> list[tuple[Labels, Method]]:
    """Each engine on each model; and then each estimator once, since it has no model."""
    functions = [(labels, x) for labels, x in engines if callable(x) and not isinstance(x, Settings | type)]
    proper = [(labels, x) for labels, x in engines if all(x is not function for _, function in functions)]
    methods: list[tuple[Labels, Method]] = []
    for (model_labels, model), (labels, engine) in itertools.product(models, proper):
        require_model(model)
        methods.append((model_labels | labels, Fitted(model, engine or model.default_engine(), level)))
    for labels, function in functions:
        named = Function.of(labels.get("engine", _name(function)), function)
        methods.append((dict.fromkeys(models[0][0], "") | labels, Estimated(named)))
    return methods


def _source(maker: Any, values: Any, design: Any, key: Array) -> Source:
    """The stream follows from the cell's own truth and design, so the rest of the grid does not move it."""
    content = sorted(describe({"truth": values, "design": _plain(design)}).items())
    stream = stream_of(jax.random.fold_in(key, zlib.crc32(repr(content).encode())))
    if callable(maker) and not isinstance(maker, BaseModel | type):
        if not isinstance(values, Mapping | None):
            raise InputError(f"For a simulator that is a function, the truth must be a dict, not {values!r:.60}.")
        return Made(stream, Function.of("simulator", maker).function, dict(values or {}), design)
    maker, rows = require_design(maker, design)
    if not (isinstance(values, str) and values == "prior"):
        maker = maker.for_values(values)
        return Simulated.at(stream, maker, checked(maker, rows, values), rows, design.labels)
    if not Target(maker, rows).proper:
        raise ModelError(f"The prior of {maker.model_name} is improper, so no truth can be drawn from it.")
    return Simulated.at(stream, maker, None, rows, design.labels)


def _plain(design: Any) -> Any:
    if isinstance(design, Panel):
        return _plain(design.packed) | {"lengths": np.array(design.packed.lengths)}
    if not isinstance(design, Data):
        return design
    return {"t": design.t, "inputs": design.inputs, "missing": None if design.y is None else np.isnan(design.y)}


def _are_several(truth: Any) -> bool:
    if isinstance(truth, Mapping):
        return bool(truth) and all(isinstance(values, Mapping | Fit) for values in truth.values())
    return isinstance(truth, list | tuple)


def _axis(name: str, given: Any) -> Axis:
    if isinstance(given, Panel) or not isinstance(given, Mapping | list | tuple):
        return [({}, given)]
    items = list(given.values() if isinstance(given, Mapping) else given)
    labels = [str(label) for label in given] if isinstance(given, Mapping) else _labels(items)
    if not items or len(set(labels)) < len(labels):
        raise InputError(f"A study needs at least one {name}, and a label of its own for each.")
    return [({name: label}, item) for label, item in zip(labels, items, strict=True)]


def _labels(items: Sequence[Any]) -> list[str]:
    """Names; with the settings that tell apart those of one name, or failing that with numbers."""
    names, settings = [_name(item) for item in items], [_settings(item) for item in items]
    labels = []
    for name, own in zip(names, settings, strict=True):
        rivals = [other for other_name, other in zip(names, settings, strict=True) if other_name == name]
        differing = ", ".join(f"{key}={x}" for key, x in own.items() if any(other.get(key) != x for other in rivals))
        labels.append(f"{name}({differing})" if name and differing else name or differing)
    return [x if x and labels.count(x) == 1 else f"{x} {i + 1}".strip() for i, x in enumerate(labels)]


def _name(item: Any) -> str:
    if isinstance(item, BaseModel | Settings):
        return item.model_name if isinstance(item, BaseModel) else item.name
    if isinstance(item, Panel):
        return f"{len(item)} series"
    if isinstance(item, Data | numbers.Real | str):
        return f"{len(item)} rows" if isinstance(item, Data) else str(item)
    return "default" if item is None else getattr(item, "__name__", "").strip("<>")


def _settings(item: Any) -> dict[str, str]:
    found = describe(
        {
            "": item.params
            if isinstance(item, Fit)
            else item.bare()
            if isinstance(item, Data)
            else None
            if isinstance(item, Panel)
            else item
        }
    )
    short = {place[1:]: text.strip("'") for place, text in found.items() if len(text) < 30 and " " not in place}
    return {place.removeprefix("inputs."): text for place, text in short.items() if place}
