"""``ss.sbc``: simulation-based calibration (Talts et al., 2018), with the ECDF test of Säilynoja et al. (2022)."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from scipy import stats

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.target import log_likelihood
from statespace.core.errors import EngineError, InputError
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params, require_model
from statespace.core.model.params import layout
from statespace.inference.choose import choose_filter, require_level
from statespace.inference.kinds.pooled import as_one
from statespace.studies.result import Study
from statespace.studies.run import study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NULL_SAMPLES = 20_000
_PREFIX = "rank:"


@dataclass(frozen=True, repr=False, eq=False)
class RankCheck:
    """The ranks from simulation-based calibration and the test that they are uniform, as ``ss.sbc`` returns them.

    ``passed`` is the verdict, ``summary()`` the test of each quantity, and ``plot()`` shows how one fails.

    Attributes:
        ranks: replicate × quantity, with how many of the ``draws`` lay under the truth. Failed fits have none.
        draws: the number of draws among which each truth was ranked.
        alpha: the chance that a right sampler fails, over all the quantities together.
        study: the fits, with their coverage and troubles.
    """

    ranks: pd.DataFrame
    draws: int
    alpha: float
    study: Study

    @property
    def passed(self) -> bool:
        """Whether the ranks of every quantity pass as uniform."""
        return bool(self.summary()["passed"].all())

    @property
    def p_value(self) -> float:
        """The least of the quantities' p-values, with Bonferroni's correction."""
        return float(min(1.0, self.summary()["p_value"].min() * self.ranks.shape[1]))

    def summary(self) -> pd.DataFrame:
        """Test each quantity's ranks for uniformity.

        Returns:
            A row for each, with its ``mean_rank``, which should be near a half, its ``p_value``, ``passed``, and the
                count of ``failures``.
        """
        found = {}
        for name, ranks in self.ranks.items():
            under = self._under(str(name))
            null, least = _null(int(under[-1]), self.draws), _least_tail(under[None])[0]
            # Past the reach of the simulated null, the union bound over the points takes over.
            p = min((1 + (null <= least).sum()) / (1 + len(null)), 2 * self.draws * least, 1.0)
            found[name] = {"mean_rank": ranks.mean() / self.draws, "p_value": p}
        table = pd.DataFrame.from_dict(found, orient="index").rename_axis("quantity")
        return table.assign(passed=table["p_value"] > self.alpha / len(table), failures=self.ranks.isna().sum())

    def ecdf(self, name: str) -> pd.DataFrame:
        """Give the empirical distribution function of one quantity's ranks, with a simultaneous band.

        Args:
            name: the quantity, as in a column of ``ranks``.

        Returns:
            By fractional rank, the ``ecdf``, and the ``lower`` and ``upper`` edges of the band for the whole curve.
        """
        under, shares = np.r_[0, self._under(name)], np.linspace(0, 1, self.draws + 2)
        tail = np.quantile(_null(int(under[-1]), self.draws), self.alpha / self.ranks.shape[1])
        lower, upper = stats.binom.ppf([[tail], [1 - tail]], under[-1], shares)
        return pd.DataFrame({"ecdf": under, "lower": lower, "upper": upper}, pd.Index(shares, name="rank")) / under[-1]

    def plot(self) -> "Figure":
        """Plot the ECDFs less the uniform one. A hump means bias; a wave, a posterior too narrow or too wide.

        Returns:
            The Matplotlib figure.
        """
        from statespace.studies.plots import plot_ranks

        return plot_ranks(self)

    def __repr__(self) -> str:
        verdict = f"{'passes' if self.passed else 'FAILS'} on {len(self.ranks)} replicates of {self.study.model}"
        return f"{self.study.engine} {verdict}\n{self.summary().to_string(float_format='{:.3g}'.format)}"

    def _under(self, name: str) -> np.ndarray:
        return np.bincount(self.ranks[name].dropna().astype(int), minlength=self.draws + 1).cumsum()


def sbc(
    model: BaseModel,
    engine: Engine | None = None,
    *,
    design: Data | Panel,
    replicates: int = 200,
    draws: int = 49,
    alpha: float = 0.01,
    **options: Any,
) -> RankCheck:
    """Simulation-based calibration: check that an engine draws from the posterior (Talts et al., 2018).

    Each replicate draws true values from the prior, simulates data and fits them. If the engine is exact, the truth's
    rank among the draws is uniform, which is tested on the ranks' ECDF (Säilynoja et al., 2022). Beside each parameter,
    the log likelihood is ranked where it can be computed, which catches an engine that ignores the data or the
    parameters' correlations (Modrák et al., 2023).

    Args:
        model: a model with a proper prior.
        engine: one engine that gives draws; by default, that of ``ss.fit``.
        design: the times and inputs of each data set, as an ``ss.Data`` or a panel.
        replicates: how many data sets to simulate.
        draws: how many each fit's draws are thinned to. They must be nearly independent, so keep this under its ESS.
        alpha: the chance that a right sampler fails.
        **options: as for ``ss.study``, such as ``seed``, ``checkpoint`` and ``executor``.

    Returns:
        A ``RankCheck``, whose ``passed`` is the verdict.

    Examples:
        Laplace's approximation is exact for this model, whose posterior is Gaussian.

        >>> model, data, truth = ss.examples.regression()
        >>> ss.sbc(model, ss.Laplace(draws=49), design=data, replicates=64, alpha=0.001).passed
        True
    """
    require_model(model)
    require_count(draws, "The number of draws")
    if isinstance(engine, list | tuple | dict) or not isinstance(design, Data | Panel):
        raise InputError("ss.sbc checks one engine, on one design that is an ss.Data or an ss.Panel.")
    alpha, metrics = require_level(alpha), {"ranks": _Ranks(model, int(draws))}
    found = study(model, engine, truth="prior", design=design, replicates=replicates, metrics=metrics, **options)
    (outcome,) = found.outcomes
    ranks = pd.DataFrame(
        {x.removeprefix(_PREFIX): outcome.column("estimate", x) for x in outcome.names if x.startswith(_PREFIX)}
    )
    if not ranks.count().any():
        raise InputError(f"No replicate gave a rank: {found.troubles()}.")
    return RankCheck(ranks.rename_axis("replicate"), int(draws), alpha, found)


class _Ranks(eqx.Module):
    model: BaseModel
    draws: int

    def __call__(self, estimate: Estimate, data: Data, truth: Params, seed: Any) -> Params:
        model, data = as_one(self.model, data)
        pooled = {name: x.reshape(-1, *x.shape[2:]) for name, x in estimate.draws.items()}
        if (count := min(map(len, pooled.values()), default=0)) < self.draws:
            raise EngineError(f"ss.sbc needs at least {self.draws} draws from each fit, but this engine gives {count}.")
        some = {name: x[(np.arange(self.draws) * count) // self.draws] for name, x in pooled.items()}
        both = {name: jnp.concatenate([jnp.asarray(truth[name])[None], x]) for name, x in some.items() if name in truth}
        shapes, free = layout(model, data)
        ranked = {name: x for name, x in both.items() if name in free or name not in shapes} | _log_likelihoods(
            model, both, data
        )
        # Ties are broken at random, as for a count.
        luck = jax.random.uniform(jax.random.key(seed), (self.draws + 1,))
        wins = luck[1:] < luck[0]
        return {_PREFIX + name: ((x[1:] < x[0]) | ((x[1:] == x[0]).T & wins).T).sum(0) for name, x in ranked.items()}


def _log_likelihoods(model: BaseModel, values: Params, data: Data) -> Params:
    if model.why_no_likelihood() or getattr(filter := choose_filter(model, data, None), "random", False):
        return {}
    return {"log_likelihood": lax.map(lambda p: log_likelihood(model, data, p, filter, None), values)}


def _least_tail(under: np.ndarray) -> np.ndarray:
    """For each row of cumulative counts, the least binomial tail probability along it."""
    total, points = int(under[0, -1]), np.arange(under.shape[1] - 1)
    counts, shares = np.arange(total + 1)[:, None], (points + 1) / under.shape[1]
    tails = np.minimum(stats.binom.cdf(counts, total, shares), stats.binom.sf(counts - 1, total, shares))
    return tails[under[:, :-1], points].min(1)


@functools.lru_cache(maxsize=8)
def _null(replicates: int, draws: int) -> np.ndarray:
    counts = np.random.default_rng(0).multinomial(replicates, np.full(draws + 1, 1 / (draws + 1)), NULL_SAMPLES)
    return _least_tail(counts.cumsum(1))
