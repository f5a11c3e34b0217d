"""One model for all the series of a panel."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.panel import Packed, Panel, buckets
from statespace.core.data.series import Data, Step, require_observations
from statespace.core.engine.sampler import Sampler
from statespace.core.errors import InputError, ModelError
from statespace.core.model.base import BaseModel, Chooser, Params, require_model
from statespace.core.model.integrator import Integrator
from statespace.core.model.params import completed, layout
from statespace.core.runtime import compiled

BUCKET_ROWS = 20_000
"""Compiling the likelihood for one more length takes about as long as a fit spends on this many rows."""
TRIAL_BUCKET_ROWS = 5_000_000
"""The same, for what is evaluated only once."""

OneSeries = Callable[[Params, Data, Array], Any]


class Pooled(BaseModel):
    """The series are independent, and share the model's parameters. Its data are ``Packed``."""

    model: BaseModel

    def __check_init__(self) -> None:
        require_model(self.model)

    @property
    def model_name(self) -> str:
        return self.model.model_name

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        return self.model.walk_prior(choose, self._longest(data))

    def log_prior(self, p: Params, data: Data) -> Array:
        return self.model.log_prior(p, self._longest(data))

    def start(self, data: Data) -> Params:
        return self.model.start_despite_gaps(self._longest(data))

    def default_engine(self) -> Any:
        """The model's own, if that is an optimiser or a sampler: any other needs more of it than its likelihood."""
        engine = self.model.default_engine()
        return engine if engine is not None and (engine.optimizes or isinstance(engine, Sampler)) else None

    def parameter_axes(self, data: Any) -> dict[str, dict[str, Any]]:
        return self.model.parameter_axes(
            max(data.values(), key=len) if isinstance(data, Panel) else self._longest(data)
        )

    def check(self, data: Data) -> None:
        require_observations(data)
        self.check_design(data)

    def check_design(self, design: Data) -> None:
        if reason := self.model.why_no_likelihood():
            raise ModelError(f"{self.model.model_name} {reason}, so series cannot share it: use ss.fit_each.")
        sizes = {len(x): x for x in (self._packed(design).one(group[0]) for group, _ in self._buckets(design))}
        if not self.model.sequential and len({str(layout(self.model, x)) for x in sizes.values()}) > 1:
            raise ModelError(
                f"The parameters of {self.model.model_name} change shape with the series, so none can be shared."
            )

    def check_parameters(self, names: Collection[str], free: Collection[str]) -> None:
        self.model.check_parameters(names, free)

    def choose_integrator(self, data: Data, named: Any) -> Integrator | None:
        return self.model.choose_integrator(self._longest(data), named)

    def shortcut(self, data: Data, integrator: Integrator | None) -> Integrator | None:
        return compiled.inspect(Pooled._shortcut, self, data, integrator) if type(self) is Pooled else None

    def _shortcut(self, data: Data, integrator: Integrator | None) -> Integrator | None:
        """This is traced, so that nothing is taken from one series' times."""
        return self.model.shortcut(self._longest(data), integrator)

    def unbiased_integrators(self, data: Data, integrator: Integrator | None, particles: int) -> list[Integrator]:
        return self.model.unbiased_integrators(self._longest(data), integrator, particles)

    def differ_by_labels(self, data: Data, integrator: Integrator | None, chains: Params) -> bool:
        return type(self) is Pooled and self.model.differ_by_labels(self._longest(data), integrator, chains)

    def diffuse_states(self, data: Data, integrator: Integrator | None) -> int:
        return len(self._packed(data).lengths) * self.model.diffuse_states(self._longest(data), integrator)

    def integrated_log_likelihood(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        def one(p: Params, series: Data, number: Array) -> Array:
            return self._log_likelihood(p, series, integrator, jax.random.fold_in(key, number))

        return self._by_series(one, p, data).sum()

    def pointwise_terms(self, p: Params, data: Data, integrator: Integrator | None, key: Array) -> Array:
        def one(p: Params, series: Data, number: Array) -> Array:
            terms = self.model.pointwise_terms(p, series, integrator, jax.random.fold_in(key, number))
            return terms if len(terms) == len(series) else jnp.full(len(series), jnp.nan)

        return self._by_row(one, p, data)

    def counting_losses(self, p: Params, data: Data, integrator: Any, key: Array) -> tuple[Array, Any]:
        def one(p: Params, series: Data, number: Array) -> Any:
            value, lost = self.model.counting_losses(p, series, integrator, jax.random.fold_in(key, number))
            return jnp.where(jnp.isnan(series.y).all(), 0.0, value), jnp.asarray(lost)

        if type(self).integrated_log_likelihood is not Pooled.integrated_log_likelihood:
            return super().counting_losses(p, data, integrator, key)
        values, lost = self._by_series(one, p, data)
        return values.sum(), lost.sum()

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Any]:
        def one(p: Params, series: Data, number: Array) -> Any:
            y, latent = self.model.draw_data(p, series, jax.random.fold_in(key, number))
            if np.shape(y)[:1] != (len(series),):
                raise ModelError(f"{self.model.model_name} must draw a row of y for each row of a series.")
            return y, latent if np.shape(latent)[:1] == (len(series),) else None

        y, latent = self._by_row(one, p, design)
        return y, {"rows": latent, "series": {}}

    def counted_y(self, p: Params, data: Data) -> Array:
        longest = self._longest(data)
        if self.model.counted_y(self._of_series(p, longest, 0), longest) is longest.y:
            return data.y
        return self._by_row(lambda p, series, _: self.model.counted_y(p, series), p, data)

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        return self._by_bucket(
            lambda p, series, _: self.model.trial_values(p, series, None), p, data, TRIAL_BUCKET_ROWS
        )

    def for_series(self, params: Any, panel: Panel, name: Any) -> Any:
        """What a verb is given for one series, from the dict or the fit that it was given for the panel."""
        return params

    def _of_series(self, p: Params, series: Data, number: Any) -> Params:
        return p

    def _log_likelihood(self, p: Params, series: Data, integrator: Integrator | None, key: Array) -> Array:
        """A series with no observation adds nothing, whatever the model makes of it."""
        value = self.model.integrated_log_likelihood(p, series, integrator, key)
        return jnp.where(jnp.isnan(series.y).all(), 0.0, value)

    def _packed(self, data: Any) -> Packed:
        if not isinstance(data, Packed):
            raise InputError(f"{self.model_name} is a model of many series, so it needs an ss.Panel.")
        return data

    def _longest(self, data: Data) -> Data:
        """The series that stands for all, where a prior or a start depends on the data."""
        return self._packed(data).one(int(np.argmax(self._packed(data).lengths)))

    def _buckets(self, data: Data, cost: int = BUCKET_ROWS) -> list[tuple[np.ndarray, int]]:
        return buckets(self._packed(data).lengths, cost * self.model.sequential)

    def _by_bucket(self, function: OneSeries, p: Params, data: Data, cost: int = BUCKET_ROWS) -> list[Any]:
        packed = self._packed(data)
        places = np.c_[np.arange(len(packed.lengths)), packed.starts, packed.lengths]

        def mapped(group: np.ndarray, size: int) -> Any:
            def one(place: Array) -> Any:
                series = packed.padded(place[0], place[1], place[2], size)
                return function(completed(self.model, series, self._of_series(p, series, place[0])), series, place[0])

            return jax.vmap(one)(places[group])

        return [mapped(*bucket) for bucket in self._buckets(data, cost)]

    def _by_series(self, function: OneSeries, p: Params, data: Data) -> Any:
        """The results, stacked in the panel's order."""
        order = np.argsort(np.concatenate([group for group, _ in self._buckets(data)]))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *self._by_bucket(function, p, data))

    def _by_row(self, function: OneSeries, p: Params, data: Data) -> Any:
        """Results that have a row for each of a series', end to end as the data are."""
        packed, firsts, done = self._packed(data), np.zeros(len(self._packed(data).lengths), int), 0
        for group, size in self._buckets(data):
            firsts[group], done = done + size * np.arange(len(group)), done + size * len(group)
        rows = np.repeat(firsts - packed.starts, packed.lengths) + np.arange(len(packed))
        return jax.tree.map(
            lambda *parts: jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in parts])[rows],
            *self._by_bucket(function, p, data),
        )


def pooled(model: BaseModel) -> Pooled:
    """The model, as one of many series."""
    return model if isinstance(model, Pooled) else Pooled(model)


def as_one(model: BaseModel, data: Any) -> tuple[BaseModel, Any]:
    """A model and its data as engines take them: without dates and names, and a panel as one data set."""
    require_model(model)
    if isinstance(data, Panel):
        return pooled(model), data.packed
    if isinstance(data, Packed):
        return pooled(model), data
    return model, data.bare() if isinstance(data, Data) else data


def refusals(model: BaseModel, series: Mapping[Any, Data]) -> Iterator[tuple[int, str]]:
    """The place of each series that the model would refuse alone, and why. One with no observation is allowed."""
    check, check_design = model.check, model.check_design
    for place, (name, data) in enumerate(series.items()):
        try:
            (check_design if data.y is None or np.isnan(np.asarray(data.y)).all() else check)(data)
        except InputError as error:
            yield place, f"In the series {name!r}: {error}"


def check_series(model: BaseModel, series: Mapping[Any, Data]) -> None:
    for _, reason in refusals(model, series):
        raise InputError(reason)
