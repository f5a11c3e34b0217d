"""The exchange algorithm, for parameters under a normaliser that cannot be computed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.engine.sampler import Info
from statespace.core.engine.start import find_start
from statespace.core.engine.target import Target
from statespace.core.errors import InputError
from statespace.core.method import Need, count
from statespace.core.model.base import Params
from statespace.core.model.calls import explained, number_from
from statespace.core.model.unnormalized import Unnormalized
from statespace.inference.mcmc.adaptive import AdaptiveMH, WalkState
from statespace.inference.mcmc.metropolis import accepts
from statespace.numerics.trees import choose

STEPS = 10


def _lacks_form(target: Target) -> str | None:
    model = target.model
    if not isinstance(model, Unnormalized):
        return f"{model.model_name} is not one"
    if not model.defines("simulate") and not model.defines("resample"):
        return f"{model.model_name} has neither simulate(p, design, key) nor resample(p, data, key)"
    return None


class Exchange(AdaptiveMH):
    """The exchange algorithm, for a likelihood whose normalising constant cannot be computed (Murray et al., 2006).

    It is the default for an ``ss.UnnormalizedModel``. It is adaptive Metropolis in which auxiliary data, made at each
    proposal, cancel the constants. It is exact with one auxiliary data set from the model's ``simulate``. With
    ``resample`` it is double Metropolis–Hastings (Liang, 2010), which is as near to exact as the inner chain is to
    forgetting the real data.

    Attributes:
        draws: how many draws are kept from each chain; 5000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 2500 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        target_acceptance: the acceptance rate that the jumps are tuned to; by default 0.44 for one parameter, falling
            to 0.234 for many.
        steps: the length of the inner chain of ``resample``. By default there is none if the model has ``simulate``,
            and otherwise it is 10. Within ``ReversibleJump`` a step is one move, and the default is four sweeps' worth.
        auxiliaries: how many data sets are made for each proposal; 1 by default. More make this the Monte Carlo
            Metropolis–Hastings of Liang and Jin (2013), which accepts more often, but is exact only in the limit.
        filter: a setting of every engine. This one integrates nothing out, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.waiting_times()
        >>> fit = ss.fit(model, data, ss.Exchange(chains=2))
        >>> bool(abs(fit.params["rate"] - truth["rate"]) < 3 * fit.sd["rate"])
        True
    """

    first_need = Need("an UnnormalizedModel that can make data", _lacks_form)
    needs = ()

    steps: int | None = None
    auxiliaries: int = count(1)

    def __check_init__(self) -> None:
        self.require_count("auxiliaries")
        if self.steps is not None:
            self.require_count("steps")

    def begin(self, target: Target, key: Array) -> tuple[WalkState, Array]:
        start = find_start(target, key, judged=False)
        log_density = start.log_density + _log_unnormalized(target, start.position, target.data)
        return self.init(target, start._replace(log_density=log_density)), jnp.isfinite(log_density)

    def step(self, target: Target, state: WalkState, key: Array) -> tuple[WalkState, Info]:
        jump_key, draw_key, accept_key = jax.random.split(key, 3)
        position = state.position + state.proposal.jump(jump_key)
        log_density = target.log_prior(position) + _log_unnormalized(target, position, target.data)

        def fall(key: Array) -> Array:
            made = self._make(target.model, target.constrain(position), target.data, key)
            return _log_unnormalized(target, state.position, made) - _log_unnormalized(target, position, made)

        log_ratio = log_density - state.log_density + self.log_normalizers(fall, draw_key)
        accepted = accepts(log_ratio, accept_key)
        state = choose(accepted, state._replace(position=position, log_density=log_density), state)
        return state, {"acceptance_rate": accepted, "nan_rate": jnp.isnan(log_ratio)}

    def log_normalizers(self, fall: Callable[[Array], Array], key: Array) -> Array:
        """An estimate of log Z(current) − log Z(proposed).

        ``fall(key)`` makes data at the proposal, and gives their log weight at the current value less that there.
        """
        falls = lax.map(fall, jax.random.split(key, self.auxiliaries))
        return jax.nn.logsumexp(falls) - jnp.log(self.auxiliaries)

    def _make(self, model: Any, p: Params, data: Data, key: Array) -> Data:
        if not model.defines("simulate") or (self.steps and model.defines("resample")):
            return draw_by_steps(model, p, data, key, self.steps or STEPS)
        with explained(f"{model.model_name}.simulate"):
            return _with_y(data, model.simulate(p, data, key))


def draw_by_steps(model: Any, p: Params, data: Data, key: Array, steps: int) -> Data:
    """The data after some steps of the model's ``resample``."""
    if data.y is None:
        raise InputError(f"{model.model_name} makes data by MCMC, so the design needs a y to start from.")

    def step(index: Array, data: Data) -> Data:
        with explained(f"{model.model_name}.resample"):
            return _with_y(data, model.resample(p, data, jax.random.fold_in(key, index)))

    return data.replace(y=lax.fori_loop(0, steps, lambda i, y: step(i, data.replace(y=y)).y, data.y))


def _with_y(data: Data, y: Array) -> Data:
    return data.replace(y=jnp.where(jnp.isnan(data.y), jnp.nan, jnp.reshape(y, data.y.shape)))


def _log_unnormalized(target: Target, position: Array, data: Data) -> Array:
    return number_from(target.model, "log_unnormalized", target.constrain(position), data)
