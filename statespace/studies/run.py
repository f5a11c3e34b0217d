"""``ss.study``: simulating and fitting replicates as compiled batches."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core import compiled
from statespace.core.conclude import conclude
from statespace.core.data import Data
from statespace.core.engine import Engine, Estimate
from statespace.core.errors import ConvergenceWarning
from statespace.core.fit import Fit
from statespace.core.method import require_count
from statespace.core.model import BaseModel, Params
from statespace.core.params import checked, completed
from statespace.core.seeds import Seed, as_key
from statespace.core.target import Target
from statespace.inference.choose import choose_engine
from statespace.inference.simulation import draw_data, require_design
from statespace.studies.result import Study

BATCH_VALUES = 2_000_000
"""A batch holds at most this many observed values, which keeps its working memory to some hundreds of MB."""

ACCELERATOR_LANES = 256
"""How much wider than a core's an accelerator's batch is."""


def study(
    model: BaseModel,
    engine: Engine | None = None,
    *,
    truth: Params | Fit,
    design: Data,
    replicates: int = 1000,
    seed: Seed = 0,
    level: float = 0.95,
    batch_size: int | None = None,
) -> Study:
    """Simulate data sets from ``truth``, fit each, and see how well the engine recovers it.

    No fit is told the truth. A replicate's random numbers depend on the seed and its index alone.

    Args:
        design: the times and inputs. If it has a ``y``, its missing values are missing in every replicate.
        level: the probability that each interval is to hold.
        batch_size: how many replicates run in lockstep; by default, what suits the engine and the device.
    """
    require_design(model, design)
    require_count(replicates, "The number of replicates")
    truth, key = checked(model, design, truth), as_key(seed)
    shape = compiled.inspect(_shape_of_y, model, truth, design, key)
    template = Data(np.zeros(shape)).replace(
        inputs=design.inputs, **({"t": design.t} if len(design) == shape[0] else {})
    )
    engine, target = choose_engine(model, template, engine, level=level)
    stopwatch = compiled.Stopwatch()
    estimates = run_replicates(engine, target, Simulated(truth, design), replicates, key, batch_size)
    whole = jax.device_get(compiled.run(completed, model, design, truth))
    result = Study.collect(estimates, {name: whole[name] for name in target.layout.shapes}, target, engine, stopwatch)
    if troubles := result.troubles():
        warnings.warn(f"Of {replicates} replicates, {troubles}.", ConvergenceWarning, stacklevel=2)
    return result


class Simulated(eqx.Module):
    """Makes a replicate's data."""

    truth: Params
    design: Data

    def __call__(self, model: BaseModel, key: Array) -> Data:
        return draw_data(model, self.truth, self.design, key)


def run_replicates(
    engine: Engine, target: Target, make: Any, replicates: int, key: Array, batch_size: int | None
) -> Estimate:
    """Fit the data that ``make(model, key)`` gives for each replicate. The estimates are stacked."""
    size = _batch_size(engine, target.data, replicates) if batch_size is None else batch_size
    require_count(size, "The batch size")

    def run_batch(first: np.integer) -> Estimate:
        batch = jax.device_get(compiled.run(_batch, engine, target, make, key, first, int(size)))
        return dataclasses.replace(conclude(batch, target), draws={}, diagnostics={}, components={})

    batches = compiled.on_all_cores(run_batch, np.arange(0, replicates, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *batches)


def replicate_keys(key: Array, index: Array) -> Array:
    """The keys with which a replicate is simulated, and fitted."""
    return jax.random.split(jax.random.fold_in(key, index))


def _shape_of_y(model: BaseModel, truth: Params, design: Data, key: Array) -> tuple[int, ...]:
    return draw_data(model, truth, design, key).y.shape


def _batch_size(engine: Engine, data: Data, replicates: int) -> int:
    if jax.default_backend() == "cpu":
        lanes = min(engine.lanes, -(-replicates // compiled.core_count()))
    else:
        lanes = min(engine.lanes * ACCELERATOR_LANES, replicates)
    return max(1, min(lanes, BATCH_VALUES // data.y.size))


def _batch(engine: Engine, target: Target, make: Any, key: Array, first: Array, size: int) -> Any:
    def replicate(index: Array) -> Estimate:
        data_key, fit_key = replicate_keys(key, index)
        data = make(target.model, data_key).replace(latent=None)
        return engine.run(dataclasses.replace(target, data=data), fit_key)

    if size == 1:  # under vmap a branch would take both ways
        return jax.tree.map(lambda x: jnp.asarray(x)[None], replicate(first))
    return jax.vmap(replicate)(first + jnp.arange(size))
