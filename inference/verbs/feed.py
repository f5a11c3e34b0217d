"""What all streams share: checking a row against the first, and saving."""

from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.arrays import as_array, next_time
from statespace.core.data.series import Data, Step
from statespace.core.errors import InputError
from statespace.core.model.structure import require_start_before_data, require_whole_rows, structure
from statespace.core.runtime.seeds import Seed, as_key
from statespace.core.storage.files import DEFAULTS, PathLike
from statespace.inference.choose import require_state_space
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.verbs.screening import looks_up, screen

CLOCK = 4
"""A row is sent as one vector: t, dt, its number and the log likelihood so far, then ``y`` and the real inputs."""


class Feed(ABC):
    """Something that is fed a row at a time.

    Attributes:
        count: the rows taken in so far.
        t: the time of the last row.
        log_likelihood: of all the rows so far.
    """

    def __init__(self, model: StateSpaceModel, params: Any, engine: Any, seed: Seed) -> None:
        require_state_space(model, "ss.online")
        self.model, self.engine = model, engine
        self.count, self.t, self.log_likelihood = 0, -1.0, 0.0
        self._source: Any = params
        self._given: Any = getattr(params, "params", params)
        self._key = as_key(seed)
        self._belief: Any = None
        self._defaults = DEFAULTS

    def save(self, path: PathLike) -> None:
        """Write the stream to a netCDF file, from which ``ss.resume`` carries on.

        Args:
            path: the file to write.
        """
        from statespace.core.storage import netcdf

        netcdf.write(path, "stream", *self.snapshot())

    def snapshot(self) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
        """What ``save`` writes and ``restore`` takes: plain values, and arrays in groups."""
        from statespace.core.storage import netcdf

        self._require_started()
        record = {"model": self.model.model_name, "engine": self.engine.describe(), "defaults": self._defaults}
        record |= {name: getattr(self, name) for name in ("count", "t", "log_likelihood")}
        groups = {
            "params": self._given,
            "belief": netcdf.named_leaves(self._belief),
            "random": netcdf.named_leaves(self._key),
            "first_row": {"y": self._first.y[0], "t": self._first.t[0]},
            "first_inputs": {name: value[0] for name, value in self._first.inputs.items()},
        }
        return record, groups

    def restore(self, record: dict[str, Any], groups: dict[str, dict[str, Any]], path: PathLike) -> None:
        from statespace.core.storage import netcdf

        self._key = netcdf.fill_leaves(self._key, groups["random"], path)
        self._defaults = record.get("defaults", 1)
        self._meet(groups["first_row"]["y"], float(groups["first_row"].get("t", 0.0)), groups.get("first_inputs", {}))
        # A particle filter's file may be from before lost particles were counted.
        uncounted = {name: np.zeros((), int) for name in netcdf.named_leaves(self._belief) if name == "lost"}
        self._belief = netcdf.fill_leaves(self._belief, uncounted | groups["belief"], path)
        self.count, self.t, self.log_likelihood = record["count"], record["t"], record["log_likelihood"]

    @abstractmethod
    def _begin(self, first: Data) -> None:
        """Check the engine, and set the first belief."""

    def _row(self, y: Any, t: Any, inputs: dict[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The row's vector, and the inputs that are not in it."""
        y, time = as_array(y, "y", float), next_time(t, self.t, self.count == 0)
        inputs = {name: as_array(value, f"The input {name!r}") for name, value in inputs.items()}
        if self.count == 0:
            self._meet(y, time, inputs)
        if y.size != self._size:
            raise InputError(f"y has shape {y.shape}, but the first row's had {self._first.y.shape[1:]}.")
        if np.count_nonzero(np.isinf(y)):
            raise InputError("y is infinite: write a missing value as NaN.")
        if (given := {name: value.shape for name, value in inputs.items()}) != (wanted := self._input_shapes):
            raise InputError(f"The inputs have the names and shapes {given}, but the first row's had {wanted}.")
        if self._whole_rows:
            require_whole_rows(self.model, self._first.replace(y=y.reshape(self._first.y.shape)))
        clock = [time, time - self.t if self.count else 0.0, self.count, self.log_likelihood]
        if self._looks_up:
            row = self._first.replace(y=y.reshape(self._first.y.shape), inputs={k: x[None] for k, x in inputs.items()})
            columns: Any = [np.array([x]) for x in clock]
            screen(self.model, row, Step(columns[0], columns[1], columns[2], {}))
        return np.concatenate([clock, y, *map(inputs.pop, self._reals)], axis=None), inputs

    def _meet(self, y: np.ndarray, time: float, inputs: dict[str, np.ndarray]) -> None:
        first = Data(y[None], np.array([time]), **{name: value[None] for name, value in inputs.items()})
        require_start_before_data(self.model, first)
        self._reals = _reals(first)
        self._begin(first)
        self._first, self._whole_rows = first, not structure(self.model, first).observation.has_marginals
        self._looks_up = looks_up(self.model, first)
        self._size, self._input_shapes = y.size, {name: value.shape for name, value in inputs.items()}

    def _require_started(self) -> None:
        if self.count == 0:
            raise InputError("The stream has no state yet: call update first.")


def unpacked(first: Data, row: Array, others: dict[str, Array]) -> tuple[Array, Step]:
    """``y`` and the step, from a row as it is sent."""
    names = _reals(first)
    y, *reals = jnp.split(row[CLOCK:], np.cumsum([first.y.size, *(first.inputs[name].size for name in names)])[:-1])
    inputs = {name: x.reshape(first.inputs[name].shape[1:]) for name, x in zip(names, reals, strict=True)}
    return y, Step(row[0], row[1], row[2].astype(int), inputs | others)


def _reals(first: Data) -> list[str]:
    return sorted(name for name, x in first.inputs.items() if x.dtype.kind == "f")
