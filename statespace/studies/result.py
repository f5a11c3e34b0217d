"""What a simulation study found."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statespace.core.errors import InputError, listing
from statespace.core.storage.checkpoint import Checkpoint, Piece
from statespace.core.storage.files import PathLike
from statespace.studies import rows, typeset
from statespace.studies.measures import CRITERIA, MEASURES, Outcome, performance, rate, troubles, with_errors
from statespace.studies.plan import Plan
from statespace.studies.schedule import assembled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The results of a simulation study, as ``ss.study`` returns them.

    ``summary()`` has the bias, RMSE and coverage, and ``table`` has every fit. In a study of several models, engines,
    truths or designs, every table has a level of its index for each of those axes.

    Attributes:
        outcomes: the replicates of each method on each truth and design, from which the tables are made.
        level: the probability that each interval is to hold.
        model: the names of the models.
        engine: the names of the engines.
        filter: the names of the filters, if there are any.
        notes: what had to run replicate by replicate, or to be run again.
        seconds: the time that this process took to run the study.
        compile_seconds: the time that it took to compile it.
        plan: the compiled work, for ``replay`` and ``data``; ``None`` in a study that was loaded.
    """

    outcomes: list[Outcome]
    level: float
    model: str
    engine: str
    filter: str | None
    notes: list[str]
    seconds: float
    compile_seconds: float
    plan: Plan | None

    @staticmethod
    def of(
        outline: dict[str, Any],
        pieces: list[list[Piece]],
        replicates: int | None,
        notes: list[str],
        plan: Plan | None = None,
        seconds: float = 0.0,
        compile_seconds: float = 0.0,
    ) -> "Study":
        outcomes = [
            Outcome(cell["labels"] | method["labels"], cell["truth"], columns)
            for cell, own in zip(outline["cells"], pieces, strict=True)
            for index, method in enumerate(outline["methods"])
            if (columns := assembled(own, index, replicates))
        ]
        model, engine, filter = (
            ", ".join(dict.fromkeys(method[what] for method in outline["methods"] if method[what]))
            for what in ("model", "engine", "filter")
        )
        notes = sorted({note for own in pieces for piece in own for note in piece.record["notes"]}) + notes
        return Study(outcomes, outline["level"], model, engine, filter or None, notes, seconds, compile_seconds, plan)

    @staticmethod
    def load(checkpoint: PathLike) -> "Study":
        """Read what a study's checkpoint holds so far, with no need of its code.

        Args:
            checkpoint: the folder that was given to ``ss.study``.

        Returns:
            A ``Study`` of each cell's replicates, up to the first that is not finished.
        """
        folder = Checkpoint(checkpoint, "study")
        pieces = [list(folder.pieces(cell)) for cell in range(len(folder.record["cells"]))]
        found = Study.of(folder.record, pieces, None, [f"The batch {name} is damaged." for name in folder.damaged])
        if not found.outcomes:
            raise InputError(f"The first batch of the study in {checkpoint} is not finished.")
        return found

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each fit: ``name``, ``name_sd``, ``name_lower`` and ``name_upper`` for each scalar, and so on."""
        table = self._joined([typeset.replicate_table(outcome) for outcome in self.outcomes], self.outcomes)
        last = ["fit_status", "fit_reason", "fit_failed"]
        return table[[*table.columns.drop(last), *last]].astype({"fit_reason": "category"})

    @property
    def truth(self) -> pd.Series:
        return self._summary["truth"]

    def summary(self) -> pd.DataFrame:
        """Summarise how well each parameter was recovered.

        ``failures`` counts the replicates that gave no value. ``unconverged`` counts those whose fit warned; they are
        in the figures, since leaving them out would flatter the engine.

        Returns:
            A row for each parameter and metric, with ``mean``, ``bias``, ``rmse``, ``coverage``, ``width`` and
                ``seconds``. Each has its Monte Carlo standard error, as in ``bias_mcse``.
        """
        return self._summary.copy()

    def selection(self, criterion: str = "bic") -> pd.DataFrame:
        """Count how often each model is chosen as the best, in the replicates where they all have the criterion.

        Args:
            criterion: ``"aic"``, ``"bic"`` or ``"log_evidence"``.

        Returns:
            A row for each model in each cell, with the ``rate`` and its Monte Carlo error.
        """
        if criterion not in self._criteria:
            raise InputError(
                f"Selection needs several models whose engine gives {criterion!r}, of {listing(CRITERIA, 'or')}."
            )
        usable, rates = [x for x in self.outcomes if ("fit", criterion) in x.columns], []
        for outcome in usable:
            rivals = [x for x in usable if x.labels | {"model": ""} == outcome.labels | {"model": ""}]
            values = CRITERIA[criterion] * pd.concat([x.column("fit", criterion) for x in rivals], axis=1)
            best = values.to_numpy().argmin(1) == [x.labels for x in rivals].index(outcome.labels)
            rates.append(rate(pd.Series(best, dtype=float).where(values.notna().all(axis=1))))
        return pd.DataFrame(rates, pd.DataFrame([x.labels for x in usable]).set_index(list(usable[0].labels)).index)

    def frequencies(self, name: str) -> pd.DataFrame:
        """Count how often an estimate or a metric takes each of its values, such as a chosen number of components.

        Args:
            name: that of the estimate or the metric.

        Returns:
            A row for each value, with the ``rate`` and its Monte Carlo error.
        """
        if not (having := [outcome for outcome in self.outcomes if name in outcome.names]):
            raise InputError(f"The study has no estimate or metric {name!r}.")
        columns = [outcome.column("estimate", name) for outcome in having]
        values = np.unique(pd.concat(columns).dropna())
        rates = [[rate((x == value).astype(float).where(x.notna())) for value in values] for x in columns]
        return self._joined([pd.DataFrame(found, pd.Index(values, name=name)) for found in rates], having)

    def paired(self, **baseline: Any) -> pd.DataFrame:
        """Compare each method with a baseline, by paired differences on the same data sets.

        Args:
            **baseline: its labels, such as ``engine="NUTS"``; by default, the first method.

        Returns:
            A row for each other method and parameter, with each measure less the baseline's, and the Monte Carlo error
                of that difference.
        """
        first = {axis: label for axis, label in self.outcomes[0].labels.items() if axis in ("model", "engine")}
        baseline = {axis: str(label) for axis, label in (baseline or first).items()}
        if not baseline or baseline.keys() - first.keys() or len(self._matching(baseline)) == len(self.outcomes):
            raise InputError("A paired difference needs several engines or models, and one of those as the baseline.")
        others, parts = [x for x in self.outcomes if x.labels | baseline != x.labels], []
        for outcome in others:
            cell = {axis: label for axis, label in outcome.labels.items() if axis not in first}
            bases = self._matching(cell | baseline)
            base = next((x for x in bases if x.labels == outcome.labels | baseline), bases[0])
            found = {
                name: with_errors(outcome.scores(name) - base.scores(name))
                for name in outcome.names
                if name in base.names
            }
            parts.append(pd.DataFrame.from_dict(found, orient="index").rename_axis("parameter"))
        return self._joined(parts, others)

    def tidy(self) -> pd.DataFrame:
        """Give the summary in long form, selection rates included.

        Returns:
            A row for each figure, with the study's axes, ``parameter``, ``measure``, ``value`` and ``mcse``.
        """
        parts = [
            self._summary[[x, f"{x}_mcse"]].set_axis(["value", "mcse"], axis=1).assign(measure=x) for x in MEASURES
        ]
        for criterion in self._criteria:
            rates = self.selection(criterion).rename(columns={"rate": "value", "rate_mcse": "mcse"})
            parts.append(rates.assign(parameter="", measure=f"selected_by_{criterion}"))
        table = pd.concat([part.reset_index() for part in parts]).dropna(subset="value", ignore_index=True)
        return table[[*self._summary.index.names, "measure", "value", "mcse"]]

    def to_markdown(self) -> str:
        """Typeset the summary in Markdown.

        Returns:
            The table's text, with each Monte Carlo error in brackets.
        """
        return typeset.markdown(typeset.compact(self._summary))

    def to_latex(self) -> str:
        """Typeset the summary in LaTeX.

        Returns:
            A ``tabular`` for the package booktabs, with each Monte Carlo error in brackets.
        """
        return typeset.latex(typeset.compact(self._summary))

    def troubles(self) -> str:
        """How many fits ended in each bad way, in words; empty if none did."""
        return troubles(self.outcomes)

    def plot(self) -> "Figure":
        """Plot histograms of the estimates round the truth; or for a grid, its measures with their errors.

        Returns:
            The Matplotlib figure.
        """
        from statespace.studies.plots import plot_estimates, plot_measures

        return plot_estimates(self.outcomes[0]) if len(self.outcomes) == 1 else plot_measures(self._summary, self.level)

    def part(self, **labels: Any) -> Outcome:
        """One method's replicates in one cell: the first that has these labels."""
        return self._matching(labels)[0]

    def data(self, replicate: int, **labels: Any) -> Any:
        """Simulate one replicate's data set again.

        Args:
            replicate: its number, from zero.
            **labels: in a grid, those that pick the cell. The first cell that has them is taken.

        Returns:
            The data set, just as it was fitted.
        """
        _, source, one = self._replicate(replicate, labels)
        return source.shown(one.drawn)

    def replay(self, replicate: int, **labels: Any) -> Any:
        """Fit one replicate again, to look at it in full.

        Args:
            replicate: its number, from zero.
            **labels: in a grid, those that pick the cell and the method, such as ``engine="NUTS"``.

        Returns:
            Its whole ``Fit``, draws and all; or what its estimator returns, or raises.
        """
        method, source, one = self._replicate(replicate, labels)
        return method.replay(source, one)

    def __repr__(self) -> str:
        count = len(self.outcomes[0].columns[rows.STATUS])
        heading = f"{count} replicates{f' of {self.model}' * bool(self.model)} by {self.engine}"
        shown = typeset.compact(self._summary).to_string(index=False, max_rows=60)
        return "\n".join([heading, shown, *(f"Note: {note}" for note in self.notes)])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        found = [{name: performance(x, name) for name in x.names or x.truth or ["any"]} for x in self.outcomes]
        parts = [pd.DataFrame.from_dict(one, orient="index").rename_axis("parameter") for one in found]
        return self._joined(parts, self.outcomes)

    @property
    def _criteria(self) -> list[str]:
        having = {
            name: {x.labels.get("model") for x in self.outcomes if ("fit", name) in x.columns} for name in CRITERIA
        }
        return [name for name, models in having.items() if len(models) > 1]

    def _joined(self, parts: list[pd.DataFrame], outcomes: list[Outcome]) -> pd.DataFrame:
        if not (axes := list(self.outcomes[0].labels)):
            return parts[0]
        keys = [tuple(outcome.labels.values()) for outcome in outcomes]
        levels = [list(dict.fromkeys(labels)) for labels in zip(*keys, strict=True)]  # in order, so look-ups are quick
        return pd.concat(parts, keys=keys if axes[1:] else levels[0], levels=levels, names=axes)

    def _matching(self, labels: dict[str, Any]) -> list[Outcome]:
        for axis, label in labels.items():
            known = dict.fromkeys(repr(x.labels[axis]) for x in self.outcomes if axis in x.labels)
            if repr(str(label)) not in known:
                raise InputError(f"The study has no {axis} {label!r}: it has {listing(known)}.")
        found = [x for x in self.outcomes if all(x.labels[axis] == str(label) for axis, label in labels.items())]
        if not found:
            raise InputError(f"No part of the study has all of {labels}.")
        return found

    def _replicate(self, replicate: int, labels: dict[str, Any]) -> tuple[Any, ...]:
        if self.plan is None:
            raise InputError("A checkpoint holds no code: to replay, call ss.study again with checkpoint= that folder.")
        outcome = self.part(**labels)
        if not isinstance(replicate, numbers.Integral) or not 0 <= replicate < len(outcome.columns[rows.STATUS]):
            raise InputError(f"The replicates are 0 to {len(outcome.columns[rows.STATUS]) - 1}, not {replicate!r}.")
        cell, method = divmod([x.labels for x in self.outcomes].index(outcome.labels), len(self.plan.methods))
        return self.plan.methods[method], *self.plan.replicate(cell, int(replicate))
