"""Choosing the number of pieces."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.typing import ArrayLike

from statespace import ConvergenceWarning, Data, Fit, InputError, Quadrature, Status, compare, latents
from statespace.extend import Params, as_array, on_all_cores, quiet_fit, require_count, warn_if_on_bound
from statespace.models.flux.known import KnownFluxes
from statespace.models.flux.model import CHUNK, SourceCounts
from statespace.models.flux.rounding import DIRECTIONS, Rounding, detect_rounding
from statespace.models.flux.turnover import turns_over

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOURCES_A_PIECE = 5
"""No more pieces are tried than have this many sources each."""

BLOCK = 64

COARSE, CLEARLY = 1.15, 2.0
"""The direction of rounding is sought if the faintest cell spans this ratio; another must lower BIC by this much."""

SEARCH_NODES = 20
"""Fewer than the model's own, which are needed only for a law that spans many decades below the counts."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A fitted broken power law, with the comparison that chose its number of pieces. ``select_pieces`` returns one.

    ``slopes``, ``thresholds``, ``log_likelihood`` and ``fit`` are those of the chosen law.

    Attributes:
        pieces: the chosen number of pieces.
        table: ``ss.compare`` of the fits, with a row for each number of pieces.
        fits: each ``Fit``, by its number of pieces.
        model: the chosen model, to hand with ``data`` to any engine, or to ``ss.bootstrap`` for standard errors.
        data: its data.
    """

    pieces: int
    table: pd.DataFrame
    fits: dict[int, Fit]
    model: SourceCounts | KnownFluxes
    data: Data

    @property
    def fit(self) -> Fit:
        return self.fits[self.pieces]

    @property
    def slopes(self) -> np.ndarray:
        return self.fit.params["slopes"]

    @property
    def thresholds(self) -> np.ndarray:
        return self.fit.params["thresholds"]

    @property
    def log_likelihood(self) -> float:
        return float(self.table["log_likelihood"][self.pieces])

    def sources(self) -> pd.DataFrame:
        """Estimate each source's flux under the chosen law.

        Returns:
            A row for each source: the posterior mean ``flux``, with ``sd``, ``median``, ``lower`` and ``upper``.
        """
        y = np.asarray(self.data.y)
        if isinstance(self.model, KnownFluxes):
            return pd.DataFrame({"flux": y, "sd": 0.0, "median": y, "lower": y, "upper": y})
        columns, size = _columns(self.data), min(CHUNK, len(y))
        chunks = (np.resize(columns[first : first + size], (size, 3)).T for first in range(0, len(y), size))
        parts = [latents(self.model, Data(c[0], area=c[1], background=c[2]), self.fit, Quadrature(96)) for c in chunks]
        return pd.DataFrame(np.hstack(parts).T[: len(y)], columns=["flux", "sd", "median", "lower", "upper"])

    def plot(self, draws: Params | None = None) -> "Figure":
        """Draw the logN–logS plot: the number of sources brighter than each flux, and the fitted law.

        Args:
            draws: of the parameters, as from a bootstrap, for a 95% band.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.flux.plots import plot_counts

        return plot_counts(self, draws)

    def __repr__(self) -> str:
        return f"Slopes {self.slopes} from the thresholds {self.thresholds}\n{self.table}"


def select_pieces(
    counts: ArrayLike | None = None,
    area: ArrayLike | None = None,
    background: ArrayLike = 0.0,
    max_pieces: int = 4,
    *,
    fluxes: ArrayLike | None = None,
    limit: float | None = None,
    completeness: ArrayLike | None = None,
    criterion: str = "bic",
    rounding: Rounding | str | None = "auto",
) -> Selection:
    """Fit a broken power law to a catalogue of sources, and choose its number of pieces by BIC or AIC.

    It fits one piece, two, and so on by maximum likelihood. Give either ``counts`` with their ``area``, or ``fluxes``.
    Without a completeness curve, it warns of fluxes whose faint end turns over; see ``completeness_limit``. This is
    what ``statespace flux`` runs.

    Args:
        counts: each source's raw count of photons, which is Poisson with the mean ``area × flux + background``.
        area: the effective area, in counts for each unit of flux: one number, or one for each source.
        background: the expected count from the background, likewise.
        max_pieces: the most to try, but no more than have five sources each.
        fluxes: known exactly, in any unit, in place of the counts.
        limit: the least count, or the least flux, that the catalogue holds.
        completeness: rows of a flux and the share of the sources there that the catalogue holds.
        criterion: ``"bic"`` or ``"aic"``.
        rounding: of the fluxes. By default it is read from their values; ``None`` takes them as exact.

    Returns:
        A ``Selection``, with the chosen ``pieces``, ``slopes`` and ``thresholds``.
    """
    require_count(max_pieces, "The most pieces")
    if criterion not in ("bic", "aic"):
        raise InputError(f"The criterion is bic or aic, not {criterion!r}.")
    if (fluxes is None) == (counts is None) or (counts is None) != (area is None):
        raise InputError("Give either counts with their area, or fluxes.")
    model: Any
    if fluxes is not None:
        model, data = KnownFluxes(completeness=completeness, limit=limit), Data(fluxes)
    else:
        inputs = {name: as_array(x, f"The {name}", float) for name, x in (("area", area), ("background", background))}
        model, data = SourceCounts(completeness=completeness, limit=int(np.ceil(limit or 0))), Data(counts, **inputs)
    model.check(data)
    if len(data) < SOURCES_A_PIECE or (fluxes is not None and np.ptp(np.asarray(data.y)) == 0):
        raise InputError(f"A power law needs at least {SOURCES_A_PIECE} sources, of fluxes that differ.")
    if fluxes is None:
        fitted, rows = _Tallied(completeness=completeness, limit=model.limit), _tally(data)
    else:
        model = _with_rounding(model, data, rounding, min(max_pieces, 2))
        fitted, rows = model, data
        _warn_if_incomplete(model, np.asarray(data.y))

    def fit_with(pieces: int) -> Fit:
        fit = quiet_fit(dataclasses.replace(fitted, pieces=pieces), rows)
        facts = fit.diagnostics | {"rows": len(data), "observed_rows": len(data)}
        return dataclasses.replace(fit, model=model.model_name, diagnostics=facts)

    tried = range(1, min(max_pieces, len(data) // SOURCES_A_PIECE) + 1)
    fits = dict(zip(tried, on_all_cores(fit_with, tried), strict=True))
    table = compare(fits).drop(columns=["log_evidence", "log_evidence_se"]).rename_axis("pieces")
    best = int(table[criterion].idxmin())
    if (status := fits[best].status) != Status.OK:
        warnings.warn(f"The fit of the chosen law is in doubt: {status.message}.", ConvergenceWarning, stacklevel=2)
    warn_if_on_bound(fits[best])
    return Selection(best, table, fits, dataclasses.replace(model, pieces=best), data)


def _with_rounding(model: KnownFluxes, data: Data, given: Rounding | str | None, pieces: int) -> KnownFluxes:
    """The values show the grid. It was rounded to the nearest, unless another direction fits clearly better."""
    if not isinstance(given, Rounding | None) and given != "auto":
        raise InputError(f'The rounding is a Rounding, "auto" or None, not {given!r}.')
    y = np.asarray(data.y)
    if (grid := detect_rounding(y) if isinstance(given, str) else given) is None:
        return model

    def under(rounding: Rounding) -> KnownFluxes:
        """A limit falls to the foot of its cell."""
        limit = model.limit and float(rounding.cells(y.min(), np).lower)
        return dataclasses.replace(model, rounding=rounding, limit=limit)

    def bic(candidate: KnownFluxes) -> float:
        fits = [quiet_fit(dataclasses.replace(candidate, pieces=count), data) for count in range(1, pieces + 1)]
        return min(2 * count * np.log(len(y)) - 2 * (fit.log_likelihood or 0.0) for count, fit in enumerate(fits, 1))

    cell = grid.cells(y.min(), np)
    if not isinstance(given, str) or grid.kind == "log" or cell.upper / cell.lower < COARSE:
        return under(grid)
    ways = [way for way in DIRECTIONS if way != "up" or y.min() > 1.5 * (cell.upper - cell.lower)]
    tried = [under(dataclasses.replace(grid, direction=way)) for way in ways]
    return tried[int(np.argmin(np.array(on_all_cores(bic, tried)) + CLEARLY * (np.arange(len(ways)) > 0)))]


def _warn_if_incomplete(model: KnownFluxes, fluxes: np.ndarray) -> None:
    if model.completeness is None and turns_over(fluxes):
        remedy = "raise --limit" if model.limit else "give --limit auto, a --limit of your own, or --completeness"
        message = f"The faint end is incomplete, as the counts turn over there, so its pieces are not real: {remedy}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


class _Tallied(SourceCounts):
    """Each row stands for as many ``sources`` as are alike. A block of rows that stand for none is skipped."""

    def log_likelihood(self, p: Params, data: Data) -> Array:
        def block(rows: Data) -> Array:
            sources = rows.inputs["sources"]
            return lax.cond(
                sources.any(), lambda: sources @ self.log_sources(p, rows, SEARCH_NODES), lambda: jnp.zeros(())
            )

        large = len(data) > CHUNK
        return lax.map(
            jax.checkpoint(block) if large else block, jax.tree.map(lambda x: x.reshape(-1, BLOCK), data)
        ).sum()


def _columns(data: Data) -> np.ndarray:
    return np.column_stack(
        np.broadcast_arrays(*map(np.asarray, (data.y, data.inputs["area"], data.inputs["background"])))
    )


def _tally(data: Data) -> Data:
    """The distinct rows, padded to one of a few lengths so that catalogues share compiled code."""
    rows, sources = np.unique(_columns(data), axis=0, return_counts=True)
    length = next((size for size in (512, CHUNK) if size >= len(rows)), len(rows) + -len(rows) % CHUNK)
    y, area, background = np.resize(rows, (length, 3)).T
    return Data(y, area=area, background=background, sources=np.pad(sources * 1.0, (0, length - len(rows))))
