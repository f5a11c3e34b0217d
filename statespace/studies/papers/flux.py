"""Chapter 5 of Wong's thesis."""

from collections.abc import Iterator
from typing import Any

from statespace.core.model.base import Params
from statespace.models.flux import select_pieces, simulate_sources
from statespace.models.flux.simulate import SETTINGS
from statespace.studies.papers.table import Figure, Paper, column, mean, root_mean_square
from statespace.studies.result import Study

RIGHT = {1: 0.82, 2: 0.99, 3: 0.885, 4: 0.97}
ERRORS = {
    1: ([4.91], [10.6]),
    2: ([3.52, 2.60], [9.17, 10.8]),
    3: ([3.57, 12.9], [11.1, 13.5]),
    4: ([2.72, 3.94, 4.97], [7.16, 9.74, 11.9]),
}


def _select(table: Any) -> Params:
    found = select_pieces(table["counts"], table["area"], table["background"])
    return {"pieces": found.pieces, "thresholds": found.thresholds, "slopes": found.slopes}


def _figures(study: Study) -> Iterator[Figure]:
    for setting, (slopes, thresholds, _) in SETTINGS.items():
        right = column(study, "pieces", scenario=setting) == len(slopes)
        yield Figure(str(setting), "BIC is right", *mean(right), RIGHT[setting])
        for (name, truths), printed in zip(
            {"thresholds": thresholds, "slopes": slopes}.items(), ERRORS[setting], strict=True
        ):
            for index, (truth, theirs) in enumerate(zip(truths, printed, strict=True)):
                errors = 100 * (column(study, f"{name}[{index}]", scenario=setting)[right] / truth - 1)
                yield Figure(str(setting), f"% error of {name}[{index}]", *root_mean_square(errors), theirs)


PIECES = Paper(
    "Wong's thesis, Tables 5.1 and 5.2. Errors are over the catalogues whose number of pieces was chosen rightly.",
    {
        "engine": _select,
        "simulator": lambda truth, design, seed: simulate_sources(truth["setting"], seed=int(seed)),
        "truth": {setting: {"setting": setting} for setting in SETTINGS},
        "replicates": 200,
    },
    _figures,
)
