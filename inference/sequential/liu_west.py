"""Liu and West's filter."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.learner import STATES
from statespace.core.engine.sampler import Info
from statespace.core.engine.target import Target
from statespace.inference.sequential import swarm
from statespace.inference.sequential.swarm import PROPER_PRIOR, Swarm, SwarmLearner
from statespace.numerics.weights import even_weights


class LiuWest(SwarmLearner):
    """The Liu–West filter: a particle filter that learns the parameters on line, by kernel shrinkage.

    It needs only a proper prior, so it suits models that are not Gaussian, or can only be simulated. The particles'
    parameters are shrunk toward their mean and jittered (Liu and West, 2001). That keeps them diverse, at the price of
    making their posterior more normal than it is. So ``ss.fit`` checks it against the exact posterior, unless
    ``check=False``.

    Attributes:
        particles: how many to carry; 5000 by default.
        discount: the discount factor δ; the nearer to one, the less the jitter. By default 0.99 for one parameter, and
            0.01 less for each further one, down to 0.9: the particles lie further apart in more dimensions.
        filter: a setting of every engine. This one draws the states itself, so leave it out.

    Examples:
        >>> model, data, truth = ss.examples.autoregression()
        >>> fit = ss.fit(model, data, ss.LiuWest(), check=False)
        >>> bool(abs(fit.params["persistence"] - truth["persistence"]) < 0.2)
        True
    """

    needs = (STATES, PROPER_PRIOR)
    biased = True

    discount: float | None = None

    def __check_init__(self) -> None:
        if self.discount is not None:
            self.require_between("discount", 0.5, 1.0)

    def update(self, target: Target, state: Swarm, y: Array, step: Step, key: Array) -> tuple[Swarm, Info]:
        def rejuvenate() -> tuple[Swarm, Array]:
            discount = self.discount or max(1 - 0.01 * target.size, 0.9)
            shrinkage = (3 * discount - 1) / (2 * discount)
            mean, root = swarm.fitted_normal(state.positions, state.log_weights)
            centers = mean + shrinkage * (state.positions - mean)
            ahead = jax.vmap(lambda center, x: self._look_ahead(target, center, x, y, step))(centers, state.states)
            log_chances, total, _ = swarm.normalized(state.log_weights + ahead)
            centers, states, ahead = swarm.resample((centers, state.states, ahead), log_chances, pick_key)
            jitter = (1 - shrinkage**2) ** 0.5 * jax.random.normal(jitter_key, centers.shape) @ root.T
            return Swarm(centers + jitter, states, even_weights(self.particles) - ahead), total

        pick_key, jitter_key, move_key = jax.random.split(key, 3)
        # Each jitter forgets a little, so there is none while the weights are still even enough.
        worn = swarm.relative_ess(state.log_weights) < 0.7
        state, first = lax.cond(worn, rejuvenate, lambda: (state, jnp.zeros(())))
        states, gains = swarm.propagate(target.system, state, y, step, move_key)
        log_weights, info = swarm.weighed(state, gains)
        return Swarm(state.positions, states, log_weights), info | {"log_likelihood": first + info["log_likelihood"]}

    def _look_ahead(self, target: Target, position: Array, x: Array, y: Array, step: Step) -> Array:
        """The row's density given the last state, where that is known. A guess at it can do more harm than none."""
        system = target.system(position)
        return swarm.look(system, x, y, step)[1] if swarm.is_adapted(system) else jnp.zeros(())
