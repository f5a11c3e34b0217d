"""Chapter 2 and appendix A of Wong's thesis."""

from collections.abc import Iterator

import numpy as np

from statespace.core.model.base import Params
from statespace.models import diffusion
from statespace.models.diffusion.simulate import Scan, own_bundle_share
from statespace.studies.papers.table import Figure, Paper, column, mean
from statespace.studies.result import Study


def voxel_scores(truth: np.ndarray, found: np.ndarray) -> Params:
    errors = diffusion.angular_errors(truth, found)
    return {"right count": np.isfinite(errors).mean(), "squared angle": np.nanmean(errors**2)}


def _fit_voxels(scan: Scan) -> Params:
    return voxel_scores(scan.directions, diffusion.fit_voxels(*scan[:3]).directions)


def _voxel_figures(study: Study) -> Iterator[Figure]:
    for setting, printed in {1: (0.995, 2.48), 2: (0.995, 20.7), 3: (0.99, 28.6)}.items():
        for name, theirs in zip(("right count", "squared angle"), printed, strict=True):
            yield Figure(str(setting), name, *mean(column(study, name, scenario=setting)), theirs)


VOXELS = Paper(
    "Wong's thesis, Table A.1. A replicate is 200 voxels, and angles are in degrees.",
    {
        "engine": _fit_voxels,
        "simulator": lambda truth, design, seed: diffusion.simulate_voxels(truth["setting"], seed=seed),
        "truth": {setting: {"setting": setting} for setting in (1, 2, 3)},
        "replicates": 10,
    },
    _voxel_figures,
)


def _fit_field(scan: Scan) -> Params:
    found = diffusion.fit_volume(*scan[:3], bvec_frame="voxel", mask=scan.directions.any((-1, -2)))
    both, scores = scan.directions.any(-1).all(-1), Params()
    for stage, peaks in (("raw", found.peaks_raw), ("smoothed", found.peaks)):
        right, squared = voxel_scores(scan.directions[both], peaks[both]).values()
        scores |= {f"{stage} right count": right, f"{stage} angle": np.sqrt(squared)}
    bundles = enumerate(("stronger", "weaker"))
    return scores | {f"tracts kept to the {name}": own_bundle_share(found, scan.directions, i) for i, name in bundles}


def _field_figures(study: Study) -> Iterator[Figure]:
    names = [f"{stage} {what}" for stage in ("raw", "smoothed") for what in ("right count", "angle")]
    for snr, printed in {20: (0.994, 4.43, 1.0, 0.993), 10: (0.752, 10.6, 0.754, 2.49)}.items():
        for name in study.part(scenario=snr).names:
            theirs = dict(zip(names, printed, strict=True)).get(name, np.nan)
            yield Figure(f"SNR {snr}", name, *mean(column(study, name, scenario=snr)), theirs)


CROSSING = Paper(
    "Wong's thesis, Table 2.1, where fibers cross, in degrees. Ours is a field like the one that it pictures.",
    {
        "engine": _fit_field,
        "simulator": lambda truth, design, seed: diffusion.simulate_crossing(truth["snr"], seed=seed),
        "truth": {snr: {"snr": snr} for snr in (20, 10)},
        "replicates": 5,
    },
    _field_figures,
)
