"""COSSO and its adaptive form, which set whole terms to exactly zero (Lin and Zhang, 2006; Storlie et al., 2011)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from statespace import Engine, Estimate, Need, Target
from statespace.models.emulator.anova import SplineANOVA
from statespace.models.emulator.regression import Scales, Solved, inputs_of, solve
from statespace.numerics.trees import choose

PENALTIES = np.geomspace(1e-7, 0.3, 12)
"""As shares of the penalty at which the last term drops out."""

STEPS, REFITS, LAST_REFITS = 5, 3, 20
LENGTHS = np.array([0.15, 0.3, 0.6])
LARGEST = 1e9
"""The greatest ratio of a term's variance to the noise's."""


class Cosso(SplineANOVA):
    """COSSO: smoothing-spline ANOVA that sets whole terms to zero, as the lasso does coefficients.

    Use it when few of many inputs matter. Its penalty is the sum of the terms' norms, linear parts included (Lin and
    Zhang, 2006). The data and the parameters are those of ``SplineANOVA``, and a term that is dropped has a ``term_sd``
    of zero.

    Attributes:
        kind: ``"sobolev"``, for cubic splines, or ``"gaussian"``.
        order: 1 for main effects alone, or 2 for two-way interactions as well.
        criterion: not used, since the default engine, ``SelectTerms``, goes by BIC.
        adaptive: ACOSSO (Storlie et al., 2011), in which each term's penalty is weighted by the inverse of its size in
            a first COSSO fit.
        scales: the inputs' ranges and the output's mean and spread, which the priors are in units of; by default, taken
            from the data.
        known_noise: the standard deviation of the outputs' noise, if it is known.
    """

    adaptive: bool = True

    def hyperprior(self, scales: Scales) -> dict[str, Any]:
        return super().hyperprior(scales) | {
            "term_sd": dist.Exponential(0.2 / (scales.spread * self._shares(len(scales.span))))
        }

    def default_engine(self) -> Engine:
        return SelectTerms()

    @property
    def _free_slopes(self) -> bool:
        return False


class _Choice(NamedTuple):
    bic: Array
    ratios: Array
    noise: Array


class _Problem(NamedTuple):
    """The lower triangles of the inputs' kernels, and the outputs at unit spread.

    ``ratios`` are the terms' variances over the noise's.
    """

    model: Cosso
    factors: Array
    y: Array

    def solved(self, ratios: Array) -> Solved:
        rows, columns = np.sort(np.indices((len(self.y),) * 2), axis=0)[::-1]
        cov = self.model.combine(ratios, self.factors, self.factors)[rows * (rows + 1) // 2 + columns]
        return solve(cov + jnp.eye(len(self.y)), jnp.ones((len(self.y), 1)), self.y, 1e3)

    def inner(self, matrix: Array) -> Array:
        """The sum of a symmetric matrix's products with each term's kernel."""
        rows, columns = np.tril_indices(len(self.y))
        weighted = self.factors * (matrix.ravel()[rows * len(self.y) + columns] * (2 - (rows == columns)))
        pairs = (weighted @ self.factors.T)[np.triu_indices(len(weighted), 1)] if self.model.order == 2 else []
        return jnp.concatenate([weighted.sum(1), jnp.asarray(pairs)])

    def pulls(self, found: Solved) -> Array:
        return jnp.maximum(self.inner(found.weights[:, None] * found.weights), 0.0)


def _lacks_terms(target: Target) -> str | None:
    return None if isinstance(target.model, Cosso) else f"{target.model.model_name} is not one"


class SelectTerms(Engine):
    """The default engine of ``Cosso``: it follows the path of penalties, and takes the terms of least BIC.

    Their variances are then fitted unpenalised. The BIC is that of the marginal likelihood, extended by twice the log
    of the number of candidates for each term (Chen and Chen, 2008): of a hundred useless terms, some would always pass
    the plain one. It gives no standard errors.

    Attributes:
        filter: not used, since an emulator has no latent states.
    """

    needs = (Need("a Cosso model", _lacks_terms),)

    def run(self, target: Any, key: Array) -> Estimate:
        model, x, scales = target.model, inputs_of(target.data), target.model.scales_for(target.data)
        y, seen = (target.data.y - scales.center) / scales.spread, ~jnp.isnan(target.data.y)

        def at(length: Array) -> _Choice:
            rows, columns = np.tril_indices(len(y))
            factors = model.factors({"length": length}, scales, x[rows], x[columns])[1]
            varies = jnp.ptp(x, axis=0)[:, None] > 0
            return _select(_Problem(model, factors * (seen[rows] & seen[columns] & varies), y))

        lengths = LENGTHS if model.kind == "gaussian" else LENGTHS[:1]
        choices = lax.map(at, lengths)
        best = jnp.nanargmin(choices.bic)
        noise_sd = scales.spread * jnp.sqrt(choices.noise[best])
        params = {"term_sd": noise_sd * jnp.sqrt(choices.ratios[best]), "noise_sd": noise_sd}
        length = {"length": jnp.asarray(lengths)[best]} if model.kind == "gaussian" else {}
        return Estimate(params | length, diagnostics={"bic": choices.bic[best]})


def _select(problem: _Problem) -> _Choice:
    count = len(problem.model.terms(len(problem.factors)))
    nothing = _refit(problem, jnp.zeros(count), 1)

    def stage(_: Array, carry: tuple[_Choice, Array]) -> tuple[_Choice, Array]:
        best = _refit(problem, _pruned(problem, _path(problem, carry[1], carry[0])).ratios, LAST_REFITS)
        return best, best.ratios / (best.ratios.max() + 1e-300)

    return lax.fori_loop(0, 1 + problem.model.adaptive, stage, (nothing, jnp.ones(count)))[0]


def _path(problem: _Problem, sizes: Array, best: _Choice) -> _Choice:
    """The best of ``best`` and the fits along the path on which each term's penalty is the inverse of its size."""
    first = sizes * problem.pulls(problem.solved(0 * sizes))

    def step(ratios: Array, penalty: Array) -> Array:
        """A majorising step of the convex problem in the ratios, which cannot reach zero by itself."""
        found = problem.solved(ratios)
        pulls = problem.pulls(found)
        growth, norms = jnp.sqrt(sizes * pulls / penalty), ratios * pulls
        fading = (growth < 0.9) & (norms < 1e-3 * norms.sum())
        return jnp.where(fading, 0.0, ratios * growth).clip(max=LARGEST)

    def along(carry: tuple[Array, _Choice], penalty: Array) -> tuple[tuple[Array, _Choice], None]:
        ratios = lax.fori_loop(0, STEPS, lambda _, ratios: step(ratios, penalty), carry[0])
        choice = _refit(problem, ratios, REFITS)
        return (ratios, choose(choice.bic < carry[1].bic, choice, carry[1])), None

    start = jnp.sqrt(first / (first.max() + 1e-300)) / np.sqrt(PENALTIES[0]) / len(problem.y)
    return lax.scan(along, (start, best), (first.max() + 1e-300) * PENALTIES)[0][1]


def _pruned(problem: _Problem, best: _Choice) -> _Choice:
    """Drop the weakest term while that lowers the BIC: on the path, a useless term may come before a useful one."""

    def drop(carry: tuple[_Choice, Array]) -> tuple[_Choice, Array]:
        ratios = carry[0].ratios
        weakest = jnp.argmin(jnp.where(ratios > 0, ratios, jnp.inf))
        tried = _refit(problem, ratios.at[weakest].set(0.0), REFITS)
        better = (tried.bic < carry[0].bic) & (ratios[weakest] > 0)
        return choose(better, tried, carry[0]), better

    return lax.while_loop(lambda carry: carry[1], drop, (best, jnp.asarray(True)))[0]


def _refit(problem: _Problem, ratios: Array, steps: int) -> _Choice:
    """Steps toward the greatest marginal likelihood for the terms that are not zero (MacKay, 1992)."""
    rows = (~jnp.isnan(problem.y)).sum()

    def step(_: Array, carry: tuple[Array, _Choice]) -> tuple[Array, _Choice]:
        ratios, found = carry[0], problem.solved(carry[0])
        noise = (jnp.nan_to_num(problem.y) @ found.weights + 1e-20) / jnp.maximum(rows - 1, 1)
        cost = (ratios > 0).sum() * jnp.log(rows * len(ratios) ** 2)
        choice = _Choice((rows - 1) * jnp.log(noise) + found.log_det() + cost, ratios, noise)
        traces = jnp.maximum(problem.inner(found.precision()), 1e-300)
        ratios = (ratios * problem.pulls(found) / (noise * traces)).clip(max=LARGEST)
        return jnp.where(ratios * traces < 0.02, 0.0, ratios), choose(choice.bic < carry[1].bic, choice, carry[1])

    return lax.fori_loop(0, steps, step, (ratios, _Choice(jnp.full((), jnp.inf), ratios, jnp.ones(()))))[1]
