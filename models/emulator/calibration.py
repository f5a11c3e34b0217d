"""Calibrating a simulator to field data, by least squares and the bootstrap (chapter 4 of Wong's thesis)."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statespace import Checks, ConvergenceWarning, Data, Fit, InputError, Status
from statespace.extend import listing, require_count, require_level
from statespace.models.emulator import posterior
from statespace.models.emulator.base import Emulator
from statespace.models.emulator.code_uncertainty import MOST_RUNS, has_too_many_runs, with_errors
from statespace.models.emulator.columns import columns_of, roles
from statespace.models.emulator.emulate import emulate, named
from statespace.models.emulator.least_squares import judge, least_squares
from statespace.models.emulator.residuals import as_checks, fitted_count, in_turn
from statespace.models.emulator.responses import (
    Emulated,
    Known,
    Response,
    refitted,
    resampled_errors,
    residuals,
    smoothing_errors,
)
from statespace.models.emulator.surface import Surface, robust_cholesky

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """A simulator's estimated parameters, and its discrepancy from the field. ``calibrate`` returns one.

    Intervals are percentiles, of the bootstrap or of the posterior.

    Attributes:
        settings: the names of the inputs that are known in the field.
        bounds: a row for each parameter, with its least and greatest value.
        thetas: the estimate in the first row, and a replicate's in each of the others.
        field: the measurements that were used.
        output: the name of the measured column.
        surface: the emulator, over the settings and then the parameters; ``None`` for a known simulator.
        response: the simulator or its emulator, as each replicate sees it.
        discrepancies: the discrepancy's surface, with a column for each row of ``thetas``. ``discrepancy()`` reads it.
        level: the probability of the intervals.
        status: how the search for the estimate ended, or the sampler.
        posterior: of a Bayesian calibration, the fit of ``KennedyOHagan``.
    """

    settings: list[str]
    bounds: pd.DataFrame
    thetas: np.ndarray
    field: pd.DataFrame
    output: str
    surface: Surface | None
    response: Response
    discrepancies: Surface
    level: float
    status: Status = Status.OK
    posterior: Fit | None = None

    @property
    def params(self) -> dict[str, float]:
        """The estimates, by name."""
        return dict(zip(self.bounds.index, self.thetas[0].tolist(), strict=True))

    @property
    def noise_sd(self) -> float:
        """The standard deviation of the field's measurement errors."""
        return float(self.discrepancies.params["noise_sd"])

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters in each replicate, or in each draw from the posterior."""
        return pd.DataFrame(self.thetas[1:], columns=self.bounds.index)

    @property
    def on_bound(self) -> list[str]:
        """The parameters whose estimates sit on a bound."""
        low, high = self.bounds.to_numpy().T
        return list(self.bounds.index[np.minimum(self.thetas[0] - low, high - self.thetas[0]) < 1e-4 * (high - low)])

    @property
    def fit(self) -> Fit:
        """The same, as the record that ``ss.load`` reads."""
        table = self.summary()
        columns = (table[name].to_dict() for name in ("estimate", "sd", "lower", "upper"))
        draws = {name: column.to_numpy()[None] for name, column in self.draws.items()}
        facts = {"on_bound": self.on_bound, "replicates": len(self.draws), "noise_sd": self.noise_sd}
        facts = self.status.verdict() | facts
        engine = self.posterior.engine if self.posterior else "Bootstrap"
        return Fit(*columns, draws, None, None, facts, self.level, "Calibration", engine, {})  # type: ignore[call-arg]

    def summary(self) -> pd.DataFrame:
        """Tabulate the parameters.

        Returns:
            A row for each: ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        return self._intervals(self.thetas).set_axis(self.bounds.index)

    def simulator(self, settings: Any = None) -> pd.DataFrame:
        """Evaluate the simulator at the calibrated parameters.

        Args:
            settings: a table, or a dict, with a column for each setting; by default the field's.

        Returns:
            A row for each of those: ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        return self._intervals(self._simulated(self._points(settings)))

    def discrepancy(self, settings: Any = None) -> pd.DataFrame:
        """Estimate the discrepancy: reality less the calibrated simulator.

        Args:
            settings: a table, or a dict, with a column for each setting; by default the field's.

        Returns:
            A row for each of those: ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        return self._intervals(self.discrepancies.mean(_or_constant(self._points(settings))).T)

    def predict(self, settings: Any = None, *, noise: bool = False) -> pd.DataFrame:
        """Predict reality: the calibrated simulator plus the discrepancy.

        Args:
            settings: a table, or a dict, with a column for each setting; by default the field's.
            noise: whether the interval is for a new measurement, with its error.

        Returns:
            A row for each of those: ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        x = self._points(settings)
        values = self._simulated(x) + self.discrepancies.mean(_or_constant(x)).T
        values[1:] += noise * np.random.default_rng(0).normal(0, self.noise_sd, values[1:].shape)
        return self._intervals(values)

    def check(self) -> Checks:
        """Check the model of the field, and the emulator of the runs, by their standardised errors.

        Each measurement is predicted by the calibrated simulator and the discrepancy of the measurements before it,
        and each run from the runs before it.

        Returns:
            ``ss.Checks``, with the column ``"field"``, and ``"runs"`` if there is an emulator.
        """
        left = self.discrepancies
        _, errors, sd = in_turn(left.solved, left.y)
        if self.posterior is not None and self.surface is not None:  # that model adds the emulator's covariance
            points = self.surface.pinned(np.c_[self._points(None), np.tile(self.thetas[0], (len(errors), 1))])
            own = np.asarray(left.solved.chol)
            wider = robust_cholesky(own @ own.T + self.surface.covariance(points), left.jitter)
            errors, sd = np.linalg.solve(wider, own @ errors), np.diagonal(wider)
        columns = {"field": (self.field[self.output].to_numpy(float), errors, sd)}
        fitted = len(self.bounds) + fitted_count(left.solved, left.params)
        if self.surface is not None:
            columns["runs"] = in_turn(self.surface.solved, self.surface.y)
            fitted = max(fitted, fitted_count(self.surface.solved, self.surface.params))
        return as_checks(columns, fitted)

    def plot(self) -> "Figure":
        """Draw the distribution of each parameter over the replicates.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.emulator.plots import plot_parameters

        return plot_parameters(self)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)

    def _points(self, settings: Any) -> np.ndarray:
        return columns_of(self.field if settings is None else pd.DataFrame(settings), self.settings, "settings")

    def _simulated(self, x: np.ndarray) -> np.ndarray:
        return self.response.each(x, self.thetas, np.arange(len(self.thetas)))

    def _intervals(self, values: np.ndarray) -> pd.DataFrame:
        again = pd.DataFrame(values[1:])
        lower, upper = again.quantile([(1 - self.level) / 2, (1 + self.level) / 2]).to_numpy()
        return pd.DataFrame({"estimate": values[0], "sd": again.std(), "lower": lower, "upper": upper})


def calibrate(
    field: Any,
    runs: Any,
    output: str,
    *,
    parameters: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    emulator: str | Emulator = "additive",
    discrepancy: str | Emulator = "spline",
    replicates: int = 400,
    undersmooth: float = 1.0,
    resample_design: bool = False,
    level: float = 0.95,
    seed: int = 0,
    noise_sd: float | None = None,
    bayesian: bool = False,
) -> Calibration:
    """Calibrate a computer model: find the parameters that bring it nearest to field data, and the discrepancy left.

    The simulator's inputs are settings, which are known in the field, and parameters, which are not. The estimate is by
    least squares, and the intervals by the bootstrap. This is what ``statespace calibrate`` runs.

    Args:
        field: a table of settings and the measured output.
        runs: a table of the simulator's runs; or the simulator itself, a function that takes each setting's column and
            each parameter by name.
        output: the name of the output's column.
        parameters: the unknowns; by default the columns that only ``runs`` has, or for a function those in ``bounds``.
        bounds: each parameter's least and greatest value, by name; by default its range in the runs.
        emulator: the surface that is fitted to the runs, as ``emulate`` takes it.
        discrepancy: the surface that is fitted to what the simulator leaves of the field, likewise.
        replicates: of the bootstrap; or how many of the posterior's draws to keep.
        undersmooth: the share of the chosen smoothing that the bootstrap's refits use, such as 0.9.
        resample_design: whether the bootstrap also draws the field's settings again, for a design that was random.
        level: the probability of the intervals.
        seed: of the random numbers.
        noise_sd: that of the measurements, if it is known. Fewer of them are then enough.
        bayesian: sample the posterior of ``KennedyOHagan`` instead, which any number of measurements allows.

    Returns:
        A ``Calibration``, with ``summary()``, ``discrepancy()`` and ``predict()``.
    """
    require_count(replicates, "The number of replicates", 0)
    if not 0 < undersmooth <= 1:
        raise InputError(f"undersmooth must lie above 0 and up to 1, but is {undersmooth!r}.")
    if noise_sd is not None and not 0 < noise_sd < np.inf:
        raise InputError(f"The noise's standard deviation must be positive, but is {noise_sd!r}.")
    if bayesian and callable(runs):
        raise InputError("The Bayesian form needs a table of runs: for a JAX function, fit KennedyOHagan itself.")
    level, random = require_level(level), np.random.default_rng(seed)
    field, runs = pd.DataFrame(field), runs if callable(runs) else pd.DataFrame(runs)
    settings, limits = roles(field, runs, output, parameters, bounds or {})
    field = field[~np.isnan(columns_of(field, [output], "field", holes=True)[:, 0])][[*settings, output]]
    x, y = columns_of(field, settings, "field"), field[output].to_numpy(float)
    if not bayesian:
        _require_enough(len(y), len(limits), noise_sd)
    surface = None if callable(runs) else _emulator(runs, field, [*settings, *limits.index], output, emulator)
    response, fit = _response(runs, surface, settings, limits, x, y, replicates, undersmooth, random), None
    if bayesian:
        assert surface is not None
        measured = Data(y, x=_or_constant(x))
        fit = posterior.sampled(surface, measured, limits.to_numpy(), noise_sd, seed)
        drawn = np.concatenate(fit.draws["theta"])
        thetas = np.vstack([fit.params["theta"], drawn[np.linspace(0, len(drawn) - 1, replicates).astype(int)]])
        discrepancies, status = posterior.discrepancies_of(fit, response, measured, x, thetas, random), fit.status
    else:
        weights = np.ones((1 + replicates, len(y)))
        if resample_design:
            weights[1:] = random.multinomial(len(y), np.full(len(y), 1 / len(y)), replicates)
        smoother = dataclasses.replace(named(discrepancy), known_noise=noise_sd) if noise_sd else discrepancy
        thetas, discrepancies, status = _bootstrap(response, x, y, weights, limits, smoother, undersmooth, random)
    found = Calibration(settings, limits, thetas, field, output, surface, response, discrepancies, level, status, fit)
    _warn_of_doubts(found)
    return found


def _require_enough(measurements: int, parameters: int, noise_sd: float | None) -> None:
    if measurements < parameters + (0 if noise_sd else 2):
        what = f"{parameters} parameters{'' if noise_sd else ' and the noise'}"
        remedy = "give --noise-sd, or use --bayesian" if measurements >= parameters else "use --bayesian"
        raise InputError(f"The field has {measurements} measurements, too few for {what}: {remedy}.")


def _emulator(runs: pd.DataFrame, field: pd.DataFrame, names: list[str], output: str, kind: str | Emulator) -> Surface:
    inputs = columns_of(runs, names, "runs")
    fixed = dict(zip(names, np.where(np.ptp(inputs, axis=0) == 0, inputs[0], np.nan), strict=True))
    if unseen := [repr(x) for x in names if x in field and not np.isnan(fixed[x]) and (field[x] != fixed[x]).any()]:
        message = (
            f"The runs never vary {listing(unseen)}, but the field has other values: the emulator gives that no "
            "effect, so any that it has goes to the discrepancy."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return emulate(inputs, columns_of(runs, [output], "runs", holes=True)[:, 0], kind)


def _response(
    runs: Any,
    surface: Surface | None,
    settings: list[str],
    limits: pd.DataFrame,
    x: np.ndarray,
    y: np.ndarray,
    replicates: int,
    undersmooth: float,
    random: np.random.Generator,
) -> Any:
    """The simulator, for the data and then for each replicate. An emulator's replicates carry its uncertainty."""
    if surface is None:
        return Known(runs, settings, list(limits.index))
    response, bounds = Emulated.bootstrapped(surface, replicates, undersmooth, random), limits.to_numpy()
    theta = least_squares(response, *_pooled(x, y[None], np.ones((1, len(y)))), bounds)[0]
    return Emulated(with_errors(response.surface, surface, x, theta, bounds, random.spawn(1)[0]))


def _warn_of_doubts(found: Calibration) -> None:
    if found.status != Status.OK:
        flat = "the field does not determine all the parameters, which --bayesian allows for"
        trouble = (
            found.status.message
            if found.posterior
            else flat
            if found.status == Status.FLAT
            else "its search stopped short"
        )
        warnings.warn(f"The calibration is in doubt: {trouble}.", ConvergenceWarning, stacklevel=3)
    if found.on_bound:
        message = f"The estimate of {listing(found.on_bound)} sits on its bound: the best value may lie beyond it."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if (error := _error_left_out(found)) > found.noise_sd / np.sqrt(len(found.field)):
        message = (
            f"The intervals may be too narrow. With over {MOST_RUNS:,} runs they leave out the emulator's error "
            f"between its runs. At the field's settings that is about {error:.2g}, and the noise {found.noise_sd:.2g}."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _error_left_out(found: Calibration) -> float:
    """The emulator's standard deviation at the estimate, beyond that which the bootstrap's replicates show."""
    if found.surface is None or found.posterior or not has_too_many_runs(found.surface) or len(found.thetas) < 3:
        return 0.0
    x, theta, count = found._points(None), found.thetas[0], len(found.thetas)
    replicated = found.response.each(x, np.tile(theta, (count, 1)), np.arange(count))[1:]
    variance = found.surface.variance(np.c_[x, np.tile(theta, (len(x), 1))])
    return float(np.sqrt(max(variance.mean() - replicated.var(0, ddof=1).mean(), 0.0)))


def _bootstrap(
    response: Response,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    limits: pd.DataFrame,
    discrepancy: str | Emulator,
    undersmooth: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, Surface, Status]:
    """The parameters and the discrepancy, for each row of weights: from the field itself, and then each replicate.

    Also gives the status of the first.
    """
    first, replicates = _pooled(x, y[None], weights[:1]), len(weights) - 1
    theta = least_squares(response, *first, limits.to_numpy())
    smooth = emulate(_or_constant(x), y - response.each(x, theta, np.zeros(1, int))[0], discrepancy)
    errors = resampled_errors(smooth, replicates, random).T - residuals(smooth)
    targets = np.vstack([y, y + errors[:, : len(y)]])
    thetas = least_squares(response, *_pooled(x, targets, weights), limits.to_numpy())
    left = np.pad((targets - response.each(x, thetas, np.arange(len(thetas)))).T, [(0, len(smooth.y) - len(y)), (0, 0)])
    # Like the emulator's, these replicates are centred on the first fit, and carry its smoothing bias.
    left[:, 1:] += residuals(smooth)[:, None] + smoothing_errors(smooth, replicates, random)
    return thetas, refitted(smooth, left, undersmooth), judge(response, *first, limits.to_numpy(), thetas[:1])


def _pooled(x: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, with repeated settings pooled, so that the simulator runs once at each."""
    distinct, places = np.unique(_or_constant(x), axis=0, return_inverse=True)
    totals, sums = (pd.DataFrame(v.T).groupby(places.ravel()).sum().to_numpy().T for v in (weights, weights * targets))
    return distinct[:, : x.shape[1]], sums / np.maximum(totals, 1), totals


def _or_constant(x: np.ndarray) -> np.ndarray:
    return x if x.shape[1] else np.zeros((len(x), 1))
