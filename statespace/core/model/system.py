"""A state-space model as a filter sees it: at given parameters, with states as vectors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist
from numpyro.distributions import Distribution

from statespace.core.data.series import Data, Step, moving_rows
from statespace.core.model import compound, distributions, params
from statespace.core.model.base import Params
from statespace.core.model.calls import distribution_from
from statespace.core.model.initial import Before, solved
from statespace.core.model.signal import Signal
from statespace.core.model.states import StateSpace
from statespace.core.model.structure import Structure, as_written, given_initial, signal_of, structure
from statespace.numerics import markov


class System(eqx.Module):
    """A state-space model with its parameters filled in, as a filter sees it.

    You meet one only when you write a filter. ``x`` is a vector in its methods, even where the model's state is a
    scalar.

    Args:
        model: the state-space model.
        data: the data set, from which the shapes and the first step are read.
        p: the parameters' values, by name.
        numbers: for each row, the ``step.index`` that the model is told, if that is not the row's place.

    Attributes:
        first_step: the step over which a stationary start is solved, or an earlier state is carried to the first row.
    """

    model: StateSpace
    params: Params
    structure: Structure = eqx.field(static=True)
    numbers: Array | None
    first_step: Step | None

    def __init__(self, model: StateSpace, data: Data, p: Params, *, numbers: Array | None = None) -> None:
        self.model = model
        self.params = params.completed(model, data, p)
        self.structure = structure(model, data)
        self.numbers = numbers
        declared = self.structure.initial.declared
        self.first_step = None
        if self.structure.initial.earlier or (declared and any(declared.stationary)):
            self.first_step = _first_step(data)

    def initial(self) -> Distribution:
        """The state's distribution at the first row. A part that is declared diffuse has no variance here."""
        given, step = given_initial(self.model, self.params), self.first_step
        if isinstance(given, Before) and step is not None:
            return self._carried(given, step)
        if step is not None and self.structure.initial.discrete:
            return dist.Categorical(markov.stationary(self.log_moves(step)), validate_args=False)
        return solved(given, None if step is None else lambda x: self.transition(x, step))

    def log_initial(self, x: Array, *, on_support: bool = False) -> Array:
        """The log density of a first state, to which a diffuse part adds nothing."""
        declared = self.structure.initial.declared
        x = x if declared is None else jnp.where(np.array(declared.diffuse), jnp.nan, x)
        return distributions.log_vector(self.initial(), x, on_support=on_support)

    def log_masses(self, d: Distribution) -> Array:
        """For a finite state, the log probability of each of its values."""
        values = self.structure.values
        each = compound.log_masses(d, int(values.max()) + 1).reshape(values.shape[1], -1)
        return each[0] if len(each) == 1 else each[np.arange(len(each)), values].sum(1)

    def log_moves(self, step: Step) -> Array:
        """Its transition matrix (from × to), as logarithms."""
        return jax.vmap(lambda x: self.log_masses(self.transition(x, step)))(self.structure.values)

    def transition(self, x: Any, step: Step) -> Distribution:
        if any(self.structure.transition.accumulators):
            x = jnp.where(np.array(self.structure.transition.accumulators) & self._follows_a_row(step), 0, jnp.ravel(x))
        return distribution_from(self.model, "transition", self.params, self._shaped(x), self._numbered(step))

    def observation(self, x: Any, step: Step) -> Distribution:
        return distribution_from(self.model, "observation", self.params, self._shaped(x), self._numbered(step))

    def log_observation(self, x: Array, y: Array, step: Step) -> Array:
        """The log density of the coordinates of ``y`` that are not missing."""
        y, step = self.as_observed(y, step)
        return distributions.log_density(self.observation(x, step), y.reshape(self.structure.observation.shape))

    def signal(self, y: Array, step: Step) -> Signal:
        """The same by its terms, as a function of the linear combinations of the state that they depend on."""
        y, step = self.as_observed(y, step)
        return signal_of(lambda x: self.observation(x, step), y, self.structure)

    def as_observed(self, y: Array, step: Step) -> tuple[Array, Step]:
        """A row as an update takes it: what the observation's ``.mask()`` leaves out is missing.

        If all of it is, the inputs may be missing too. They get a stand-in, since even zero times NaN is NaN.
        """
        initial, _, observation = self.structure
        if observation.masked:
            d = self.observation(jnp.zeros(initial.size, int if initial.discrete else float), step)
            y = jnp.where(jnp.broadcast_to(distributions.mask(d), observation.shape).ravel(), y, jnp.nan)
        reals = {name: x for name, x in step.inputs.items() if x.dtype.kind == "f"}
        filled = {name: jnp.where(jnp.isnan(y).all() & jnp.isnan(x), 1.0, x) for name, x in reals.items()}
        return y, dataclasses.replace(step, inputs=step.inputs | filled) if filled else step

    def log_path(self, path: Array, data: Data) -> tuple[Array, Array]:
        """For each row, the log density of its state given the one before, and of its observation given its state."""
        y, steps = data.rows()
        moved = steps.dt > 0

        def move(before: Array, x: Array, step: Step) -> Array:
            return distributions.log_vector(self.transition(before, step), x)

        def observe(x: Array, y: Array, step: Step) -> Array:
            y, step = self.as_observed(y, step)
            return distributions.log_vector(self.observation(x, step), y)

        rows = moving_rows(moved)
        moves = jax.vmap(move)(*jax.tree.map(lambda x: x[rows], (jnp.roll(path, 1, 0), path, steps)))
        first = self.log_initial(path[0])
        return jnp.where(moved, moves, 0.0).at[0].set(first), jax.vmap(observe)(path, y, steps)

    def draw_initial(self, key: Array) -> Array:
        return distributions.sample(self.initial(), key).astype(self.structure.dtype)

    def move(self, x: Array, step: Step, key: Array) -> Array:
        """Draw the next state. It stays put if no time passes."""
        return lax.cond(
            step.dt > 0,
            lambda: distributions.sample(self.transition(x, step), key).astype(x.dtype),
            lambda: x,
        )

    def walk(self, x: Array, steps: Step, key: Array) -> Array:
        """Draw the states at ``steps``, onward from ``x``."""

        def advance(x: Array, step: Step) -> tuple[Array, Array]:
            x = self.move(x, step, jax.random.fold_in(key, step.index))
            return x, x

        return lax.scan(advance, x, steps)[1]

    def observe(self, path: Array, steps: Step, key: Array) -> Array:
        """Draw the observations of a path, each in the model's own shape."""

        def draw(x: Array, step: Step) -> Array:
            d = self.observation(x, step)
            y = distributions.sample(d, jax.random.fold_in(key, step.index))
            return distributions.or_nan(d, y.reshape(self.structure.observation.shape))

        return jax.vmap(draw)(path, steps)

    def _carried(self, given: Before, step: Step) -> Distribution:
        lead = jnp.asarray(given.lead(step.t), float)
        if self.structure.initial.gaussian:
            step = dataclasses.replace(step, dt=jnp.where(lead > 0, lead, 1.0))
            return given.carried(lambda x: self.transition(x, step), lead)
        step = dataclasses.replace(step, dt=lead)
        return given.simulated(lambda x, key: self.move(x, step, key), lead, self.structure.dtype)

    def _follows_a_row(self, step: Step) -> Any:
        """Whether the move begins at a row of the data. A time to be predicted between two has the later's number."""
        if self.numbers is None:
            return True
        return (step.index == 0) | (self.numbers[step.index] != self.numbers[step.index - 1])

    def _shaped(self, x: Any) -> Any:
        return as_written(x, self.structure.initial.shape, self.structure.initial.switch)

    def _numbered(self, step: Step) -> Step:
        return step if self.numbers is None else dataclasses.replace(step, index=self.numbers[step.index])


def _first_step(data: Data) -> Step:
    """The first row's, over the first gap between the times, or over one unit if there is none."""
    steps = data.steps()
    gap = steps.dt[jnp.argmax(steps.dt > 0)]
    return dataclasses.replace(jax.tree.map(lambda column: column[0], steps), dt=jnp.where(gap > 0, gap, 1.0))
