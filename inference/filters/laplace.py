"""The Laplace filter."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from statespace.core.data.series import Step
from statespace.core.engine.filter import Innovation
from statespace.core.method import count
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.numerics import newton, small
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian


class Mode(NamedTuple):
    """A Gaussian at the posterior mode of ``u``, where the state is ``prior.mean + prior.factor.root @ u``."""

    point: Array
    chol_precision: Array
    log_evidence: Array
    reached: Array


def find_mode(
    prior: Gaussian,
    log_likelihood: Callable[[Array], Array],
    max_iterations: int = 100,
    tolerance: float = 1e-10,
) -> Mode:
    """In ``u`` the prior is a standard normal, so its covariance is never inverted, and may be singular."""
    root = prior.factor.root

    def energy(u: Array) -> Array:
        return small.total(u**2) / 2 - log_likelihood(prior.mean + small.matvec(root, u))

    point, reached = newton.minimize(energy, jnp.zeros(root.shape[1]), max_iterations, tolerance)
    at_mode = newton.expand(energy, point)
    chol_precision = small.cholesky(at_mode.hessian)
    log_evidence = -at_mode.value - small.total(jnp.log(jnp.diagonal(chol_precision)))
    return Mode(point, chol_precision, log_evidence, reached)


class LaplaceFilter(GaussianFilter):
    """The Laplace–Gaussian filter, for any smooth observation density (Koyama, Pérez-Bolde, Shalizi and Kass, 2010).

    Each update is the Gaussian at the mode of the state's posterior. The mode is found by damped Newton steps from the
    prediction, and the likelihood is Laplace's approximation. The transition is linearised as in the EKF. An update
    that does not converge has a log likelihood of NaN.

    It is biased at low counts, so prefer ``QuadratureFilter`` where that applies.

    Attributes:
        max_iterations: the most Newton steps in one update; 100 by default.
        tolerance: the search for the mode ends at a step whose squared length, in posterior standard deviations, is
            under this; 1e-10 by default.

    Examples:
        >>> model, data, truth = ss.examples.counts()
        >>> round(float(ss.log_likelihood(model, data, truth, ss.LaplaceFilter())))
        -172
    """

    needs = (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.SMOOTH_OBSERVATION)

    max_iterations: int = count(100)
    tolerance: float = 1e-10

    def __check_init__(self) -> None:
        self.require_count("max_iterations")
        self.require_between("tolerance", 1e-20, 1.0)

    def update(self, system: System, belief: Gaussian, y: Array, step: Step) -> tuple[Gaussian, Innovation]:
        observation = system.structure.observation
        if observation.linear_gaussian:  # one exact step, which also copes with zero noise
            return super().update(system, belief, y, step)
        state = belief.first(system.structure.initial.size)
        mode = find_mode(state, lambda x: system.log_observation(x, y, step), self.max_iterations, self.tolerance)
        root = belief.factor.root
        factor = Factor(small.solve_lower(mode.chol_precision, root.T).T, jnp.ones_like(mode.point))
        innovation = super().update(system, belief, y, step)[1] if observation.has_moments else Innovation.blank(y)
        return (
            Gaussian(belief.mean + small.matvec(root, mode.point), factor),
            innovation._replace(log_likelihood=jnp.where(mode.reached, mode.log_evidence, jnp.nan)),
        )
