"""Running chains in stretches that are saved as they end."""

import operator
import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.sampler import Chain, Sampler
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError
from statespace.core.runtime import compiled
from statespace.core.storage import netcdf
from statespace.core.storage.checkpoint import Checkpoint, Pace, Piece
from statespace.core.storage.description import describe
from statespace.core.storage.files import PathLike


def run_resumable(engine: Engine, target: Target, key: Array, path: PathLike) -> Estimate:
    """What ``engine.run`` gives, to rounding. Asked for more draws or more chains, it goes on from those it has."""
    if not isinstance(engine, Sampler):
        raise EngineError(f"Only the chains of an MCMC engine can be checkpointed, and {engine.name} has none.")
    given = {"model": target.model, "data": target.data.replace(latent=None), "start": target.start}
    description = describe(given | {"engine": engine, "seed": key})
    del description["engine.draws"], description["engine.chains"]
    folder, stopped = Checkpoint.of(path, "fit", description), threading.Event()
    try:
        found = engine.run_chains(lambda index: _chain(engine, target, key, index, folder, stopped))
    finally:
        stopped.set()
    folder.discard_damaged()
    return found


def _chain(
    engine: Sampler, target: Target, key: Array, index: Any, folder: Checkpoint, stopped: threading.Event
) -> Chain | None:
    state, started = compiled.run(type(engine).begin_chain, engine, target, key, index)
    slots, pace, done, parts = min(engine.draws, max(64, engine.draws // 32)), Pace(), 0, []

    def arguments(last: int) -> tuple[Any, ...]:
        return engine, target, key, index, state, started, np.array([done, last]), slots

    form = compiled.inspect(_form, *arguments(0))
    for piece in folder.pieces(int(index)):
        if piece.first == done and piece.last <= engine.total_steps:
            saved = dict(zip(piece.record["state"], piece.arrays, strict=False))
            state, done = netcdf.fill_leaves(state, saved, "The checkpoint"), piece.last
            parts.append(form.unflatten(piece.arrays[len(saved) :]))
    while done < engine.total_steps and not stopped.is_set():
        drawn = engine.draws_by(done)
        last = min(done + pace.size, engine.total_steps, engine.warmup + (drawn + slots) * engine.thin)
        (state, part), seconds = compiled.ready(type(engine).run_stretch, *arguments(last)).timed()
        rows = jax.tree.map(operator.itemgetter(slice(engine.draws_by(last) - drawn)), (part.draws, part.kept))
        parts.append(part._replace(draws=rows[0], kept=rows[1]))
        saved = netcdf.named_leaves(state)
        folder.write(
            Piece(int(index), done, last, {"state": list(saved)}, [*saved.values(), *jax.tree.leaves(parts[-1])])
        )
        pace.took(last - done, seconds)
        done = last
    if stopped.is_set():
        return None
    draws, kept = jax.tree.map(lambda *rows: np.concatenate(rows), *[(part.draws, part.kept) for part in parts])
    return Chain(draws, jax.tree.map(lambda *x: sum(x), *[part.info for part in parts]), started, kept)


def _form(engine: Sampler, *arguments: Any) -> Any:
    return jax.tree.structure(engine.run_stretch(*arguments)[1])
