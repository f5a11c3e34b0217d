"""Picking engines, and refusing those that don't fit, before anything is compiled."""

from contextlib import suppress
from typing import Any

from statespace.core.data.series import Data, require_data
from statespace.core.engine.base import Engine
from statespace.core.engine.filter import Filter
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError, InputError, InputWarning, ModelError, listing, warn
from statespace.core.method import Method, rebuilt, refuse, with_defaults
from statespace.core.model import params
from statespace.core.model.base import BaseModel, StateSpaceModel, UnnormalizedModel, require_model
from statespace.core.model.components import ComponentModel
from statespace.core.model.latent import LatentModel
from statespace.core.model.spelling import check_spelling
from statespace.core.model.system import Structure, require_whole_rows, structure
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.inference.evidence.power import PowerPosterior
from statespace.inference.evidence.smc import TemperedSMC
from statespace.inference.filters.diffuse import DiffuseKalman
from statespace.inference.filters.fast_laplace import FastLaplaceFilter
from statespace.inference.filters.kalman import Kalman
from statespace.inference.filters.laplace import LaplaceFilter
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.filters.unscented import UKF
from statespace.inference.jump.engine import ReversibleJump
from statespace.inference.latent.em import EM
from statespace.inference.latent.quadrature import Quadrature
from statespace.inference.mcmc.adaptive import AdaptiveMH
from statespace.inference.mcmc.delayed import DelayedAcceptance
from statespace.inference.mcmc.exchange import Exchange
from statespace.inference.mcmc.gibbs import Gibbs
from statespace.inference.mcmc.nuts import NUTS
from statespace.inference.mcmc.self_tuning import SelfTuningMH
from statespace.inference.optimize.engines import MAP, Laplace, MaximumLikelihood
from statespace.inference.optimize.tune import Tune
from statespace.inference.sequential.ensemble import EnsembleKalman
from statespace.inference.sequential.ibis import IBIS
from statespace.inference.sequential.liu_west import LiuWest
from statespace.inference.sequential.sliding import SlidingWindow
from statespace.inference.sequential.sufficient import ParticleLearning, Storvik
from statespace.inference.verbs.screening import screen

# Every engine is loaded here, so that a refusal can name all those that would work.
__all__ = [
    "EM",
    "IBIS",
    "MAP",
    "DelayedAcceptance",
    "DiffuseKalman",
    "EnsembleKalman",
    "FastLaplaceFilter",
    "Gibbs",
    "Laplace",
    "LiuWest",
    "MaximumLikelihood",
    "ParticleLearning",
    "PowerPosterior",
    "SelfTuningMH",
    "SlidingWindow",
    "Storvik",
    "TemperedSMC",
    "Tune",
]


def require_fit_inputs(model: BaseModel, data: Data) -> None:
    require_model(model)
    require_data(data)
    model.check(data)
    if isinstance(model, StateSpaceModel):
        require_whole_rows(model, data)
    screen(model, data)


def require_state_space(model: BaseModel, verb: str) -> None:
    require_model(model)
    if not isinstance(model, StateSpaceModel):
        raise EngineError(f"{verb} needs a StateSpaceModel, but {model.model_name} has no hidden states.")


def require_level(level: Any) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"The level must be a probability such as 0.95, but is {level!r}.")
    return float(level)


def choose_filter(model: BaseModel, data: Data, named: Any, params: Any = None) -> Any:
    """The named filter if it fits; ``None`` without states.

    With none named: that of ``params``, if they are this model's fit; else its own; else the best that applies.
    """
    if named is None and (remembered := filter_of(params, model)) is not None:
        with suppress(EngineError):  # the model's settings may have changed since
            return choose_filter(model, data, remembered)
    if isinstance(model, LatentModel):
        if named is not None and not isinstance(named, Quadrature):
            raise EngineError(
                f"{model.model_name} has latent values and no states: integrate them with ss.Quadrature()."
            )
        return named or (None if hasattr(model, "log_likelihood") else Quadrature())
    if named is not None:
        _require_kind(named, Filter, "a filter")
    chosen = compiled.inspect(_choose_filter, model, data, named)
    return chosen if named is None else named


def filter_of(fit: Any, model: BaseModel) -> Any:
    """The filter or the quadrature through which this model was fitted, if ``fit`` is its fit."""
    if not isinstance(fit, Fit) or fit.model != model.model_name:
        return None
    if fit.filter is not None or not (description := fit.settings.get("filter")):
        return fit.filter
    own = model.default_filter() if isinstance(model, StateSpaceModel) else None
    if (found := rebuilt(description, (own, Quadrature(), *with_defaults(Filter)))) is None:
        message = f"The fit was made through your own filter {description['name']}, which its file does not hold"
        warn(f"{message}: pass it as engine=, or the default filter is used.", InputWarning)
    return found


def _choose_filter(model: BaseModel, data: Data, named: Filter | None) -> Filter | None:
    if named is not None:
        require_state_space(model, named.name)
    if not isinstance(model, StateSpaceModel):
        return None
    parts = structure(model, data)
    chosen = named or model.default_filter() or _best_filter(parts)
    if problem := chosen.unmet(parts):
        raise refuse(problem, Filter, parts)
    return chosen


def choose_engine(
    model: BaseModel, data: Data, named: Engine | None, start: Any = None, level: float = 0.95
) -> tuple[Engine, Target]:
    """The engine for a fit, and its target. With none named: the model's own, else the best that applies."""
    engine = model.default_engine() if named is None else named
    if isinstance(engine, Quadrature):
        raise EngineError(
            "Quadrature needs the parameters given: to fit them, pass it on, as in ss.MAP(filter=ss.Quadrature())."
        )
    if isinstance(engine, Filter):
        raise EngineError(
            f"{engine.name} is a filter, which needs the parameters given: to fit them, pass it to an engine, "
            f"as in ss.AdaptiveMH(filter=ss.{engine.name}())."
        )
    if engine is not None:
        _require_kind(engine, Engine, "a fitting engine")
    if not params.layout(model, data).free and not isinstance(model, ComponentModel):
        raise ModelError(f"{model.model_name} has no parameters to fit: its prior holds no distribution.")
    if isinstance(model, ComponentModel) and "count" in params.layout(model, data).shapes:
        raise ModelError(
            f"{model.model_name} has a parameter 'count', a fit's name for the number of components: rename it."
        )
    given = params.checked(model, data, {} if start is None else start, start=True)
    target = Target(
        model, data, choose_filter(model, data, engine.filter if engine else None), given, require_level(level)
    )
    engine = engine or _best_engine(target)
    if problem := engine.unmet(target):
        raise refuse(problem, Engine, target, model.default_engine())
    return engine, target


def _best_engine(target: Target) -> Engine:
    if isinstance(target.model, ComponentModel):
        return ReversibleJump()
    if isinstance(target.model, UnnormalizedModel):
        return Exchange()
    return AdaptiveMH() if target.random else NUTS()


def _best_filter(parts: Structure) -> Filter:
    if all(part.linear_gaussian for part in parts):
        return Kalman()
    if parts.initial.gaussian and parts.transition.gaussian:
        if parts.observation.gaussian and parts.observation.constant_noise:
            return UKF()
        if parts.observation.smooth:
            return LaplaceFilter()
    return ParticleFilter()


def _require_kind(engine: Any, kind: type[Method], description: str) -> None:
    if isinstance(engine, type) and issubclass(engine, kind):
        raise EngineError(f"Pass an instance of the engine, {engine.__name__}(), not the class.")
    if not isinstance(engine, kind):
        known = listing(sorted(method.name for method in with_defaults(kind)), "or")
        given = engine.name if isinstance(engine, Method) else repr(engine)
        raise EngineError(f"This needs {description}, which {given} is not: use {known}.")
    check_spelling(engine)
