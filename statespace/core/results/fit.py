"""The result of ``ss.fit``."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from statespace.core.engine.status import Status
from statespace.core.errors import InputError, InputWarning, listing, warn
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.calls import explained
from statespace.core.model.params import labels
from statespace.core.results.cautions import cautions
from statespace.core.storage.files import PathLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COLUMNS = ("params", "sd", "lower", "upper")
_ERRORS = ("mcse", "ess", "ess_per_second", "r_hat", "ess_tail")
_RECORD = ("model", "engine", "settings", "level", "log_likelihood", "log_evidence")


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model: estimates of its parameters, their uncertainty, and how far they can be trusted.

    ``ss.fit`` returns one, and every verb takes it in place of a dict of parameters. Values are NumPy arrays in dicts
    by the parameters' names, in the order of the prior.

    Attributes:
        params: the optimum, or the posterior mean. Where a mean lies outside the support, as that of a correlation's
            factor does, it is taken on the unconstrained scale.
        sd: the standard error, or the posterior standard deviation.
        lower: the lower end of each parameter's interval.
        upper: the upper end.
        draws: chain × draw × ... for each parameter; empty if the engine gives none.
        log_likelihood: at the optimum, for an optimiser.
        log_evidence: the log marginal likelihood, where the engine gives one; NaN under an improper prior.
        diagnostics: ``converged``, ``message``, ``filter``, timings, and what the engine reports, such as a sampler's
            ``r_hat``, ``ess`` and ``ess_tail``, or an optimiser's ``on_bound``.
        level: the probability that each interval is to hold.
        model: the name of the model.
        engine: the name of the engine.
        settings: the engine's settings.
        components: from reversible jump, chain × draw × slot × ... for each entry of a component. A draw's components
            fill its first slots, in no order, and the other slots are NaN.
        filter: the filter or quadrature of the fit, which a verb uses unless it is given another. A file holds only its
            name and settings.
        axes: for some parameters, each axis's name and labels.
        sample_stats: from an MCMC engine, chain × draw for each statistic of the step that made a draw, such as NUTS's
            ``diverging`` and ``energy``.
    """

    params: Params
    sd: Params
    lower: Params
    upper: Params
    draws: Params
    log_likelihood: float | None
    log_evidence: float | None
    diagnostics: dict[str, Any]
    level: float
    model: str
    engine: str
    settings: dict[str, Any]
    components: Params = field(default_factory=dict)
    filter: Any = None
    axes: dict[str, dict[Any, list[Any]]] = field(default_factory=dict)
    sample_stats: Params = field(default_factory=dict)

    @classmethod
    def of_values(cls, params: Params, model: str, engine: str, converged: bool = True, **facts: Any) -> "Fit":
        """A record of values that were given, or chosen by a rule that says nothing of their errors."""
        values = {name: np.asarray(value, float)[()] for name, value in params.items()}
        unknown = {name: np.nan * value for name, value in values.items()}
        facts |= (Status.OK if converged else Status.NOT_CONVERGED).verdict()
        return cls(values, unknown, unknown, unknown, {}, None, None, facts, 0.95, model, engine, {})

    @property
    def status(self) -> Status:
        """How the fit ended."""
        if "status" in self.diagnostics:
            return Status[self.diagnostics["status"].upper()]
        return Status.OK if self.diagnostics.get("converged") else Status.NOT_CONVERGED

    @property
    def cautions(self) -> list[str]:
        """Sentences on what falls short of the usual standard for MCMC, which is stricter than ``converged``.

        There is one for an R-hat over 1.01, one for a bulk or tail ESS under 400, and one for any divergence.
        """
        return cautions(self.diagnostics, labels({name: np.shape(x) for name, x in self.params.items()}, self.axes))

    def summary(self) -> "pd.DataFrame":
        """The estimates as a table, which prints any ``cautions`` below itself.

        Returns:
            A row for each scalar, with ``estimate``, ``sd``, ``lower`` and ``upper``. A sampler adds the mean's Monte
                Carlo error ``mcse``, the bulk effective sample size ``ess``, ``ess_per_second``, ``r_hat``, and
                ``ess_tail``, the effective sample size for the ends of an interval.
        """
        import pandas as pd

        columns = {"estimate": self.params, "sd": self.sd, "lower": self.lower, "upper": self.upper}
        columns |= {key: self.diagnostics[key] for key in _ERRORS if key in self.diagnostics}
        table = pd.DataFrame(
            {key: np.concatenate([np.ravel(values[name]) for name in self.params]) for key, values in columns.items()},
            index=pd.Index(labels({name: np.shape(x) for name, x in self.params.items()}, self.axes), name="parameter"),
        )
        if "ess" in table:
            table.insert(4, "mcse", table["sd"] / np.sqrt(table["ess"]))
        if notes := self.cautions:
            from statespace.core.results.footnoted import footnoted

            return footnoted(table, notes)
        return table

    def plot(self, names: list[str] | None = None) -> "Figure":
        """Draw the densities and traces of the draws, a search's traces, or else the intervals.

        Args:
            names: the parameters to show; by default all that were estimated. At most twelve scalars are drawn.

        Returns:
            A Matplotlib figure.
        """
        from statespace.core.results.plots import plot_fit

        return plot_fit(self, names)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Hand the fit to ArviZ, for ``az.loo``, ``az.compare``, ``az.bfmi`` and its plots.

        The groups are ``posterior``, ``sample_stats``, ``observed_data``, ``constant_data`` and ``log_likelihood``,
        which has a term for each observed row. For a state-space model a term is the row's density given the rows
        before, so ``az.loo`` scores forecasts of one step. The last three need the model and the data, which a file
        does not hold: give them to ``ss.load``.

        Args:
            log_likelihood: whether to work out those terms, which takes a pass through the data for each draw.

        Returns:
            ``InferenceData`` before version 1 of ArviZ, and an xarray ``DataTree`` from then on.
        """
        if not self.draws:
            raise InputError(f"A fit by {self.engine} has no draws to give ArviZ: use a sampler, or ss.Laplace.")
        from statespace.core.results.export import to_arviz

        return to_arviz(self, _DATA_GROUPS[self](self, log_likelihood) if self in _DATA_GROUPS else {})

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that ``ss.load`` reads back. It holds no code and no data.

        Args:
            path: the file, which is replaced only once the new one is whole.
        """
        from statespace.core.storage import netcdf

        netcdf.write(path, "fit", *self.snapshot(), self.axes)

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Params]]:
        """What ``save`` writes: plain values, and arrays in groups."""
        from statespace.core.storage import netcdf

        groups = {column: getattr(self, column) for column in _COLUMNS} | {"posterior": self.draws}
        groups |= {"components": self.components, "sample_stats": self.sample_stats}
        plain, arrays = {}, {}
        for key, value in self.diagnostics.items():
            if isinstance(value, dict):
                groups[f"diagnostics_{key}"] = value
            elif isinstance(value, np.ndarray):
                arrays[key] = value
            else:
                plain[key] = value
        record = {key: getattr(self, key) for key in _RECORD} | {
            "diagnostics": plain,
            "names": list(self.params),
            "axes": {name: [[axis, netcdf.encoded(x)] for axis, x in own.items()] for name, own in self.axes.items()},
        }
        return record, groups | {"diagnostics": arrays}

    def __repr__(self) -> str:
        through = f" through {self.diagnostics['filter']}" if self.diagnostics.get("filter") else ""
        heading = f"{self.model} by {self.engine}{through}: {self.diagnostics['message']}"
        if on_bound := self.diagnostics.get("on_bound"):
            heading += f", with {listing(on_bound)} on a bound"
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join([heading, table, *self.cautions])


DataGroups = Callable[[Fit, bool], dict[str, Any]]
"""Gives ArviZ's groups that rest on a fit's model and data, with or without the log likelihood."""

_DATA_GROUPS: "weakref.WeakKeyDictionary[Fit, DataGroups]" = weakref.WeakKeyDictionary()
"""They are kept beside the fits and not in them, so that a fit can be pickled whatever its model is."""


def with_data_groups(fit: Fit, groups: DataGroups) -> Fit:
    _DATA_GROUPS[fit] = groups
    return fit


def labeled(fit: Fit, model: BaseModel, data: Any) -> Fit:
    """With the names that the model gives to its parameters' axes, if they suit their shapes."""
    with explained(f"{model.model_name}.parameter_axes"):
        axes = {name: {axis: list(x) for axis, x in own.items()} for name, own in model.parameter_axes(data).items()}
    for name, own in axes.items():
        if name not in fit.params or np.shape(fit.params[name])[: len(own)] != tuple(map(len, own.values())):
            warn(f"{model.model_name}.parameter_axes does not suit the shape of a parameter {name!r}.", InputWarning)
            return fit
    flagged = dict(
        zip(*(labels({k: np.shape(x) for k, x in fit.params.items()}, y) for y in (None, axes)), strict=True)
    )
    on_bound = (
        {"on_bound": [flagged.get(x, x) for x in fit.diagnostics["on_bound"]]}
        if axes and "on_bound" in fit.diagnostics
        else {}
    )
    return replace(fit, axes=axes, diagnostics=fit.diagnostics | on_bound) if axes else fit


def fit_of(record: dict[str, Any], groups: dict[str, Params]) -> Fit:
    """From what ``Fit.snapshot`` gave."""
    from statespace.core.storage import netcdf

    def ordered(group: str) -> Params:
        values = groups.get(group, {})
        return {name: values[name][()] for name in [*record["names"], *values] if name in values}

    diagnostics = record["diagnostics"] | groups.get("diagnostics", {})
    diagnostics |= {g.removeprefix("diagnostics_"): ordered(g) for g in groups if g.startswith("diagnostics_")}
    if "status" not in diagnostics:  # the first release saved only the words for it
        diagnostics |= next((x.verdict() for x in Status if x.message == diagnostics.get("message")), {})
    fields: dict[str, Any] = {column: ordered(column) for column in (*_COLUMNS, "components", "sample_stats")}
    fields["axes"] = {name: {k: netcdf.decoded(x) for k, x in own} for name, own in record.get("axes", {}).items()}
    return Fit(**fields, **{key: record[key] for key in _RECORD}, draws=ordered("posterior"), diagnostics=diagnostics)
