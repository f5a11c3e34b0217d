"""The filter that matches moments by quadrature over the signal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.filter import Innovation
from statespace.core.method import count
from statespace.core.model import distributions
from statespace.core.model.signal import Signal
from statespace.core.model.structure import Structure
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import GaussianFilter, Linked, with_rows
from statespace.inference.filters.laplace import LaplaceFilter, find_mode
from statespace.inference.filters.unscented import UKF
from statespace.numerics import centered, edgeworth, factored, small
from statespace.numerics.derivatives import or_when_differentiated
from statespace.numerics.edgeworth import Cumulants
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import LOG_TWO_PI, Gaussian
from statespace.numerics.trees import choose, frozen

NODES = {1: 24, 2: 16, 3: 10}
"""Along each axis, by the number of axes."""


class Skewed(NamedTuple):
    """A mean and a covariance, and for each group of an observation's terms the higher cumulants that it left."""

    mean: Array
    factor: Factor
    cumulants: Cumulants


class Tilted(NamedTuple):
    """The posterior of a standardised signal. The cumulants are those of its coordinates once ``root`` is undone."""

    log_evidence: Array
    mean: Array
    root: Array
    third: Array
    fourth: Array


class QuadratureFilter(GaussianFilter):
    """An assumed-density filter, for counts, yes-or-no outcomes, volatility and other smooth observation densities.

    It is the default where the state is Gaussian and the observation is not. Each update finds the posterior's mean and
    covariance by quadrature (Ito and Xiong, 2000), with nodes centred on the posterior's mode. The integral is only
    over the linear combinations of the state that the observation depends on. These are found by tracing the model, and
    each independent part of the observation may have at most three. Their skewness and kurtosis are carried to the next
    row too, which removes most of the error that a normal approximation leaves at low counts.

    A transition that is not linear is taken as in the UKF. An update that finds no mode has a log likelihood of NaN.

    Attributes:
        nodes: the number of quadrature nodes along each combination, from 6 to 100; by default 24 for one combination,
            16 for two and 10 for three.

    Examples:
        >>> model, data, truth = ss.examples.counts()
        >>> round(float(ss.log_likelihood(model, data, truth, ss.QuadratureFilter())))
        -172
    """

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.SMOOTH_OBSERVATION, needs.FEW_SIGNALS)

    nodes: int | None = count(None)

    def __check_init__(self) -> None:
        if self.nodes is not None:
            self.require_count("nodes", 6)
            self.require_between("nodes", 6, 100)

    def init(self, system: System, key: Array) -> Any:
        shape = system.structure.observation.signals or (0, 0)
        none = Cumulants(jnp.zeros((*shape, system.structure.initial.size)), jnp.zeros(shape), jnp.zeros(shape))
        return Skewed(*super().init(system, key), none)

    def predict(self, system: System, belief: Any, step: Step) -> Any:
        moved = super().predict(system, Gaussian(*belief[:2]), step)
        return Skewed(*moved, _carried(system, belief, step))

    def update(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Innovation]:
        observation, prior = system.structure.observation, Gaussian(*belief[:2])
        if observation.linear_gaussian:
            posterior, innovation = super().update(system, prior, y, step)
            return Skewed(*posterior, belief.cumulants), innovation
        innovation = super().update(system, prior, y, step)[1] if observation.has_moments else Innovation.blank(y)
        belief, log_likelihood = self._absorb(system, belief, y, step)
        return belief, innovation._replace(log_likelihood=log_likelihood)

    def _moved(self, system: System, belief: Gaussian, step: Step) -> Gaussian:
        engine = GaussianFilter() if system.structure.transition.linear_gaussian else UKF()
        return engine._moved(system, belief, step)

    def _linked_step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Linked, Innovation]:
        joint, residual = self._predict_jointly(system, with_rows(belief, small.identity(len(belief.mean))), step)
        joint, innovation = self.update(system, Skewed(*joint, _carried(system, belief, step)), y, step)
        linked = Linked.of(joint, residual)
        return Skewed(*linked[:2], joint.cumulants), linked, innovation

    def _absorb(self, system: System, belief: Skewed, y: Array, step: Step) -> tuple[Skewed, Array]:
        """Take in the groups of terms, one after another."""
        signal, size = system.signal(y, step), system.structure.initial.size
        groups, seen = signal.groups, ~jnp.isnan(system.as_observed(y, step)[0])
        if not groups.signals.size:
            return belief, system.log_observation(belief.mean[:size], y, step)
        picks = 1.0 * (groups.signals[..., None] == np.arange(len(signal.combinations)))
        design = jax.jacrev(signal.value)(jnp.zeros(size))
        nodes = self.nodes or NODES[picks.shape[1]]

        def one(belief: Skewed, group: tuple[Any, Any, Any]) -> tuple[Skewed, Array]:
            number, pick, members = group
            now = signal.value(belief.mean[:size])

            def log_likelihood(signal: Signal, now: Array, offset: Array) -> Array:
                terms = signal.log_terms(now + small.matvec(pick.T, offset))
                return small.total(jnp.where(members, terms, 0.0))

            function = jax.tree_util.Partial(log_likelihood, signal, now)
            after, log_evidence = _condition(belief, small.matmul(pick, design), function, number, nodes)
            any_seen = (seen & members).any() if len(members) == len(seen) else seen.any()
            return choose(any_seen, (after, log_evidence), (belief, jnp.zeros(())))

        if len(picks) == 1:
            return one(belief, (0, picks[0], groups.terms[0]))
        belief, terms = lax.scan(one, belief, (np.arange(len(picks)), picks, groups.terms))
        return belief, terms.sum()


def row_filter(parts: Structure) -> GaussianFilter:
    """The most accurate of the filters for a smooth observation that applies."""
    return LaplaceFilter() if QuadratureFilter().unmet(parts) else QuadratureFilter()


def _carried(system: System, belief: Skewed, step: Step) -> Cumulants:
    """The cumulants after the transition, which moves their covariances as it does a small change in the state."""

    def move(change: Array) -> Array:
        return jax.jvp(lambda x: distributions.moments(system.transition(x, step))[0], (belief.mean,), (change,))[1]

    before = belief.cumulants.covariances
    return belief.cumulants._replace(
        covariances=lax.cond(step.dt > 0, lambda: jax.vmap(jax.vmap(move))(before), lambda: before)
    )


def _condition(
    belief: Skewed, design: Array, log_likelihood: Callable[[Array], Array], number: Any, nodes: int
) -> tuple[Skewed, Array]:
    """Condition on a likelihood of ``design @ (x - belief.mean)``. Coordinates beyond the state's follow it."""
    (columns, weights), cumulants, (width, size) = belief.factor, belief.cumulants, design.shape
    image = small.matmul(design, columns[:size])
    spread = factored.triangularize(Factor(image, weights))
    sd = small.root(spread.weights)[:, None]

    def standardized(rows: Array) -> Array:
        return small.divide(small.solve_lower(spread.columns, rows, unit=True), sd, sd == 0)

    loadings = standardized(image)
    gain = small.matmul(columns * weights, loadings.T)
    with_signal = standardized(small.matmul(design, cumulants.covariances.reshape(-1, size).T))
    own = Cumulants(with_signal.T.reshape(-1, width, width), cumulants.third, cumulants.fourth)
    tilted = _tilt(spread, jax.tree.map(lambda x: x[number], own), log_likelihood, nodes)

    mean, scaled = belief.mean + small.matvec(gain, tilted.mean), small.matmul(gain, tilted.root)
    if len(weights) == 1:  # a scalar's variance shrinks by a ratio, with nothing to cancel
        factor = Factor(columns, weights * jnp.where(sd[0] == 0, 1.0, (tilted.root[0] ** 2)[:1]))
    else:
        factor = Factor(columns + small.matmul(scaled - gain, loadings), weights)
    shrunk = small.matmul(small.matmul(scaled, tilted.root.T) - gain, with_signal)[:size].T
    others = cumulants._replace(covariances=cumulants.covariances + shrunk.reshape(cumulants.covariances.shape))
    new = Cumulants(scaled[:size].T, tilted.third, tilted.fourth)
    return Skewed(mean, factor, jax.tree.map(lambda x, y: x.at[number].set(y), others, new)), tilted.log_evidence


def _tilt(spread: Factor, cumulants: Cumulants, log_likelihood: Callable[[Array], Array], nodes: int) -> Tilted:
    """The nodes follow the mode when they are differentiated, and keep their spacing."""
    size = len(spread.weights)
    mode = find_mode(*frozen((Gaussian(jnp.zeros(size), spread), log_likelihood)), 800, 1e-2)
    peak = mode.log_evidence + small.total(jnp.log(small.diagonal(mode.chol_precision)))
    # A flat top, as between two modes, must not spread the nodes far beyond the prior.
    chol = jnp.where(np.eye(size, dtype=bool), jnp.maximum(mode.chol_precision, 0.5), mode.chol_precision)
    axes, problem = small.solve_upper(chol.T, jnp.eye(size)), (log_likelihood, spread.root)
    slope = jax.grad(_log_joint, 2)(*problem, mode.point)
    center = mode.point + or_when_differentiated(jnp.zeros(size), small.solve_cholesky(chol, slope - frozen(slope)))

    def at_nodes(problem: Any, center: Array, z: Array) -> Array:
        return jax.vmap(lambda u: _log_joint(problem[0], problem[1], u), 1)(center[:, None] + _times(axes, z)) - peak

    reach = (1.1 + jnp.sqrt(small.total(mode.point**2)) / 7) / jnp.sqrt(small.total(axes.T**2))  # that of the prior
    z, weights = centered.rule(lambda z: at_nodes(frozen(problem), mode.point, z), reach, nodes // 2)
    weights *= jnp.exp(at_nodes(problem, center, z)) * edgeworth.correction(
        cumulants, center[:, None] + _times(axes, z)
    )

    total = weights.sum()
    weights /= total
    mean = (weights * z).sum(1)
    offsets = z - mean[:, None]
    cov = (weights * offsets * offsets[:, None]).sum(-1)
    root = small.cholesky(small.matmul(small.matmul(axes, cov), axes.T))
    scores = _times(small.solve_lower(root, axes), offsets)
    log_evidence = peak + jnp.log(total / math.prod(small.diagonal(chol))) - size * LOG_TWO_PI / 2
    return Tilted(
        jnp.where(mode.reached, log_evidence, jnp.nan),
        center + small.matvec(axes, mean),
        root,
        (weights * scores**3).sum(1),
        (weights * scores**4).sum(1) - 3,
    )


def _log_joint(log_likelihood: Callable[[Array], Array], root: Array, u: Array) -> Array:
    return log_likelihood(small.total(root * u)) - small.total(u**2) / 2


def _times(matrix: Array, columns: Array) -> Array:
    """A product that is written out, so that it vectorises along the nodes."""
    return sum((matrix[:, axis, None] * columns[axis] for axis in range(1, len(columns))), matrix[:, :1] * columns[0])
