"""The Kalman filter from a start about which nothing is known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Innovation
from statespace.core.model.structure import Structure
from statespace.core.model.system import System
from statespace.inference.filters import covariance_form, needs
from statespace.inference.filters.gaussian import Linked, differentiate, with_rows
from statespace.inference.filters.kalman import LinearFilter
from statespace.numerics import factored, gaussian, small
from statespace.numerics.backward import Chain, Kernel, Marginals
from statespace.numerics.batches import any_in_batch
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian

ROUNDING = 1e-11
"""What is left of a sum of terms counts as zero below this share of their sizes."""


class PartlyKnown(NamedTuple):
    """A Gaussian plus any multiple at all of the columns of ``unknown``."""

    mean: Array
    factor: Factor
    unknown: Array


class DiffuseKalman(LinearFilter):
    """The Kalman filter with exact diffuse initialisation (Koopman, 1997).

    Use it for a linear-Gaussian model whose first state is unknown, such as a trend or a season. It is the exact limit
    of the Kalman filter as that state's variance grows without bound, and the default for a model that declares a part
    ``ss.Diffuse``. Only the declared parts are then diffuse. If ``initial`` returns a plain distribution, the whole
    state is, and only that distribution's mean is used.

    A coordinate that the data do not determine has an infinite variance, and the likelihood is that under a flat prior
    on the others.

    Examples:
        With nothing known beforehand, the first filtered level is the first observation.

        >>> model, data, truth = ss.examples.local_level()
        >>> states = ss.filter(model, data, truth, ss.DiffuseKalman())
        >>> bool(abs(states.mean[0, 0] - data.y[0]) < 1e-9)
        True
    """

    needs = (needs.LINEAR_GAUSSIAN,)

    def diffuse_in(self, parts: Structure) -> tuple[bool, ...]:
        return parts.initial.declared.diffuse if parts.initial.declared else (True,) * parts.initial.size

    def init(self, system: System, key: Array) -> Any:
        mean, factor = super().init(system, key)
        known = factor if system.structure.initial.declared else factored.factorize(jnp.zeros_like(mean))
        return PartlyKnown(mean, known, jnp.diag(jnp.array(self.diffuse_in(system.structure), float)))

    def step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Innovation]:
        known = self.predict(system, Gaussian(*belief[:2]), step)
        unknown, sizes = _moved(system, belief, step)
        posterior, innovation = _update(system, PartlyKnown(*known, unknown), y, step)
        spread = factored.without_rounding(posterior.factor, sizes + known.factor.variances)
        return posterior._replace(factor=factored.triangularize(spread)), innovation

    def moments(self, belief: Any) -> tuple[Array, Array]:
        return belief.mean, belief.factor.cov + jnp.diag(_infinite(belief.unknown))

    def observed_moments(self, system: System, belief: Any, step: Step) -> tuple[Array, Array]:
        mean, variances = super().observed_moments(system, belief, step)
        rows = differentiate(lambda x: system.observation(x, step), belief.mean)[1]
        return mean, variances + _infinite(_product(rows, belief.unknown))

    def marginals(self, system: System, beliefs: Any, steps: Step) -> Marginals:
        found, size = super().marginals(system, beliefs, steps), beliefs.mean.shape[1]

        def retreat(never_seen: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            unknown, gain = row
            return _product(gain, never_seen), _product(unknown, never_seen)

        if isinstance(beliefs, Linked):
            rows: Any = beliefs.unknown, beliefs.kernel.gain[:, size:, size:]
            unknown = lax.scan(retreat, jnp.eye(size), rows, reverse=True)[1]
        else:  # a direction that outlasts the data may be in any state that was still open
            unknown = beliefs.unknown * beliefs.unknown[-1].any()
        return found._replace(states=PartlyKnown(found.states.mean, found.states.factor, unknown))

    def _fallback(self, system: System, data: Data, key: Array) -> Array:
        """Each row is taken on plain covariances, and again on factors if it needs them."""

        def one_row(carry: tuple[Array, ...], row: tuple[Array, Step]) -> tuple[tuple[Array, ...], None]:
            mean, cov, total, unknown = carry

            def careful() -> tuple[Array, ...]:
                before = PartlyKnown(mean, Factor(*small.ldl(cov, strict=False)), unknown)
                belief, innovation = self.step(system, before, *row)
                return belief.mean, belief.factor.cov, total + innovation.log_likelihood, belief.unknown

            *quick, lost = covariance_form.one_row(system, (mean, cov, total, unknown.any()), *row)
            lost |= ~jnp.isfinite(quick[2])
            return lax.cond(any_in_batch(lost), careful, lambda: (*quick, unknown)), None

        first = self.init(system, key)
        carry = first.mean, first.factor.cov, jnp.zeros(()), first.unknown
        return lax.scan(jax.checkpoint(one_row, prevent_cse=False), carry, data.rows())[0][2]

    def _linked_step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Linked, Innovation]:
        """The coordinates are the noise of the known part, and then the multiples of the unknown columns."""
        size = len(belief.mean)
        joint = with_rows(Gaussian(*belief[:2]), jnp.eye(2 * size, size))
        known, first_residual = self._predict_jointly(system, joint, step)
        moved, sizes = _moved(system, belief, step)
        unknown = jnp.vstack([moved, jnp.eye(2 * size, size, -size)])
        (mean, spread, unknown), innovation = _update(system, PartlyKnown(*known, unknown), y, step)
        sizes = jnp.pad(sizes + known.factor.variances[:size], (0, 2 * size))
        explained, second_residual = factored.eliminate(factored.without_rounding(spread, sizes), size)
        noise = factored.triangularize(factored.add(first_residual, second_residual))
        kernel = Kernel(mean[size:], jnp.hstack([explained.columns, unknown])[size:], noise)
        after = PartlyKnown(*Gaussian(mean, explained).first(size), unknown[:size])
        return after, Linked(*after, kernel), innovation

    def _chain(self, system: System, beliefs: Any, steps: Step) -> Chain:
        """A multiple that the data never settle is held at zero."""
        if not isinstance(beliefs, Linked) or beliefs.unknown is None:
            return super()._chain(system, beliefs, steps)
        loading = jnp.block([beliefs.factor.columns, beliefs.unknown])
        weights = beliefs.factor.weights[-1]
        return Chain(beliefs.mean, loading, beliefs.kernel, factored.factorize(jnp.pad(weights, (0, len(weights)))))

    def _regress(self, system: System, belief: Any, step: Step) -> tuple[Array, Array, Factor]:
        """The next state is an observation of this one, and the gain is the slope of the mean in it."""
        predicted, rows, noise = differentiate(lambda x: system.transition(x, step), belief.mean)

        def given(residual: Array) -> tuple[Array, Factor]:
            return _condition(belief, rows, noise, residual, jnp.ones(len(rows), bool))[0][:2]

        gain, factor = jax.jacfwd(given, has_aux=True)(jnp.zeros_like(predicted))
        return predicted, gain, factored.triangularize(factor)


def _moved(system: System, belief: PartlyKnown, step: Step) -> tuple[Array, Array]:
    """The unknown columns after the transition, and each coordinate's variance if none of its terms were to cancel."""
    variances = belief.factor.variances

    def move() -> tuple[Array, Array]:
        matrix = differentiate(lambda x: system.transition(x, step), belief.mean)[1]
        return _product(matrix, belief.unknown), small.matvec(matrix**2, variances)

    return lax.cond(step.dt > 0, move, lambda: (belief.unknown, variances))


def _update(system: System, prior: PartlyKnown, y: Array, step: Step) -> tuple[PartlyKnown, Innovation]:
    """The state is the first coordinates of ``prior``. The posterior has a column more for each coordinate of ``y``."""
    size, (y, step) = system.structure.initial.size, system.as_observed(y, step)
    expected, rows, noise = differentiate(lambda x: system.observation(x, step), prior.mean[:size])
    residuals = y - expected
    posterior, log_likelihood, standardized = _condition(prior, rows, noise, residuals, ~jnp.isnan(y))
    image = Factor(small.matmul(rows, prior.factor.columns[:size]), prior.factor.weights)
    cov = image.cov + gaussian.as_matrix(noise) + jnp.diag(_infinite(_product(rows, prior.unknown[:size])))
    return posterior, Innovation(log_likelihood, residuals, cov, standardized)


def _product(left: Array, right: Array) -> Array:
    product = small.matmul(left, right)
    return jnp.where(jnp.abs(product) > ROUNDING * small.matmul(jnp.abs(left), jnp.abs(right)), product, 0.0)


def _infinite(unknown: Array) -> Array:
    return jnp.where(unknown.any(1), jnp.inf, 0.0)


def _without(met: Array) -> Array:
    """An orthonormal basis of the multiples that ``met`` does not see, by Householder's reflection.

    One of its columns is exactly zero, so each settled direction is gone for good, whatever the states' units.
    """
    largest = jnp.arange(len(met)) == jnp.argmax(jnp.abs(met))
    lead = jnp.where(largest, met, 0.0).sum()
    scaled = small.divide(met, lead, lead == 0)
    normal = scaled + largest * small.root((scaled**2).sum())
    reflection = jnp.eye(len(met)) - 2 * small.divide(normal[:, None] * normal, (normal**2).sum(), lead == 0)
    return reflection * ~(largest & (lead != 0))


def _condition(
    prior: PartlyKnown, rows: Array, noise_cov: Array, residuals: Array, observed: Array
) -> tuple[PartlyKnown, Array, Array]:
    """A coordinate at a time, in Joseph's form. One that meets an unknown direction settles it, and says no more."""
    (count, size), width = rows.shape, len(prior.factor.weights)
    residuals, noise = gaussian.decorrelate(noise_cov, observed, jnp.where(observed, residuals, 0.0))
    rows, _ = gaussian.decorrelate(noise_cov, observed, rows)
    columns, weights = factored.add(prior.factor, Factor(jnp.zeros((len(prior.mean), count)), noise))
    floor = factored.ROUNDING * small.matvec(rows**2, prior.factor.variances[:size] + prior.mean[:size] ** 2)

    def absorb(j: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, columns, unknown, total, standardized = carry
        row, residual = rows[j], residuals[j] - small.matvec(rows[j], (mean - prior.mean)[:size])
        image = small.matvec(columns[:size].T, row) + (jnp.arange(len(weights)) == width + j)
        met = _product(row[None], unknown[:size])[0] * observed[j]
        settles = met.any()
        variance = jnp.where(settles, (met**2).sum(), (image**2 * weights).sum())
        certain = ~settles & (variance <= floor[j])
        used = observed[j] & ~certain
        variance = jnp.where(used, variance, 1.0)
        gain = used / variance * jnp.where(settles, small.matvec(unknown, met), small.matvec(columns, image * weights))
        level = small.matvec(jnp.abs(row), jnp.abs(mean[:size]))
        total += gaussian.log_terms(~settles * residual, variance, certain, observed[j], level)
        standardized = small.put(standardized, j, jnp.where(used & ~settles, residual / jnp.sqrt(variance), jnp.nan))
        return (
            mean + gain * residual,
            columns - gain[:, None] * image,
            _product(unknown, _without(met)),
            total,
            standardized,
        )

    first: tuple[Array, ...] = prior.mean, columns, prior.unknown, jnp.zeros(()), jnp.zeros_like(residuals)
    mean, columns, unknown, total, standardized = lax.fori_loop(0, count, absorb, first)
    return PartlyKnown(mean, Factor(columns, weights), unknown), total, standardized
