"""The section of a report that checks the model against the data."""

from collections.abc import Callable
from typing import Any

from statespace.core.errors import StateSpaceError
from statespace.core.results.checks import Checks
from statespace.report import Report

MOST_TESTS_SHOWN = 20

ONE_STEP = "Each residual is the error of a prediction from the rows before, on the scale of a standard normal."
BY_ROW = "Each residual is the place of a value in its fitted distribution, on the scale of a standard normal."


def attempted(check: Callable[[], Checks]) -> Checks:
    """The checks, or a note of why there are none. A run's results must not be lost for want of them."""
    try:
        return check()
    except StateSpaceError as error:
        return Checks(None, notes=(f"The model could not be checked. {error}",))


def describe_checks(report: Report, checks: Checks, what: str, pictured: Checks | None = None) -> dict[str, Any]:
    """Add the tests and the figure, and return the entries for summary.json.

    ``what`` says what the residuals are. The figure is of ``pictured``, if that is given.
    """
    report.heading("Checks")
    report.notes([*checks.doubts, *checks.notes])
    if checks.residuals is None and checks.replicates is None:
        return {}
    table = checks.summary()
    if checks.residuals is None:
        report.table(table, f"Statistics of the data, beside those of replicates from the {checks.source}.")
    elif not len(table):
        report.text("There are too few residuals to test.")
        return {}
    else:
        report.text(f"{what} If the model is right they are independent. " + "No test fails." * (not checks.doubts))
        is_long = len(table) > MOST_TESTS_SHOWN
        shown = table.nsmallest(MOST_TESTS_SHOWN // 2, "p_value") if is_long else table
        caption = f"Of {len(table):,} tests, those with the smallest p-values. " * is_long
        caption += "A right model fails any of the tests about 5 times in 100. With many rows, a slight misfit fails."
        report.table(shown.assign(fails=shown["fails"].map({True: "yes", False: "no"})), caption)
    pictured = pictured or checks
    captions = [f"The series with the smallest p-value is {pictured.columns[0]}."] if pictured is not checks else []
    captions += ["The data are in black, among replicates from the model."] * (pictured.replicates is not None)
    captions += ["Under a right model 95% of the residuals' marks lie in the gray bands."] * (
        checks.residuals is not None
    )
    report.figure(pictured.plot(), " ".join(captions))
    return {"checks": table.reset_index().to_dict("records")}
