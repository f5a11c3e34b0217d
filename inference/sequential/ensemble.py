"""The ensemble Kalman filter, learning its parameters."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import of_states
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.core.method import Need, count
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import differentiate
from statespace.inference.sequential import swarm
from statespace.inference.sequential.swarm import PROPER_PRIOR, Swarm, SwarmLearner
from statespace.numerics import gaussian, small
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian


def _heavy_prior(target: Target) -> str | None:
    return next((f"that of {name!r} has none" for name in target.whose_prior(distributions.lacks_variance)), None)


PRIOR_VARIANCE = Need("priors with a variance, which it pools over the ensemble", _heavy_prior)


class EnsembleKalman(SwarmLearner):
    """The ensemble Kalman filter, learning the parameters on line (Stroud, Katzfuss and Wikle, 2018).

    The ensemble is shifted, and never resampled, and the parameters have a normal posterior. The forecast is also
    regressed on the parameters, so that those of the transition's mean are learned too. The transition, the observation
    and the priors must have means and variances. It is approximate however large the ensemble, so ``ss.fit`` checks it
    against the exact posterior unless ``check=False``.

    Attributes:
        particles: the size of the ensemble; 1000 by default.
        filter: a setting of every engine. This one draws the states itself, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.EnsembleKalman(), check=False)
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (
        *map(of_states, (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)),
        PROPER_PRIOR,
        PRIOR_VARIANCE,
    )
    gives_evidence = False
    biased = True

    particles: int = count(1000)

    def update(self, target: Target, state: Swarm, y: Array, step: Step, key: Array) -> tuple[Swarm, Info]:
        center, root = swarm.fitted_normal(state.positions, state.log_weights)
        y, seen_step = target.system(center).as_observed(y, step)
        observed = ~jnp.isnan(y)
        scores = small.solve_lower(root, (state.positions - center).T).T
        means = jax.vmap(lambda position, x: _move(target.system(position), x, step)[0])(state.positions, state.states)
        slopes = scores.T @ (means - means.mean(0)) / self.particles
        expected = means.mean(0) + scores @ slopes
        spread = (means - expected).T @ (means - expected) / self.particles

        def gain(position: Array, x: Array, at: Array) -> Array:
            system = target.system(position)
            seen, cov, _ = _forecast(system, at, spread + _move(system, x, step)[1], observed, seen_step)
            return gaussian.log_density(y, seen, cov, observed)

        def assimilate(position: Array, x: Array, at: Array, own: Array, key: Array) -> Array:
            system, (move_key, see_key) = target.system(position), jax.random.split(key)
            noise = _move(system, x, step)[1]
            _, cov, cross = _forecast(system, at, spread + noise, observed, seen_step)
            x = Gaussian(own, factorize(noise)).sample(move_key)
            perturbed = distributions.as_gaussian(system.observation(x, seen_step)).sample(see_key)
            return x + small.solve_cholesky(small.cholesky(cov), jnp.where(observed, y - perturbed, 0.0)) @ cross

        log_weights, info = swarm.weighed(state, jax.vmap(gain)(state.positions, state.states, expected))
        new_center, new_root = swarm.fitted_normal(state.positions, log_weights)
        positions, keys = new_center + scores @ new_root.T, jax.random.split(key, self.particles)
        shift = small.solve_lower(root, (positions - state.positions).T).T @ slopes
        states = jax.vmap(assimilate)(positions, state.states, expected + shift, means + shift, keys)
        return Swarm(positions, states, state.log_weights), info


def _move(system: System, x: Array, step: Step) -> tuple[Array, Array]:
    """The next state's mean and covariance."""

    def moved() -> tuple[Array, Array]:
        mean, cov = distributions.moments(system.transition(x, step))
        return mean, gaussian.as_matrix(cov)

    return lax.cond(step.dt > 0, moved, lambda: (x, jnp.zeros((len(x), len(x)))))


def _forecast(system: System, mean: Array, cov: Array, observed: Array, step: Step) -> tuple[Array, Array, Array]:
    """The observation's mean and covariance, and its covariance with the state."""
    seen, rows, noise = differentiate(lambda x: system.observation(x, step), mean)
    cross = small.matmul(rows * observed[:, None], cov)
    return seen, gaussian.masked(small.matmul(cross, rows.T) + gaussian.as_matrix(noise), observed), cross
