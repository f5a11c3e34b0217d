"""Draw the README's picture from the README's own example: python -m docs.picture"""

import re
from pathlib import Path

import statespace as ss
from statespace.core.results.plots import panels

DOCS = Path(__file__).parent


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


if __name__ == "__main__":
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.DOTALL)[1], names)
    draw(*(names[name] for name in ("model", "data", "fit", "study"))).savefig(DOCS / "example.png", dpi=130)
