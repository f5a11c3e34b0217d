"""The work of ``statespace fibers``."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace.cli.job import Job
from statespace.cli.runs.checks_report import attempted, describe_checks
from statespace.core.errors import InputError, listing
from statespace.core.results.checks import Checks
from statespace.core.results.fit import Fit
from statespace.io.source import counted
from statespace.io.volumes import Volume, read_numbers, read_region, write_tracts, write_volume
from statespace.models.diffusion import Fibers, fit_volume, plots
from statespace.models.diffusion.gradients import Gradients, split_table
from statespace.models.diffusion.residuals import SAMPLE, check_voxels
from statespace.models.diffusion.tracking import require_limits
from statespace.models.diffusion.volume import as_region

VOLUMES, TRACTS = ("peaks", "peaks_raw", "count", "fa"), ("tracts.trk", "tracts.tck")


def run_fibers(
    dwi: Path,
    scan: Volume,
    bval: Path | None,
    bvec: Path | None,
    grad: Path | None,
    mask: Path | None,
    seeds: Path | None,
    out: Path,
    fitting: dict[str, Any],
    max_angle: float,
    skip: int,
) -> None:
    require_limits(max_angle, skip)
    inputs = [file for file in (dwi, bval, bvec, grad, mask, seeds) if file]
    job = Job("fibers", out, inputs, [*(f"{name}.nii.gz" for name in VOLUMES), *TRACTS])
    with job.working(f"Reading {dwi.name}"):
        bvals, bvecs, fitting["bvec_frame"] = _gradients(scan, bval, bvec, grad, fitting["bvec_frame"])
        inside, region = (
            file and as_region(read_region(file, scan), scan.values.shape[:3], name)
            for file, name in ((mask, "mask"), (seeds, "seed region"))
        )
        job.say("Fitting and smoothing")
        found = fit_volume(scan.values, bvals, bvecs, scan.affine, mask=inside, **fitting)
        job.notes += [*scan.notes, *_left_out(found.gradients, fitting["shell"])]
        job.say("Tracking")
        tracts = found.track(region, max_angle=max_angle, skip=skip)
        job.say("Writing the results")
        checks = attempted(lambda: _checked(scan, found, fitting["max_fibers"]))
        headline, counts = _write(job, dwi, scan, found, tracts, checks)
    job.show(headline, counts)


def _gradients(
    scan: Volume, bval: Path | None, bvec: Path | None, grad: Path | None, frame: str
) -> tuple[np.ndarray, np.ndarray, str]:
    """The b-values, the b-vectors and their frame. A table of four columns may also be given as --bvec alone."""
    if grad and (bval or bvec):
        raise InputError("Give either --grad, or --bval with --bvec.")
    if bval and bvec:
        bvals, bvecs = read_numbers(bval), read_numbers(bvec)
        if 3 in bvecs.shape or 4 not in bvecs.shape:
            return bvals, bvecs, frame
    table = read_numbers(file) if (file := grad or bvec) else None if bval else scan.gradients
    if table is None or (not grad and 4 not in table.shape):
        raise InputError("The scan needs its gradients: give --bval with --bvec, or --grad.")
    return *split_table(table), "world" if frame == "fsl" else frame


def _left_out(gradients: Gradients, asked: float | None) -> list[str]:
    notes = []
    if len(gradients.used) < len(gradients.shells):
        every, used = (listing(f"{b:.0f}" for b in sorted(x)) for x in (gradients.shells, gradients.used))
        reason = "see --shell" if asked else "the others have too few volumes"
        notes.append(f"Of the shells at b = {every}, used only {used}: {reason}.")
    if len(gradients.traces):
        volumes = listing(gradients.traces + 1)
        notes.append(f"Left out volume {volumes}, with a b-value but no direction, as the scanner's trace image.")
    return notes


def _checked(scan: Volume, found: Fibers, most: int) -> Checks:
    places = np.random.default_rng(0).permutation(found.grid.places)[:SAMPLE]
    return check_voxels(scan.values[tuple(places.T)], found.gradients, found.voxels.noise_sd, most)


def _write(
    job: Job, dwi: Path, scan: Volume, found: Fibers, tracts: list[np.ndarray], checks: Checks
) -> tuple[str, pd.DataFrame]:
    numbers = {"voxel_wise": found.voxels.count, "smoothed": found.smoothed.directions.any(-1).sum(-1)}
    counts = pd.DataFrame({name: np.bincount(x, minlength=5) for name, x in numbers.items()}).rename_axis("fibers")
    voxels, (single, crossing) = len(found.voxels.fa), found.smoothed.bandwidths
    headline = (
        f"Fitted {counted(voxels, 'voxel')} to {len(found.gradients.bvals)} directions at b = "
        f"{listing(f'{b:.0f}' for b in sorted(found.gradients.used))}, with noise of {found.voxels.noise_sd:.3g}, "
        f"and followed {counted(len(tracts), 'tract')}."
    )
    report = job.report(f"The fibers in {dwi.name}", headline)
    report.table(
        counts, f"Voxels by their number of fibers. The bandwidth was {single:.2g} mm, and {crossing:.2g} in crossings."
    )
    report.figure(plots.plot_colors(found), "The single tensor: red is along x, green y and blue z; brightness is FA.")
    report.figure(found.plot(), "The smoothed directions in the same slice.")
    if tracts:
        report.figure(plots.plot_tracts(found, tracts), f"Up to {plots.MOST_TRACTS:,} of the tracts, from all slices.")

    def write(path: Path, name: str) -> None:
        values = getattr(found, name)
        write_volume(path, values.reshape(*values.shape[:3], -1) if values.ndim > 3 else values, scan)

    files: dict[str, Any] = {f"{name}.nii.gz": partial(write, name=name) for name in VOLUMES}
    files |= dict.fromkeys(TRACTS, partial(write_tracts, tracts=tracts, like=scan))
    values = {"noise_sd": found.voxels.noise_sd, "bandwidth": single, "crossing_bandwidth": crossing}
    facts = {"voxels": voxels, "tracts": len(tracts), "counts": counts.to_dict("list")}
    what = f"Each residual is of one signal from one of up to {SAMPLE} voxels: its Rician quantile, as a normal score."
    facts |= describe_checks(report, checks, what)
    shells = {"shell": found.gradients.used[0], "shells": found.gradients.shells, "shells_used": found.gradients.used}
    job.write(Fit.of_values(values, "MultiTensor", "BIC"), report, files, **facts, **shells)
    return headline, counts
