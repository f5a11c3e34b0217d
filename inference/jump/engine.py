"""Reversible-jump MCMC."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.engine.base import Estimate
from statespace.core.engine.sampler import Chain, Info
from statespace.core.engine.start import Start, find_start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError, ModelError
from statespace.core.method import Need, count
from statespace.core.model.base import Params
from statespace.core.model.calls import explained
from statespace.core.model.components import Components
from statespace.core.model.dependence import dependence
from statespace.core.runtime import compiled
from statespace.inference.jump import prior
from statespace.inference.jump.kernel import sweep
from statespace.inference.jump.moves import BirthDeath, Move, Update
from statespace.inference.jump.scene import Scene
from statespace.inference.mcmc.adaptive import AdaptiveMH, WalkState
from statespace.inference.mcmc.exchange import Exchange
from statespace.inference.mcmc.metropolis import Metropolis, accepts
from statespace.numerics.trees import choose

CANDIDATES = 16
ACCEPTANCE = 0.35


class JumpState(NamedTuple):
    """``walk`` is the parameters' own state, ``size`` the count, and ``inputs`` the tables that the model prepared."""

    walk: WalkState
    components: Params
    footprints: Params
    size: Array
    log_likelihood: Array
    step_sizes: Array
    power: Array
    inputs: dict[str, Any]

    @property
    def position(self) -> Array:
        return self.walk.position


def _lacks_components(target: Target) -> str | None:
    return None if isinstance(target.model, Components) else f"{target.model.model_name} is not one"


class ReversibleJump(Metropolis):
    """Reversible-jump MCMC, over the components of an ``ss.ComponentModel`` and their number (Green, 1995).

    It is the default for such a model. A step is a sweep of moves that are picked at random, and then one adaptive
    Metropolis step in the parameters. The fit has the number of components in ``draws["count"]``, the components
    themselves in ``components``, and ``acceptance_by_move`` in its diagnostics.

    Attributes:
        draws: how many draws are kept from each chain; 2000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 1000 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        moves: the moves to pick from; by default the model's, or else ``(ss.BirthDeath(), ss.Update())``.
        sweep: how many moves are tried in each step; 30 by default. Make it a few times the number of components.
        power: the power to which the likelihood is raised; 1 by default. At zero the chain should return the prior,
            which tests a new move.
        anneal: the likelihood's power starts at this share of ``power``, and rises over the first half of warm-up. The
            default of 1 is no annealing.
        exchange: an ``ss.Exchange``, which says how the parameters' update cancels the normalising constant of a prior
            with an interaction.
        filter: a setting of every engine. This one integrates nothing out, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.bumps()
        >>> fit = ss.fit(model, data, ss.ReversibleJump(draws=500, warmup=500, chains=2))
        >>> round(fit.params["count"])
        2
    """

    first_need = Need("a ComponentModel", _lacks_components)
    needs = ()

    draws: int = count(2000)
    warmup: int = count(1000)
    moves: tuple[Move, ...] | None = eqx.field(default=None, converter=lambda x: x and tuple(x))
    sweep: int = count(30)
    power: float = 1.0
    anneal: float = 1.0
    exchange: Exchange = eqx.field(default_factory=Exchange)

    def __check_init__(self) -> None:
        self.require_count("sweep")
        self.require_between("power", 0, 1e6)
        self.require_between("anneal", 1e-9, 1)

    def check(self, target: Target, key: Array) -> None:
        for move in self._moves(target):
            if type(move).consistent is not Move.consistent and not compiled.run(_consistent, move, target, key):
                raise ModelError(f"{move.name} is no bijection: its way back does not return the values that it took.")

    def begin(self, target: Target, key: Array) -> tuple[JumpState, Array]:
        start_key, key = jax.random.split(key)
        start = find_start(target, start_key, judged=False)
        state = self._first_state(target, start, key)
        log_density = start.log_density + self._scene(target, state).log_weight()
        return state, jnp.isfinite(log_density + jnp.where(self.power > 0, state.log_likelihood, 0.0))

    def init(self, target: Target, start: Start) -> JumpState:
        return self._first_state(target, start, jax.random.key(0))

    def step(self, target: Target, state: JumpState, key: Array) -> tuple[JumpState, Info]:
        sweep_key, walk_key = jax.random.split(key)
        scene, moves = self._scene(target, state), self._moves(target)
        scene, log_likelihood, tally = sweep(
            scene, state.log_likelihood, moves, state.step_sizes, state.power, self.sweep, sweep_key
        )
        state = state._replace(
            components=scene.components, footprints=scene.footprints, size=scene.count, log_likelihood=log_likelihood
        )
        info = {"tried": tally.tried, "accepted": tally.accepted, "nan_rate": tally.nans / self.sweep}
        names = np.array([name for move in moves for name in move.variants(scene)])
        for name in dict.fromkeys(names):
            info |= {f"{part} {name}": info[part] @ (names == name) for part in ("tried", "accepted")}
        full = (scene.count == scene.model.capacity()) & (scene.log_count(scene.count + 1) > -jnp.inf)
        if target.size:
            state, log_ratio, accepted = self._walk(target, state, scene, walk_key)
            info |= {"tried parameters": jnp.ones(()), "accepted parameters": accepted}
            info["nan_rate"] += jnp.isnan(log_ratio)
        return state, info | {"capacity_reached": full}

    def adapt(self, target: Target, state: JumpState, info: Info, iteration: Array, key: Array) -> JumpState:
        excess = (info["accepted"] - ACCEPTANCE * info["tried"]) / jnp.maximum(info["tried"], 1)
        step_sizes = jnp.clip(state.step_sizes * jnp.exp(2 * excess / (iteration + 1) ** 0.5), 1e-12, 1e12)
        cooled = jnp.minimum(2 * (iteration + 1) / max(self.warmup, 1), 1)
        state = state._replace(step_sizes=step_sizes, power=self.power * self.anneal ** (1 - cooled))
        if not target.size:
            return state
        rate = {"acceptance_rate": info["accepted parameters"]}
        return state._replace(walk=self._walker.adapt(target, state.walk, rate, iteration, key))

    def keep(self, target: Target, state: JumpState) -> Any:
        return state.size, state.log_likelihood, self._scene(target, state).recorded()

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        names = [key.removeprefix("tried ") for key in mean_info if key.startswith("tried ")]
        rates: Any = {name: mean_info[f"accepted {name}"] / (mean_info[f"tried {name}"] + 1e-300) for name in names}
        found = {"acceptance_by_move": rates} | {key: mean_info[key] for key in ("nan_rate", "capacity_reached")}
        return found, {Status.MET_NAN: found["nan_rate"] > 0, Status.FULL: found["capacity_reached"] > 0}

    def estimate(self, chains: Chain) -> Estimate:
        counts, log_likelihoods, components = chains.kept
        found = super().estimate(chains._replace(draws=chains.draws | {"count": counts}))
        diagnostics = found.diagnostics | {"log_likelihoods": log_likelihoods}
        return dataclasses.replace(found, components=components, diagnostics=diagnostics)

    def further_estimates(self, batch: Estimate) -> Params:
        return {"count_mode": [np.bincount(counts.ravel().astype(int)).argmax() for counts in batch.draws["count"]]}

    @property
    def _walker(self) -> AdaptiveMH:
        return AdaptiveMH(warmup=self.warmup)

    def _moves(self, target: Any) -> tuple[Move, ...]:
        moves = tuple(self.moves or target.model.moves() or (BirthDeath(), Update()))
        if strange := [move for move in moves if not isinstance(move, Move)]:
            raise EngineError(f"A move must be an instance such as ss.BirthDeath(), not {strange[0]!r}.")
        return moves

    def _scene(self, target: Any, state: JumpState) -> Scene:
        data = target.data.replace(inputs=target.data.inputs | state.inputs)
        return Scene(
            target.model, data, target.constrain(state.position), state.components, state.footprints, state.size
        )

    def _first_state(self, target: Any, start: Start, key: Array) -> JumpState:
        data = target.model.prepare(target.data)
        scene = _first_scene(target.model, data, target.constrain(start.position), key)
        walk = self._walker.init(target, start) if target.size else WalkState(start.position, start.log_density, None)  # type: ignore[arg-type]
        sizes = jnp.ones(sum(len(move.variants(scene)) for move in self._moves(target)))
        power = jnp.asarray(self.power * self.anneal ** bool(self.warmup), float)
        tables = {name: x for name, x in data.inputs.items() if x is not target.data.inputs.get(name)}
        return JumpState(
            walk, scene.components, scene.footprints, scene.count, scene.log_likelihood(), sizes, power, tables
        )

    def _walk(self, target: Target, state: JumpState, scene: Scene, key: Array) -> tuple[JumpState, Array, Array]:
        """One step in the parameters. Returns the state, the log ratio and whether it was accepted."""
        jump_key, draw_key, accept_key = jax.random.split(key, 3)
        position = state.position + state.walk.proposal.jump(jump_key)
        both = jnp.stack([state.position, position])

        def at(scene: Scene, position: Array) -> Scene:
            return scene.replace(p=target.constrain(position))

        def rise(scene: Scene) -> Array:
            return jnp.diff(jax.vmap(lambda x: at(scene, x).log_weight())(both))[0]

        log_ratio = jnp.diff(jax.vmap(target.log_prior)(both))[0] + rise(scene)
        log_likelihood = state.log_likelihood
        if dependence(lambda x: at(scene, x).log_likelihood(), position):
            log_likelihood = at(scene, position).log_likelihood()
            log_ratio += jnp.where(state.power > 0, state.power * (log_likelihood - state.log_likelihood), 0.0)
        if scene.interacts:
            length = self.exchange.steps or 4 * self.sweep
            log_ratio += self.exchange.log_normalizers(
                lambda key: -rise(prior.wander(at(scene, position), length, key)), draw_key
            )
        accepted = accepts(log_ratio, accept_key)
        position, log_likelihood = choose(accepted, (position, log_likelihood), (state.position, state.log_likelihood))
        walk = state.walk._replace(position=position)
        return state._replace(walk=walk, log_likelihood=log_likelihood), log_ratio, accepted


def _first_scene(model: Components, data: Data, p: Params, key: Array) -> Scene:
    """The model's own start, with the prior's draws for whatever it leaves out; or the likeliest of some draws."""
    with explained(f"{model.model_name}.start_components"):
        given = model.start_components(data)
    if given is None:
        drawn = jax.vmap(lambda key: prior.independent(model, data, p, key))(jax.random.split(key, CANDIDATES))
        scores = lax.map(lambda one: _score(Scene.of(model, data, p, *one)), drawn)
        best = jnp.argmax(jnp.where(jnp.isnan(scores), -jnp.inf, scores))
        return Scene.of(model, data, p, *jax.tree.map(lambda x: x[best], drawn))
    components, _ = prior.independent(model, data, p, key)
    for name, values in given.components.items():
        slots, x = jnp.arange(len(values)), components[name]
        components[name] = x.at[jnp.where(given.active, slots, len(x))].set(jnp.asarray(values, x.dtype), mode="drop")
    return Scene.of(model, data, p, components, jnp.minimum(jnp.sum(given.active), model.capacity()))


def _score(scene: Scene) -> Array:
    return scene.log_likelihood() + scene.log_interaction()


def _consistent(move: Move, target: Any, key: Array) -> Array:
    """Whether the move passes its own check on most of some scenes: rounding may fail it at an extreme draw."""
    data, p = target.model.prepare(target.data), target.constrain(find_start(target, key, judged=False).position)

    def check(key: Array) -> Array:
        components, count = prior.independent(target.model, data, p, key)
        return move.consistent(Scene(target.model, data, p, components, {}, count), key)

    return lax.map(check, jax.random.split(key, CANDIDATES)).mean() > 0.7
