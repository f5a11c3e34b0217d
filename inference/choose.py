"""Picking engines, and refusing those that don't fit, before anything is compiled."""

import dataclasses
from contextlib import suppress
from typing import Any

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data, require_data
from statespace.core.engine.base import Engine
from statespace.core.engine.filter import Filter
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError, InputError, InputWarning, warn
from statespace.core.method import rebuilt, refuse, require_kind, with_defaults
from statespace.core.model import params
from statespace.core.model.base import BaseModel, require_model
from statespace.core.model.integrator import Integrator
from statespace.core.results.fit import Fit
from statespace.core.runtime.compiled import is_traced
from statespace.inference.correction.weighted import ImportanceWeighted
from statespace.inference.evidence.power import PowerPosterior
from statespace.inference.evidence.smc import TemperedSMC
from statespace.inference.filters.diffuse import DiffuseKalman
from statespace.inference.filters.fast_laplace import FastLaplaceFilter
from statespace.inference.filters.laplace import LaplaceFilter
from statespace.inference.filters.moment_matching import QuadratureFilter
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.filters.path_laplace import PathLaplace
from statespace.inference.filters.regimes import RegimeFilter
from statespace.inference.filters.sequential_mcmc import MCMCFilter
from statespace.inference.iterated.engine import IteratedFiltering
from statespace.inference.jump.engine import ReversibleJump
from statespace.inference.kinds.pooled import as_one, check_series, pooled
from statespace.inference.kinds.states import StateSpaceModel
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
from statespace.inference.sequential.online_em import OnlineEM
from statespace.inference.sequential.practical import PracticalFilter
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
    "Exchange",
    "FastLaplaceFilter",
    "Gibbs",
    "ImportanceWeighted",
    "IteratedFiltering",
    "Laplace",
    "LiuWest",
    "MCMCFilter",
    "MaximumLikelihood",
    "OnlineEM",
    "ParticleLearning",
    "PathLaplace",
    "PowerPosterior",
    "PracticalFilter",
    "ReversibleJump",
    "SelfTuningMH",
    "SlidingWindow",
    "Storvik",
    "TemperedSMC",
    "Tune",
]


def require_fit_inputs(model: BaseModel, data: Any) -> tuple[BaseModel, Data]:
    """Check a model and its data or panel, and give them as engines take them."""
    whole, rows = as_one(model, data)
    require_data(rows)
    if isinstance(data, Panel) and not is_traced(rows):
        check_series(pooled(model).model, data)
    whole.check(rows)
    screen(whole, rows)
    return whole, rows


def require_state_space(model: BaseModel, verb: str) -> None:
    require_model(model)
    if not isinstance(model, StateSpaceModel):
        raise EngineError(f"{verb} needs a StateSpaceModel, but {model.model_name} has no hidden states.")


def require_level(level: Any) -> float:
    """Check the level of an interval, and raise an ``ss.InputError`` unless it lies strictly between 0 and 1.

    Args:
        level: what the user passed.

    Returns:
        The level, as a float.
    """
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"The level must be a probability such as 0.95, but is {level!r}.")
    return float(level)


def choose_filter(model: BaseModel, data: Data, named: Any, params: Any = None) -> Any:
    """The named filter if it fits; ``None`` without states.

    With none named: that of ``params``, if they are this model's fit; else its own; else the best that applies.
    """
    if named is None and (remembered := filter_of(params, model, data)) is not None:
        with suppress(EngineError):  # the model's settings may have changed since
            return choose_filter(model, data, remembered)
    return model.choose_integrator(data, named)


def filter_of(fit: Any, model: BaseModel, data: Data) -> Any:
    """The filter or the quadrature through which this model was fitted, if ``fit`` is its fit."""
    if not isinstance(fit, Fit) or fit.model != model.model_name:
        return None
    if fit.filter is not None or not (description := fit.settings.get("filter")):
        return fit.filter
    own = model.choose_integrator(data, None)
    if (found := rebuilt(description, (own, Quadrature(), *with_defaults(Filter)))) is None:
        message = f"The fit was made through your own filter {description['name']}, which its file does not hold"
        warn(f"{message}: pass it as engine=, or the default filter is used.", InputWarning)
    return found


def as_begun(engine: Engine, target: Target, defaults: int) -> Target:
    """For a saved run that goes on: the target through the filter that was the default when the run began."""
    earlier: dict[type, Any] = {QuadratureFilter: LaplaceFilter, RegimeFilter: ParticleFilter}
    if defaults < 2 and engine.filter is None and type(target.filter) in earlier:
        return dataclasses.replace(target, filter=earlier[type(target.filter)]())
    return target


def choose_engine(
    model: BaseModel, data: Data, named: Engine | None, start: Any = None, level: float = 0.95
) -> tuple[Engine, Target]:
    """The engine for a fit, and its target. With none named: the model's own, else the best that applies."""
    model, data = as_one(model, data)
    engine = model.default_engine() if named is None else named
    if isinstance(engine, Integrator):
        raise EngineError(
            f"{engine.name} is a filter, which needs the parameters given: to fit them, pass it to an engine, "
            f"as in ss.AdaptiveMH(filter=ss.{engine.name}())."
        )
    if engine is not None:
        require_kind(engine, Engine, "a fitting engine")
    if engine is not None and engine.optimizes and (marginal := model.for_optimizers()) is not model:
        given = getattr(start, "params", start) or {}
        left_out = params.layout(model, data).shapes.keys() - params.layout(marginal, data).shapes.keys()
        model, start = marginal, {name: x for name, x in given.items() if name not in left_out}
    model.check_parameters(*params.layout(model, data))
    given = params.checked(model, data, {} if start is None else start, start=True)
    target = Target(
        model, data, choose_filter(model, data, engine.filter if engine else None), given, require_level(level)
    )
    engine = engine or (AdaptiveMH() if target.random else NUTS())
    if problem := engine.unmet(target):
        raise refuse(problem, Engine, target, model.default_engine())
    return engine, target if engine.filter else dataclasses.replace(target, filter=engine.own_filter(target))
