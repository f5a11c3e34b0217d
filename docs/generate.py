"""Write the page of which engine takes which model: python -m docs.generate"""

from pathlib import Path

import statespace as ss
from tests.grid import cases, engines, refusal


def table(rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def takers(kind, models):
    """A row for each set of engines that take the same models."""
    groups = {}
    for name, method in engines(kind).items():
        taken = tuple(label for label, (model, data) in models.items() if not refusal(model, data, method))
        groups.setdefault(taken, []).append(f"`{name}`")

    def words(taken):
        others = [label for label in models if label not in taken]
        return ", ".join(taken) if len(taken) <= len(others) else "all" + f" but {', '.join(others)}" * bool(others)

    return table([["these", "take"], *([", ".join(names), words(taken)] for taken, names in groups.items())])


def needs(kind):
    def words(method):
        declared = [getattr(method, "first_need", None), *method.all_needs()]
        return "; ".join(need.what for need in declared if need) or "nothing"

    return table([["name", "needs"], *([f"`{name}`", words(method)] for name, method in engines(kind).items())])


def grid():
    models = {label: (case.model, case.blank) for label, case in cases().items()}
    stateful = {label: pair for label, pair in models.items() if isinstance(pair[0], ss.StateSpaceModel)}
    parts = [
        "# Which engine takes which model",
        "Look here to see whether an engine, at its default settings, can fit a model. Any other pair is refused,\n"
        "in a sentence that names what is missing and what would work. `make docs` writes this page from what the\n"
        "engines declare. The models are " + ", ".join(models) + ".\n"
        "The first six are as a user writes them, and the others are shipped. The `StateSpaceModel` is linear and\n"
        "Gaussian, and states its sufficient statistics.",
        "## Fitting engines",
        takers(ss.Engine, models),
        needs(ss.Engine),
        "## Filters",
        "These are for the state-space models: " + ", ".join(stateful) + ".",
        takers(ss.Filter, stateful),
        needs(ss.Filter),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "grid.md").write_text(grid(), encoding="utf-8")
