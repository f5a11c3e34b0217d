"""Figure 5.2 of Wong's thesis, drawn for docs/flux.md: the four schemes of EM on one piece with no background."""

import warnings
from pathlib import Path

import numpy as np

import statespace as ss
from statespace.core.results.plots import panels
from statespace.inference.latent.em import SCHEMES
from statespace.models.flux import SourceCounts, simulate_sources

START = {"slopes": [2.0], "least_flux": 2e-17}


def paths():
    warnings.simplefilter("ignore", ss.ConvergenceWarning)  # two of the schemes are too slow to finish
    figure, (axes,) = panels(1, 2, height=2.8, sharey=True)
    for seed, axis in enumerate(axes):
        data = ss.Data(simulate_sources(1, background=0.0, seed=seed)["counts"], area=1e19)
        best = ss.fit(SourceCounts(), data).log_likelihood
        for scheme in SCHEMES:
            path = ss.fit(SourceCounts(), data, ss.EM(scheme), start=START).diagnostics["log_likelihood_path"]
            print(
                f"  {scheme}: {best - path[-1]:.4f} short after {len(path) - 1}; least gain {np.diff(path).min():.0e}"
            )
            axis.plot(best - path, label=scheme)
        axis.set(xlabel="iteration", yscale="log", ylim=(1e-3, None), title=f"data set {seed + 1}")
    axes[0].set_ylabel("log likelihood below the maximum")
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=4)
    figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "em_schemes.png", dpi=100)
