"""§6 of Konomi et al. (2013)."""

from collections.abc import Iterator
from typing import Any

from statespace.core.model.base import Params
from statespace.models.particles import find_particles, match_labels, simulate_micrograph
from statespace.studies.papers.table import Figure, Paper, column, mean
from statespace.studies.result import Study

REPULSIONS = (40, 10)


def _count(truth: Any, seed: int) -> Params:
    census, table = find_particles(truth.image, seed=seed), truth.table
    pairs = match_labels(truth.labels, census.labels)
    # A shape cannot be told from its unstretched kin under an aspect of 1.2.
    plain = table["shape"].isin(["ellipse", "rectangle"]) & (table["aspect_ratio"] < 1.2)
    clear = table.index[(table["visible"] > 0.97) & ~plain]
    right = sum(i in pairs and table["shape"][i] == census.table["shape"][pairs[i]] for i in clear)
    scores = {
        "found": len(pairs) / len(table),
        "false": len(census.table) - len(pairs),
        "clear": len(clear),
        "right": right,
    }
    row = census.fit.summary().loc["repulsion"]
    return scores | {"repulsion": row["estimate"], "repulsion_lower": row["lower"], "repulsion_upper": row["upper"]}


def _figures(study: Study) -> Iterator[Figure]:
    for repulsion in REPULSIONS:
        found, false, clear, right = (
            column(study, x, scenario=repulsion) for x in ("found", "false", "clear", "right")
        )
        share, setting = right.sum() / clear.sum(), f"γ₂ = {repulsion}"
        yield Figure(setting, "objects found", *mean(found))
        yield Figure(setting, "false objects an image", *mean(false))
        yield Figure(setting, "right shape", share, (right - share * clear).sem() / clear.mean())
        yield Figure(setting, "γ₂ covered", *mean(study.part(scenario=repulsion).scores("repulsion")["coverage"]))


OBJECTS = Paper(
    "Konomi et al. (2013), §6, which fits one image for each setting and prints no rates.",
    {
        "engine": _count,
        "simulator": lambda truth, design, seed: simulate_micrograph(repulsion=truth["repulsion"], seed=int(seed)),
        "truth": {repulsion: {"repulsion": float(repulsion)} for repulsion in REPULSIONS},
        "replicates": 20,
    },
    _figures,
)
