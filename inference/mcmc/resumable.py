"""Running chains in stretches that are saved as they end."""

from typing import Any

import jax
from jax import Array

from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.sampler import Chain, Run, Sampler
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError
from statespace.core.runtime import progress
from statespace.core.storage import netcdf
from statespace.core.storage.checkpoint import Checkpoint, Piece
from statespace.core.storage.description import describe
from statespace.core.storage.files import PathLike
from statespace.inference.choose import as_begun


def opened(engine: Engine, target: Target, key: Array, path: PathLike) -> tuple[Checkpoint, Target]:
    """The folder for a fit's chains, and the target through the filter that they were begun with."""
    if not isinstance(engine, Sampler):
        raise EngineError(f"Only the chains of an MCMC engine can be checkpointed, and {engine.name} has none.")
    given = {"model": target.model, "data": target.data.replace(latent=None), "start": target.start}
    description = describe(given | {"engine": engine, "seed": key})
    del description["engine.draws"], description["engine.chains"]
    folder = Checkpoint.of(path, "fit", description)
    return folder, as_begun(engine, target, folder.defaults)


def run(engine: Any, target: Target, key: Array, folder: Checkpoint) -> Estimate:
    """What ``engine.run`` gives, to rounding. Asked for more draws or more chains, it goes on from those it has."""
    report = progress.reporter()
    found = engine.run_chains(lambda i: _chain(engine, Run(engine, target, key, i, report, progress.Pace()), i, folder))
    folder.discard_damaged()
    return found


def _chain(engine: Sampler, run: Run, index: Any, folder: Checkpoint) -> Chain:
    for piece in folder.pieces(int(index)):
        if piece.first == run.done and piece.last <= engine.total_steps:
            saved = dict(zip(piece.record["state"], piece.arrays, strict=False))
            state = netcdf.fill_leaves(run.state, saved, "The checkpoint")
            run.reach(piece.last, state, _part(run.form, piece.arrays[len(saved) :]))
    while not run.finished:
        first = run.done
        run.advance()
        saved = netcdf.named_leaves(run.state)
        arrays = [*saved.values(), *jax.tree.leaves(run.parts[-1])]
        folder.write(Piece(int(index), first, run.done, {"state": list(saved)}, arrays))
    return run.chain()


def _part(form: Chain, arrays: list[Any]) -> Chain:
    """The first release saved no statistics of the draws."""
    has_stats = len(arrays) == len(jax.tree.leaves(form))
    return jax.tree.unflatten(jax.tree.structure(form if has_stats else form._replace(stats=None)), arrays)
