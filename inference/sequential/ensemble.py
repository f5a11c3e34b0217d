"""The ensemble Kalman filter, learning its parameters."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core import distributions
from statespace.core.data import Step
from statespace.core.learner import of_states
from statespace.core.method import count
from statespace.core.sampler import Info
from statespace.core.target import Target
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import differentiate
from statespace.inference.sequential import swarm
from statespace.inference.sequential.swarm import PROPER_PRIOR, Swarm, SwarmLearner
from statespace.numerics import gaussian, small
from statespace.numerics.factored import factorize
from statespace.numerics.gaussian import Gaussian


class EnsembleKalman(SwarmLearner):
    """An ensemble that is shifted, and never resampled, with a normal posterior for the parameters.

    This is the adaptive filter of Stroud, Katzfuss and Wikle (2018). The forecast is also regressed on the parameters,
    so that those of the transition's mean are learned too. It is approximate however large the ensemble.
    """

    needs = (*map(of_states, (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS, needs.OBSERVATION_MOMENTS)), PROPER_PRIOR)
    gives_evidence = False

    particles: int = count(1000)

    def update(self, target: Target, state: Swarm, y: Array, step: Step, key: Array) -> tuple[Swarm, Info]:
        def move(position: Array, x: Array) -> tuple[Array, Array]:
            def moved() -> tuple[Array, Array]:
                mean, cov = distributions.moments(target.system(position).transition(x, step))
                return mean, gaussian.as_matrix(cov)

            return lax.cond(step.dt > 0, moved, lambda: (x, jnp.zeros((len(x), len(x)))))

        observed, (center, root) = ~jnp.isnan(y), swarm.fitted_normal(state.positions, state.log_weights)
        scores = small.solve_lower(root, (state.positions - center).T).T
        means = jax.vmap(move)(state.positions, state.states)[0]
        slopes = scores.T @ (means - means.mean(0)) / self.particles
        expected = means.mean(0) + scores @ slopes
        spread = (means - expected).T @ (means - expected) / self.particles

        def forecast(position: Array, x: Array, at: Array) -> tuple[Array, ...]:
            noise = move(position, x)[1]
            seen, rows, error = differentiate(lambda x: target.system(position).observation(x, step), at)
            cross = small.matmul(rows * observed[:, None], spread + noise)
            cov = jnp.where(
                observed[:, None] & observed, small.matmul(cross, rows.T) + gaussian.as_matrix(error), jnp.eye(len(y))
            )
            return seen, cov, cross, noise

        seen, covs, *_ = jax.vmap(forecast)(state.positions, state.states, expected)
        gains = jax.vmap(lambda mean, cov: gaussian.log_density(y, mean, cov, observed))(seen, covs)
        log_weights, total, nan_rate = swarm.normalized(state.log_weights + gains)
        new_center, new_root = swarm.fitted_normal(state.positions, log_weights)
        positions = new_center + scores @ new_root.T
        shift = small.solve_lower(root, (positions - state.positions).T).T @ slopes

        def assimilate(position: Array, x: Array, at: Array, own: Array, key: Array) -> Array:
            move_key, see_key = jax.random.split(key)
            _, cov, cross, noise = forecast(position, x, at)
            x = Gaussian(own, factorize(noise)).sample(move_key)
            perturbed = distributions.as_gaussian(target.system(position).observation(x, step)).sample(see_key)
            return x + small.solve_cholesky(small.cholesky(cov), jnp.where(observed, y - perturbed, 0.0)) @ cross

        keys = jax.random.split(key, self.particles)
        states = jax.vmap(assimilate)(positions, state.states, expected + shift, means + shift, keys)
        info = {"log_likelihood": total, "effective_share": swarm.effective_share(log_weights), "nan_rate": nan_rate}
        return Swarm(positions, states, state.log_weights), info
