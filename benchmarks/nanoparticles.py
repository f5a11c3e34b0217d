"""Nanoparticles: §6 of Konomi et al., real micrographs beside a watershed, and how a move's cost grows."""

import dataclasses
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import feature, filters, segmentation

import statespace as ss
from benchmarks.table import within
from benchmarks.timing import once, peak_gb
from statespace.inference.verbs.fitting import quiet_fit
from statespace.io import read_images
from statespace.models.particles import f1_score, find_particles, simulate_micrograph, survey

TEM = Path(__file__).resolve().parents[2] / "shared" / "data" / "tem"


def simulation():
    print(ss.reproduce("particles"), "Targets: 95% found, 95% of shapes right, γ₂ covered at about 95%.", sep="\n")


def sweeps():
    """Ten objects in 200 × 200 pixels. A sweep is 40 moves and one exchange."""
    found = survey(simulate_micrograph().image)
    engine = ss.ReversibleJump(draws=1000, thin=10, warmup=2000, chains=1, sweep=40, exchange=ss.Exchange(steps=64))
    _, seconds = once(lambda: quiet_fit(found.model, found.data, engine))
    yield within("12,000 sweeps, compiling included", seconds, "s", 60)


def peers(image, truth):
    """Otsu's threshold; and a watershed that is told the true median radius."""
    smooth = filters.gaussian(image, 2)
    dark = smooth < filters.threshold_otsu(smooth)
    radius = np.sqrt(np.median(np.unique(truth[truth > 0], return_counts=True)[1]) / np.pi)
    depth, markers = ndimage.distance_transform_edt(dark), np.zeros(dark.shape, int)
    peaks = feature.peak_local_max(depth, int(0.8 * radius), radius / 4, exclude_border=False)
    markers[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    return ndimage.label(dark)[0], segmentation.watershed(-depth, markers, mask=dark)


def real():
    """Six TEM images, if they lie beside the checkout. It also prints F1, beside a threshold's and a watershed's."""
    if not TEM.is_dir():
        print("  The real images are not beside this checkout.")
        return
    scores, times = [], []
    for mask in sorted(TEM.glob("*_mask.png")):
        image, truth = (next(read_images(path)) for path in (str(mask).replace("_mask", ""), mask))
        census, seconds = once(lambda image=image: find_particles(image))
        scores.append([f1_score(truth, labels) for labels in (census.labels, *peers(image, truth))])
        times.append(seconds)
        print(f"  {mask.stem[:-5]}: F1 {scores[-1][0]:.3f}", flush=True)
    print("  mean F1: {:.3f} (target 0.90); thresholding {:.2f}; watershed {:.2f}".format(*np.mean(scores, 0)))

    yield within("the slowest real image, compiling included", max(times), "s", 120)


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
    yield within(f"2,048² pixels, finding {len(census.table):,} of 1,024 particles", seconds, "s")
    yield within("its peak memory", peak_gb(), "GB", 4)
