"""Nanoparticles: §6 of Konomi et al., real micrographs beside a watershed, and how a move's cost grows."""

import dataclasses
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage
from skimage import feature, filters, segmentation

import statespace as ss
from benchmarks.table import within
from benchmarks.timing import once, peak_gb
from statespace.inference.verbs.fitting import quiet_fit
from statespace.io import read_images
from statespace.models.particles import f1_score, find_particles, match_labels, simulate_micrograph, survey

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
READINGS = ["ours", "with size", "our start", "threshold", "watershed"]


def simulation():
    print(ss.reproduce("particles"), "Targets: 95% found, 95% of shapes right, γ₂ covered at about 95%.", sep="\n")


def sweeps():
    """Ten objects in 200 × 200 pixels. A sweep is 40 moves and one exchange."""
    found = survey(simulate_micrograph().image)
    engine = ss.ReversibleJump(draws=1000, thin=10, warmup=2000, chains=1, sweep=40, exchange=ss.Exchange(steps=64))
    _, seconds = once(lambda: quiet_fit(found.model, found.data, engine))
    yield within("12,000 sweeps, compiling included", seconds, "s", 60)


def peers(image, truth):
    """Otsu's threshold, and a watershed. Both are told the polarity, and the watershed the true median radius."""
    smooth = filters.gaussian(image, 2) * np.sign(image[truth == 0].mean() - image[truth > 0].mean())
    dark, radius = smooth < filters.threshold_otsu(smooth), median_radius(truth)
    depth, markers = ndimage.distance_transform_edt(dark), np.zeros(dark.shape, int)
    peaks = feature.peak_local_max(depth, int(0.8 * radius), radius / 4, exclude_border=False)
    markers[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    return ndimage.label(dark)[0], segmentation.watershed(-depth, markers, mask=dark)


def median_radius(truth):
    return np.sqrt(np.median(np.unique(truth[truth > 0], return_counts=True)[1]) / np.pi)


def scored(masks):
    """Print a row for each image, and their summary. Returns the seconds that each took."""
    rows = {}
    for mask in masks:
        image, truth = (next(read_images(path)) for path in (str(mask).replace("_mask", ""), mask))
        with warnings.catch_warnings(action="ignore"):
            census, seconds = once(lambda image=image: find_particles(image))
            sized = find_particles(image, size=2 * median_radius(truth))
        found = census.labels, sized.labels, census.survey.start.labels, *peers(image, truth)
        scores = dict(zip(READINGS, (f1_score(truth, labels) for labels in found), strict=True))
        rows[mask.stem[:-5]] = scores | {"fit": census.quality.score, "warned": census.quality.poor, "seconds": seconds}
    table = pd.DataFrame.from_dict(rows, orient="index")
    bad, good = table["warned"][table["ours"] < 0.5], table["warned"][table["ours"] > 0.8]
    print(table.round(2).to_string(), table[READINGS].agg(["mean", "min"]).round(3).to_string(), sep="\n")
    print(f"Warned of {bad.sum()} of {len(bad)} under 0.5, and of {good.sum()} of {len(good)} over 0.8.")
    return table["seconds"]


def held_out():
    """16 random micrographs of the EMPS set, in one process. It is skipped without the images. It also prints F1."""
    if masks := sorted((DATA / "micrographs").glob("*_mask.png"))[2::3]:
        seconds = scored(masks)
        yield within("the first image, compiling included", seconds.iloc[0], "s")
        yield within("the median image", seconds.median(), "s", 20)
        yield within("the slowest", seconds.max(), "s", 90)


def real():
    """Six clean micrographs of that set, likewise. It also prints F1."""
    if masks := sorted((DATA / "tem").glob("*_mask.png")):
        yield within("the slowest clean image, compiling included", scored(masks).max(), "s", 90)


def intervals():
    """How often the 95% interval of area holds the truth, in 12 images of each kind."""
    kinds = {"§6's noise": {}, "noisier": {"noise_sd": 20.0, "dependence": 0.9}, "with flaws": {"flaws": 1.0}}
    rows = []
    for (kind, settings), seed in itertools.product(kinds.items(), range(1000, 1012)):
        truth = simulate_micrograph(seed=seed, **settings)
        with warnings.catch_warnings(action="ignore"):
            census = find_particles(truth.image)
        for true, found in match_labels(truth.labels, census.labels).items():
            area, row = truth.table["area"][true], census.table.loc[found]
            width = (row["area_upper"] - row["area_lower"]) / area
            rows.append(
                (kind, truth.table["visible"][true] > 0.97, row["area_lower"] < area < row["area_upper"], width)
            )
    table = pd.DataFrame(rows, columns=["kind", "whole", "covered", "width"])
    for groups in (["kind"], ["kind", "whole"]):
        print(table.groupby(groups).agg({"covered": ["size", "mean"], "width": "median"}).round(3))


def moves():
    """200,000 moves on copies of one tile of 16 particles, with the setting up of the tables."""
    for side, count in ((256, 16), (2048, 1000)):
        truth = simulate_micrograph(16, (256, 256))
        tiles = side // 256
        found = survey(np.tile(truth.image, (tiles, tiles)))
        model = dataclasses.replace(found.model, longest=128)
        engine = ss.ReversibleJump(draws=4, warmup=0, chains=1, sweep=50_000, exchange=ss.Exchange(steps=1))
        micros = 5 * quiet_fit(model, found.data, engine).diagnostics["seconds"]
        yield within(f"a move among about {count:,} particles, in {side:,}² pixels", micros, "µs")


def large():
    """`find_particles` at its defaults, on 64 of those tiles."""
    image = np.tile(simulate_micrograph(16, (256, 256)).image, (8, 8))
    census, seconds = once(lambda: find_particles(image))
    yield within(f"2,048² pixels, finding {len(census.table):,} of 1,024 particles", seconds, "s", 240)
    yield within("its peak memory", peak_gb(), "GB", 4)
