"""Run the README's example and the tutorial, for their pictures and printouts: python -m docs.picture"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

import statespace as ss
from statespace.core.results.plots import panels

DOCS = Path(__file__).parent
STEP = re.compile(r"(```py(?:thon)?\n(.*?)```\n)(\n```text\n.*?```\n)?(\n!\[[^]]*\]\((.*?)\))?", re.DOTALL)
"""A block of code, and any printout and picture that follow it."""


def draw(model, data, fit, study):
    figure, ((series, posterior, estimates),) = panels(1, 3, height=2.2, width_ratios=[2, 1, 1])
    states = ss.smooth(model, data, fit)
    level, reach = states.mean[:, 0], 1.96 * states.sd[:, 0]
    series.plot(data.t, data.y, ".", color="0.6", markersize=3)
    series.fill_between(data.t, level - reach, level + reach, alpha=0.3, linewidth=0)
    series.plot(data.t, level, data.t, data.latent, "k", linewidth=0.8)
    series.set(title="ss.smooth", xlabel="time", ylabel="y")
    posterior.plot(fit.draws["level_sd"].ravel(), fit.draws["noise_sd"].ravel(), ".", markersize=2, alpha=0.25)
    posterior.set(title="ss.fit, by NUTS", xlabel="level_sd", ylabel="noise_sd")
    estimates.hist(study.table["level_sd"], 30, alpha=0.6)
    estimates.axvline(study.truth["level_sd"], color="black")
    estimates.set(title="ss.study", xlabel="estimate of level_sd", ylabel="replicates")
    return figure


def rerun(page):
    """Put what each block prints and draws in place of the old. Returns the names that the blocks made."""
    names = {"__name__": __name__}

    def run(found):
        block, code, printout, link, path = found.groups("")
        if block.startswith("```py\n") and not printout and not path:  # it is long, and shows nothing
            return block
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if path:
            plt.gcf().savefig(page.parent / path, dpi=110)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block + f"\n```text\n{lines}```\n" * bool(printout) + link

    page.write_text(STEP.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
    return names


if __name__ == "__main__":
    rerun(DOCS / "tutorial.md")
    made = rerun(DOCS.parent / "README.md")
    draw(*(made[name] for name in ("model", "data", "fit", "study"))).savefig(DOCS / "pictures/example.png", dpi=130)
