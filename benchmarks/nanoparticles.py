"""Nanoparticles: §6 of Konomi et al., real micrographs beside a watershed, and how a move's cost grows."""

import dataclasses
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import feature, filters, segmentation

import statespace as ss
from benchmarks.timing import once, peak_gb
from statespace.io import read_images
from statespace.models.particles import f1_score, find_particles, simulate_micrograph, survey

TEM = Path(__file__).resolve().parents[2] / "shared" / "data" / "tem"


def simulation():
    print(ss.reproduce("particles"), "Targets: 95% found, 95% of shapes right, γ₂ covered at about 95%.", sep="\n")


def sweeps():
    found = survey(simulate_micrograph().image)
    engine = ss.ReversibleJump(draws=1000, thin=10, warmup=2000, chains=1, sweep=40, exchange=ss.Exchange(steps=64))
    fit, seconds = once(lambda: ss.fit(found.model, found.data, engine))
    print(
        f"  12,000 sweeps: {seconds:.0f} s (target 60), of which {fit.diagnostics['compile_seconds']:.0f} s compiling"
    )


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
    if not TEM.is_dir():
        print("  The real images are not beside this checkout.")
        return
    scores = []
    for mask in sorted(TEM.glob("*_mask.png")):
        image, truth = (next(read_images(path)) for path in (str(mask).replace("_mask", ""), mask))
        census, seconds = once(lambda image=image: find_particles(image))
        scores.append([f1_score(truth, labels) for labels in (census.labels, *peers(image, truth))])
        print(f"  {mask.stem[:-5]}: F1 {scores[-1][0]:.3f} in {seconds:.0f} s (target 120)", flush=True)
    print("  mean F1: {:.3f} (target 0.90); thresholding {:.2f}; watershed {:.2f}".format(*np.mean(scores, 0)))


def scaling():
    for side, count in ((256, 16), (2048, 1000)):
        truth = simulate_micrograph(16, (256, 256))
        tiles = side // 256
        found = survey(np.tile(truth.image, (tiles, tiles)))
        model = dataclasses.replace(found.model, longest=128)
        engine = ss.ReversibleJump(draws=4, warmup=0, chains=1, sweep=50_000, exchange=ss.Exchange(steps=1))
        micros = 5 * ss.fit(model, found.data, engine).diagnostics["seconds"]  # with the tables' set-up
        print(f"  {side} × {side}, about {count} particles: {micros:.0f} µs a move", flush=True)


def large():
    image = np.tile(simulate_micrograph(16, (256, 256)).image, (8, 8))
    census, seconds = once(lambda: find_particles(image))
    print(f"  the whole run: {len(census.table)} of 1,024 particles, {seconds:.0f} s, {peak_gb():.1f} GB (target 4)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ss.ConvergenceWarning)
    for part in sys.argv[1:] or ("simulation", "sweeps", "real", "scaling", "large"):
        globals()[part]()
