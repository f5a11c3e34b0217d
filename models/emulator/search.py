"""Minimising a costly function in batches (chapter 3 of Wong's thesis)."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from statespace import Fit, InputError
from statespace.extend import PathLike, as_array, files, one_blas_thread, require_count
from statespace.models.emulator import improvement
from statespace.models.emulator.cosso import Cosso
from statespace.models.emulator.emulate import fitted, tuned
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.optimum import Optimum
from statespace.models.emulator.regression import Scales
from statespace.models.emulator.surface import Surface

LEAST_RUNS = 3


class Search:
    """Bayesian optimisation by ask and tell, for a costly function that you run yourself.

    Ask for a batch of points, run them as you like, and tell their values. Each batch after the first maximises the
    expected improvement under a Gaussian process. For a Python function, ``minimize`` runs this loop.

    Args:
        bounds: the least and the greatest value of each input, as pairs.
        initial: the size of the first batch, a Latin hypercube.
        batch_size: the size of each later one.
        seed: of the random numbers.
        select: whether to find the inputs that matter, by ACOSSO, and search over those alone.
        path: a file to save to after every ``ask`` and ``tell``. If it exists, the search goes on from it.

    Attributes:
        runs: the points that have been told, a row each.
        values: their values.
        pending: the points that were asked for and have not been told.

    Examples:
        >>> from statespace.models.emulator import Search, branin
        >>> search = Search([(0, 1), (0, 1)], initial=20)
        >>> points = search.ask()
        >>> search.tell(points[:15], branin(points[:15]))
        >>> len(search.pending)
        5
    """

    def __init__(
        self,
        bounds: Any,
        initial: int = 100,
        batch_size: int = 10,
        seed: int = 0,
        *,
        select: bool = True,
        path: PathLike | None = None,
    ) -> None:
        for value, what, least in (
            (initial, "first batch's size", 1),
            (batch_size, "batch size", 1),
            (seed, "seed", 0),
        ):
            require_count(value, f"The {what}", least)
        self.bounds, self.path = checked_bounds(bounds), path
        self.initial, self.batch_size, self.seed, self.select = int(initial), int(batch_size), int(seed), bool(select)
        self.runs, self.values, self.pending = (
            np.zeros((0, len(self.bounds))),
            np.zeros(0),
            np.zeros((0, len(self.bounds))),
        )
        self._result: Optimum | None = None
        if path is not None and Path(path).exists():
            self._restore(files.read(path, "search")[1]["search"], path)

    @classmethod
    def load(cls, path: PathLike) -> "Search":
        """Go on with a saved search, with its own settings.

        Args:
            path: the file, to which it goes on saving.

        Returns:
            The search.
        """
        settings, groups = files.read(path, "search")
        search = cls(groups["search"]["bounds"], **settings)
        search._restore(groups["search"], path)
        return search

    def save(self, path: PathLike) -> None:
        """Write the settings, the runs and the pending points, for ``Search.load``.

        Args:
            path: of the netCDF file.
        """
        settings = {name: getattr(self, name) for name in ("initial", "batch_size", "seed", "select")}
        arrays = {name: getattr(self, name) for name in ("bounds", "runs", "values", "pending")}
        files.write(path, "search", settings, {"search": arrays})

    def ask(self) -> np.ndarray:
        """Give the points to run next: those that are pending, or else a new batch.

        Returns:
            Point × input.
        """
        if not len(self.pending):
            low, high = self.bounds.T
            self.pending = (low + (high - low) * self._propose()).clip(low, high)
            self._keep()
        return self.pending.copy()

    def tell(self, x: Any, y: Any) -> None:
        """Record one run or several, asked for or not. Each settles the pending point that it equals to five digits.

        Args:
            x: a point, or rows of points.
            y: the value at each. NaN records a failed run, whose neighbourhood is then avoided.
        """
        x, y = np.atleast_2d(as_array(x, "x", float)), np.atleast_1d(as_array(y, "y", float))
        if y.ndim != 1 or x.shape != (len(y), len(self.bounds)) or not np.isfinite(x).all():
            raise InputError(
                f"Tell finite rows of {len(self.bounds)} inputs and one y for each, not {x.shape} and {y.shape}."
            )
        self.runs, self.values = np.vstack([self.runs, x]), np.append(self.values, np.where(np.isfinite(y), y, np.nan))
        settled = cdist(self._unit(self.pending), self._unit(x), "chebyshev").min(1, initial=np.inf) < 1e-5
        # A whole batch that was rounded or changed by hand still answers the question.
        self.pending = self.pending[:0] if len(x) >= len(self.pending) else self.pending[~settled]
        self._result = None
        self._keep()

    def result(self) -> Optimum:
        """Estimate the minimum from the runs so far, of which three must have a value.

        Returns:
            An ``Optimum``.
        """
        if (good := int(np.isfinite(self.values).sum())) < LEAST_RUNS:
            raise InputError(
                f"Only {good} of {len(self.values)} runs gave a value, and an emulator needs {LEAST_RUNS}."
            )
        self._result = self._result or self._emulate()
        return self._result

    @one_blas_thread()
    def _propose(self) -> np.ndarray:
        random = np.random.default_rng([self.seed, len(self.values), 0])
        if len(self.values) < self.initial or np.isfinite(self.values).sum() < LEAST_RUNS:
            return improvement.latin_hypercube(
                max(self.initial - len(self.values), 0) or self.batch_size, len(self.bounds), random
            )
        found = self.result()
        active = np.isin(np.arange(len(self.bounds)), found.active)
        return improvement.next_batch(
            found.surface, self._unit(self.runs), active, found.log_chance, self.batch_size, random
        )

    @one_blas_thread()
    def _emulate(self) -> Optimum:
        unit, (low, high) = self._unit(self.runs), self.bounds.T
        active, log_chance = self._active(unit), self._log_chance(unit)
        surface, fit = self._tuned(unit, self.values, active)

        def score(points: np.ndarray) -> np.ndarray:
            return np.where(log_chance(points) < np.log(0.5), -np.inf, -surface.mean(points))

        random = np.random.default_rng([self.seed, len(self.values), 1])
        good = unit[np.isfinite(self.values)].clip(0, 1)
        points, scores = improvement.refined(score, good, active, (0.2, 0.05, 0.01, 2e-3, 3e-4), random)
        best = points[scores.argmax()]
        value, sd = float(surface.mean(best[None])[0]), float(np.sqrt(surface.variance(best[None])[0]))
        place, chosen = low + (high - low) * best, np.flatnonzero(active).tolist()
        return Optimum(
            place, value, sd, chosen, surface, fit, self.runs, self.values, self.bounds, log_chance, self.seed
        )

    def _active(self, unit: np.ndarray) -> np.ndarray:
        """The inputs of ACOSSO's terms; or all, if it finds none."""
        inputs, model = unit.shape[1], Cosso()
        if self.select and inputs > 1:
            sizes = fitted(unit, self.values, model, self._room)[2].params["term_sd"]
            if used := [j for term, size in zip(model.terms(inputs), sizes, strict=True) if size > 0 for j in term]:
                return np.isin(np.arange(inputs), used)
        return np.ones(inputs, bool)

    def _log_chance(self, unit: np.ndarray) -> improvement.Chance:
        """From a second process, through whether each run succeeded."""
        succeeded = np.isfinite(self.values)
        if succeeded.all():
            return lambda points: np.zeros(len(points))
        surface, _ = self._tuned(unit, succeeded * 1.0, np.ones(unit.shape[1], bool))
        noise = max(float(surface.params["noise_sd"]), 0.05) ** 2
        return lambda points: special.log_ndtr((surface.mean(points) - 0.5) / np.sqrt(surface.variance(points) + noise))

    def _tuned(self, unit: np.ndarray, y: np.ndarray, active: np.ndarray) -> tuple[Surface, Fit]:
        center, spread = np.nanmean(y), np.nanstd(y)
        spread = spread if spread > 1e-14 * abs(center) else abs(center) or 1.0
        box = Scales(np.zeros(len(active)), np.ones(len(active)), np.asarray(center), np.asarray(spread, float))  # type: ignore[arg-type]
        return tuned(unit, y, GaussianProcess(active=active, scales=box), self._room)

    @property
    def _room(self) -> int:
        return self.initial + 5 * self.batch_size

    def _unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self.bounds[:, 0]) / np.ptp(self.bounds, axis=1)

    def _restore(self, saved: dict[str, np.ndarray], path: PathLike) -> None:
        if not np.array_equal(saved["bounds"], self.bounds):
            raise InputError(f"{path} holds a search with other bounds: {saved['bounds'].tolist()}.")
        self.runs, self.values, self.pending, self.path = saved["runs"], saved["values"], saved["pending"], path

    def _keep(self) -> None:
        if self.path is not None:
            self.save(self.path)


def minimize(
    f: Callable[[np.ndarray], float],
    bounds: Any,
    initial: int = 100,
    batches: int = 5,
    batch_size: int = 10,
    seed: int = 0,
    *,
    select: bool = True,
    path: PathLike | None = None,
) -> Optimum:
    """Minimise a costly function, noisy or not, in few runs, by Bayesian optimisation.

    It makes ``initial + batches × batch_size`` runs of a ``Search``.

    Args:
        f: takes one point, as a vector, and returns a number; NaN or ``None`` if the run failed.
        batches: how many batches follow the first.
        bounds: the least and the greatest value of each input, as pairs.
        initial: the size of the first batch, a Latin hypercube.
        batch_size: the size of each later one.
        seed: of the random numbers.
        select: whether to find the inputs that matter, by ACOSSO, and search over those alone.
        path: a file to which each run is saved as it ends, so that the same call goes on after a crash.

    Returns:
        An ``Optimum``: the estimated minimiser ``x``, its ``value``, the ``active`` inputs, and ``credible_set()``.
    """
    require_count(batches, "The number of batches", 0)
    search = Search(bounds, initial, batch_size, seed, select=select, path=path)
    while (left := initial + batches * batch_size - len(search.values)) > 0:
        for point in search.ask()[:left]:
            value = f(point.copy())
            search.tell(point, np.nan if value is None else np.ravel(value))
    return search.result()


def checked_bounds(bounds: Any) -> np.ndarray:
    bounds = as_array(bounds, "The bounds", float)
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
        raise InputError(f"The bounds must be a pair for each input, but have shape {bounds.shape}.")
    if (bad := ~(np.isfinite(bounds).all(1) & (bounds[:, 0] < bounds[:, 1]))).any():
        raise InputError(
            f"The bounds of input {bad.argmax()} must be finite and rising, but are {bounds[bad][0].tolist()}."
        )
    return bounds
