"""``statespace fit``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options
from statespace.cli.options import column_flag

if TYPE_CHECKING:
    from statespace.io import TableFormat


_engine_flag = options.panel("The engine")


@options.reads_tables
def fit(
    model: Annotated[
        str, typer.Argument(metavar="MODEL.py:NAME", help="A model class, an instance or a NumPyro function.")
    ],
    file: Annotated[Path, typer.Argument(metavar="DATA", help="A table, as text or xlsx.")],
    out: options.Out = None,
    seed: options.Seed = 0,
    y: Annotated[list[str] | None, column_flag("What is observed; repeat it for a vector.")] = None,
    time: Annotated[str | None, column_flag("Each row's time, as a number or a date.")] = None,
    series: Annotated[str | None, column_flag("Each row's series, if there are several; they share the model.")] = None,
    engine: Annotated[str | None, _engine_flag("NAME", "Such as nuts, adaptive-mh or maximum-likelihood.")] = None,
    filter: Annotated[str | None, _engine_flag("NAME", "Such as kalman, ukf, quadrature, particle or twisted.")] = None,
    draws: Annotated[int | None, _engine_flag("N", "The draws kept from each chain.")] = None,
    warmup: Annotated[int | None, _engine_flag("N", "The steps that each chain takes first.")] = None,
    chains: Annotated[int | None, _engine_flag("N", "The number of chains.")] = None,
    particles: Annotated[int | None, _engine_flag("N", "Use a particle filter of this size.")] = None,
    check: Annotated[
        bool,
        typer.Option(help="Compare an approximate filter with an unbiased one.", rich_help_panel="The engine"),
    ] = True,
    *,
    written: "TableFormat",
) -> None:
    """Fit your own model to a table."""
    import statespace as ss
    from statespace.cli.columns import choose_columns
    from statespace.cli.engines import make_engine, make_filter
    from statespace.cli.job import Job
    from statespace.cli.model_file import ModelFile
    from statespace.cli.runs.checks_report import BY_ROW, ONE_STEP, attempted, describe_checks
    from statespace.cli.runs.fit_report import as_in_file, describe_fit, fit_headline, states_table
    from statespace.inference.kinds.pooled import pooled
    from statespace.io import read_table

    source = ModelFile(model)
    job = Job("fit", out or options.default_folder(file, "fit"), [source.path, file], ["parameters.csv", "states.csv"])
    with job.working(f"Reading {file.name}"):
        table = read_table(file, written)
        with source.loaded() as instance:
            has_states = isinstance(pooled(instance).model, ss.StateSpaceModel)
            columns = choose_columns(table, y or [], time, in_time_order=has_states, series=series)
            job.notes += columns.notes
            sizes = {"draws": draws, "warmup": warmup, "chains": chains}
            chosen = make_engine(instance, columns.data, engine, make_filter(filter, particles), sizes)
            job.say(f"Fitting {instance.model_name} by {chosen.name}")
            result = ss.fit(instance, columns.data, chosen, seed, check=check)
            job.say("Checking the model")
            checks = as_in_file(attempted(lambda: ss.check(instance, columns.data, result, None, seed)), columns)
            job.notes += result.cautions * result.diagnostics["converged"] + checks.doubts
            states = None
            if has_states:
                job.say("Smoothing the states")
                states = ss.smooth(instance, columns.data, result, chosen.filter, seed)
        job.say("Writing the results")
        report = job.report(f"{result.model} on {file.name}", fit_headline(result))
        describe_fit(report, result, states, columns)
        facts = describe_checks(report, checks, ONE_STEP if has_states else BY_ROW)
        tables = {"parameters.csv": result.summary().reset_index()}
        tables |= {"states.csv": states_table(states, columns)} if states else {}
        names = {"y": columns.y, "time": columns.time, "inputs": columns.inputs} | (
            {"series": columns.series} if series else {}
        )
        job.write(result, report, tables, rows=len(columns.times), columns=names, seed=seed, **facts)
    job.show(fit_headline(result), result.summary())
