from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from statespace.models.trajectory.motion import SHORT, motion


def precise(friction, dt, acceleration_sd=Decimal("0.7"), wander_sd=Decimal(0)):
    """The closed forms, in the order of ``Motion``."""
    e, power = (-friction * dt).exp(), acceleration_sd**2
    position = power / friction**2 * (dt - 2 * (1 - e) / friction + (1 - e**2) / (2 * friction)) + wander_sd**2 * dt
    cross, velocity = power * (1 - e) ** 2 / (2 * friction**2), power * (1 - e**2) / (2 * friction)
    return np.array([(1 - e) / friction, e, position, cross, velocity])


def test_values_and_gradients_equal_those_in_120_digits():
    dt = 2.5
    frictions = np.r_[np.logspace(-12, 6, 55), SHORT * 0.9999, SHORT * 1.0001] / dt

    def ours(friction):
        return jnp.stack(motion(friction, 0.7, 0.0, dt))

    values, slopes = jax.jit(jax.vmap(lambda friction: (ours(friction), jax.jacrev(ours)(friction))))(frictions)
    with localcontext(prec=120):
        exact, nudge, step = [Decimal(friction) for friction in frictions], Decimal("1e-35"), Decimal(dt)
        true_values = [precise(x, step) for x in exact]
        true_slopes = [(precise(x + nudge, step) - precise(x - nudge, step)) / (2 * nudge) for x in exact]
    np.testing.assert_allclose(values, np.array(true_values, float), rtol=1e-11, atol=1e-300)
    np.testing.assert_allclose(slopes, np.array(true_slopes, float), rtol=1e-9, atol=1e-300)


def test_it_equals_van_loans_matrix_exponential():
    friction, acceleration_sd, wander_sd = 0.3, 1.7, 0.4
    drift, noise = np.array([[0, 1], [0, -friction]]), np.diag([wander_sd**2, acceleration_sd**2])
    for dt in (0.01, 1.0, 9.0):
        block = expm(dt * np.block([[-drift, noise], [np.zeros((2, 2)), drift.T]]))
        matrix = block[2:, 2:].T
        cov = matrix @ block[:2, 2:]
        expected = [matrix[0, 1], matrix[1, 1], cov[0, 0], cov[0, 1], cov[1, 1]]
        np.testing.assert_allclose(motion(friction, acceleration_sd, wander_sd, dt), expected, rtol=1e-10)


def test_no_friction_is_the_integrated_wiener_process():
    np.testing.assert_allclose(motion(0.0, 1.0, 0.0, 3.0), [3, 1, 9, 4.5, 3], rtol=1e-15)
