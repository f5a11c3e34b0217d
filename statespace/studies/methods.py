"""What is done to each data set: a fit by an engine or a user's estimator, and then the user's metrics."""

import dataclasses
import inspect
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data, require_data
from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError, InputError, ModelError
from statespace.core.model.base import BaseModel, Params
from statespace.core.results.comparison import information_criteria
from statespace.core.results.fit import Fit
from statespace.core.results.summary import summarize
from statespace.core.storage.files import DEFAULTS
from statespace.inference.choose import as_begun, choose_engine
from statespace.inference.mcmc.adaptive import AdaptiveMH
from statespace.inference.verbs.fitting import fit
from statespace.studies import rows
from statespace.studies.batches import Width, for_all, in_chunks, take, why_untraceable
from statespace.studies.rows import Columns
from statespace.studies.sources import FITTING, Given, Replicate, Source

FUNCTION_BATCH = 32
MISTAKES = (EngineError, ModelError)
"""These would befall every replicate alike, so they end the study."""


class Done(NamedTuple):
    """Some replicates of a batch, with their estimates; which are ``None`` if a function raised an error."""

    batch: Replicate
    estimates: Estimate | None
    columns: Columns
    seconds: Any


class Function(eqx.Module):
    """A user's function, which is also given a ``seed`` if it has an argument of that name."""

    name: str
    function: Callable[..., Any]
    seeded: bool

    @staticmethod
    def of(name: str, function: Any) -> "Function":
        if not callable(function):
            raise InputError(f"{name!r} must be a function, but is {function!r}.")
        # A new wrapper each time, so that nothing stays compiled with the constants that it read in an earlier study.
        seeded = "seed" in inspect.signature(function).parameters
        return Function(name, lambda *arguments, **seed: function(*arguments, **seed), seeded)

    def __call__(self, source: Source, one: Replicate, *arguments: Any) -> Any:
        return self.function(*arguments, **({"seed": source.seed(one.index, FITTING)} if self.seeded else {}))


class Method(eqx.Module):
    """An engine with its model, or an estimator."""

    @property
    def batch_size(self) -> int:
        return FUNCTION_BATCH

    def under(self, defaults: int) -> "Method":
        """As it runs under this revision of the default filters."""
        return self

    @abstractmethod
    def run(self, source: Source, batch: Replicate, width: Width, notes: set[str]) -> Iterator[Done]: ...

    @abstractmethod
    def replay(self, source: Source, one: Replicate) -> Any: ...


class Fitted(Method):
    """A fit of a model by an engine, or by the one that ``ss.fit`` would choose.

    Attributes:
        start: for the bootstrap alone: a study's fits are told nothing.
        defaults: the revision of the default filters.
    """

    model: BaseModel
    engine: Engine | None
    level: float
    start: Params | None = None
    defaults: int = DEFAULTS

    @property
    def batch_size(self) -> int:
        return self.engine.lanes if self.engine else 1

    def chosen(self, data: Any) -> tuple[Engine, Target]:
        engine, target = choose_engine(self.model, _observed(data), self.engine, level=self.level)
        target = dataclasses.replace(as_begun(engine, target, self.defaults), start=self.start or {})
        return AdaptiveMH() if self.engine is None and engine.unmet(target) else engine, target

    def under(self, defaults: int) -> "Fitted":
        return dataclasses.replace(self, defaults=defaults)

    def run(self, source: Source, batch: Replicate, width: Width, notes: set[str]) -> Iterator[Done]:
        engine, target = self.chosen(source.data(take(batch, 0).drawn))
        for some, (found, observed), seconds in in_chunks(_fit, (engine, target, source), batch, width):
            found = summarize(found, target)
            found = dataclasses.replace(found, status=np.where(observed > 0, found.status, Status.NO_DATA))
            columns = rows.of_estimates(found, list(target.layout.shapes))
            if found.log_likelihood is not None:
                columns |= rows.scalars(
                    "fit", information_criteria(found.log_likelihood, target.size, observed.clip(1))
                )
            columns |= rows.scalars("estimate", engine.further_estimates(found))
            yield Done(take(batch, some), found, columns, seconds)

    def replay(self, source: Source, one: Replicate) -> Fit:
        data, key = source.shown(one.drawn), source.key(one.index, FITTING)
        data = data if isinstance(data, Panel) else data.replace(latent=None)
        engine, target = self.chosen(data)
        named = self.engine if self.defaults == DEFAULTS else dataclasses.replace(engine, filter=target.filter)
        return fit(self.model, data, named, key, start=self.start, level=self.level, check=False)


def _observed(data: Any) -> Data:
    """What a fit is told of a data set or a panel."""
    data = data.packed if isinstance(data, Panel) else data
    require_data(data, "simulator's result, for an engine,")
    return data.bare().replace(latent=None)


def _fit(shared: tuple[Engine, Target, Source], one: Replicate) -> tuple[Estimate, Any]:
    """The estimate, and how many rows were observed: none, if the simulation overflowed."""
    engine, target, source = shared
    data = _observed(source.data(one.drawn))
    observed = (~jnp.isnan(data.y)).reshape(len(data), -1).any(1).sum() * ~jnp.isinf(data.y).any()
    return engine.run(dataclasses.replace(target, data=data), source.key(one.index, FITTING)), observed


class Estimated(Method):
    """The user's ``function(data)``."""

    function: Function

    def run(self, source: Source, batch: Replicate, width: Width, notes: set[str]) -> Iterator[Done]:
        if _compiles(_estimate, (self, source), source, batch, f"The estimator {self.function.name!r}", notes):
            for some, found, seconds in in_chunks(_estimate, (self, source), batch, width):
                yield _judged(source, take(batch, some), found, seconds)
            return
        for row in range(len(batch.index)):
            began, some = time.perf_counter(), take(batch, slice(row, row + 1))
            try:
                given = self.replay(source, take(batch, row))
            except MISTAKES:
                raise
            except Exception as error:
                yield Done(some, None, rows.of_error(error, "the estimator"), time.perf_counter() - began)
            else:
                found = _as_estimate(given, source.truth(take(batch, row).drawn), self.function.name)
                found = jax.tree.map(lambda x: np.asarray(x)[None], found, is_leaf=lambda x: isinstance(x, list))
                yield _judged(source, some, found, time.perf_counter() - began)

    def replay(self, source: Source, one: Replicate) -> Any:
        return self.function(source, one, source.shown(one.drawn))


def _estimate(shared: tuple[Estimated, Source], one: Replicate) -> Estimate:
    method, source = shared
    found = _as_estimate(method.replay(source, one), source.truth(one.drawn), method.function.name)
    return jax.tree.map(jnp.asarray, found, is_leaf=lambda x: isinstance(x, list))


def _as_estimate(given: Any, truth: Params, name: str) -> Estimate:
    if isinstance(given, Fit):
        parts = given.params, given.sd, given.lower, given.upper, given.status.value, given.draws
        return Estimate(*parts, given.log_likelihood, given.log_evidence)
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"The estimator {name!r} must return a dict of estimates or a Fit, not {given!r:.60}.")
    errors = {
        part: {key: given[f"{key}_{part}"] for key in given if f"{key}_{part}" in given.keys() - truth.keys()}
        for part in ("sd", "lower", "upper")
    }
    taken = [f"{key}_{part}" for part, values in errors.items() for key in values]
    return Estimate({key: value for key, value in given.items() if key not in taken}, **errors)


def _judged(source: Source, batch: Replicate, found: Estimate, seconds: Any) -> Done:
    """An estimator has failed if it gave no finite value at all, or none for something that has a true value."""
    truth = source.truth(batch.drawn)
    columns = rows.of_estimates(found, [name for name in truth if name in found.params])
    finite = {name: np.isfinite(x) for (part, name), x in columns.items() if part == "estimate"}
    needed = [x for name, x in finite.items() if name.partition("[")[0] in truth]
    sound = np.any(list(finite.values()), 0) & np.all(needed, 0)
    columns[rows.STATUS] = np.where(sound, columns[rows.STATUS], Status.NOT_FINITE).astype(np.int8)
    return Done(batch, found, columns, seconds)


def measured(metric: Function, source: Source, done: Done, width: Width, notes: set[str]) -> Columns:
    """The columns of the user's ``metric(estimate, data, truth)``."""
    each = done.batch, done.estimates
    if _compiles(_measure, (metric, source), source, each, f"The metric {metric.name!r}", notes):
        return rows.scalars("estimate", for_all(_measure, (metric, source), each, width))
    parts = []
    for row, failed in enumerate(rows.failed(done.columns)):
        parts.append({rows.STATUS: np.zeros(1)})
        try:
            given = {} if failed else _measure((metric, source), take(each, row))
        except MISTAKES:
            raise
        except Exception as error:
            parts[-1][rows.REASON] = np.array([rows.reason(error, f"the metric {metric.name!r}")])
        else:
            parts[-1] |= rows.scalars("estimate", {name: [value] for name, value in given.items()})
    return {key: column for key, column in rows.stacked(parts).items() if key != rows.STATUS}


def _measure(shared: tuple[Function, Source], each: tuple[Replicate, Estimate]) -> Params:
    (metric, source), (one, estimate) = shared, each
    given = metric(source, one, estimate, source.shown(one.drawn), source.truth(one.drawn))
    return dict(given) if isinstance(given, Mapping) else {metric.name: given}


def _compiles(function: Callable[..., Any], shared: Any, source: Source, each: Any, what: str, notes: set[str]) -> bool:
    if isinstance(source, Given):
        return False
    if why := why_untraceable(function, shared, each):
        notes.add(one_by_one(what, why))
    return not why


def one_by_one(what: str, why: str) -> str:
    return f"{what} ran replicate by replicate, since JAX cannot trace it ({why})."
