"""Diffusion MRI: Tables A.1 and 2.1 of Wong's thesis beside dipy, a brain-sized volume, and the Fibercup phantom."""

import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

import statespace as ss
from benchmarks.table import against, within
from benchmarks.timing import once, peak_gb
from statespace.io.volumes import read_numbers, read_volume
from statespace.models import diffusion
from statespace.models.diffusion.simulate import MAJOR, MINOR, S0, SETTINGS
from statespace.numerics.axes import angle
from statespace.studies.papers.catalog import paper
from statespace.studies.papers.diffusion import voxel_scores

DMRI = Path(__file__).resolve().parents[2] / "shared" / "data" / "dmri"
TRUE_RESPONSE = np.array([MAJOR, MINOR, MINOR]), S0


def deconvolve(signals, bvals, bvecs, response=TRUE_RESPONSE, order=8):
    """dipy's constrained deconvolution, told the true response, with its peaks."""
    from dipy.core.gradients import gradient_table
    from dipy.data import default_sphere
    from dipy.direction import peaks_from_model
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

    warnings.filterwarnings("ignore", module="dipy")
    model = ConstrainedSphericalDeconvModel(gradient_table(bvals, bvecs=bvecs), response, sh_order_max=order)
    return peaks_from_model(model, signals, default_sphere, 0.25, 25, npeaks=4, return_sh=False).peak_dirs


def voxels():
    def peer(scan):
        return voxel_scores(scan.directions, deconvolve(*scan[:3]))

    print(ss.reproduce("voxels"), "Targets: 97% right, and 2.8, 23 and 32 deg². dipy, on the same voxels:", sep="\n")
    print(ss.study(**paper("voxels").study | {"engine": peer, "workers": 1}).summary()[["mean", "mean_mcse"]])


def shells(count=1000):
    """Table A.1's voxels, turned at random, on b = 1,000, 2,000 and 3,000: each shell alone, and then all three."""
    for setting, (fractions, directions) in SETTINGS.items():
        turned = np.array(directions, float) @ Rotation.random(count, 100 + setting).as_matrix()
        scan = diffusion.simulate_scan(np.tile(fractions, (count, 1)), turned, seed=setting, shells=(1e3, 2e3, 3e3))
        for shell in (1000, 2000, 3000, None):
            right, squared = voxel_scores(
                scan.directions, diffusion.fit_voxels(*scan[:3], shell=shell).directions
            ).values()
            print(f"  setting {setting}, {shell or 'all'}: {right:.1%} right, {squared:.1f} deg²")


def speed():
    """6,000 simulated voxels of three kinds, against dipy's constrained deconvolution, which uses one core."""
    spent = np.zeros(3)
    for setting in (1, 2, 3):
        scan = diffusion.simulate_voxels(setting, 2000)
        diffusion.fit_voxels(scan.signals[:1], scan.bvals, scan.bvecs)
        used = time.process_time()
        _, seconds = once(lambda scan=scan: diffusion.fit_voxels(*scan[:3]).directions)
        used = time.process_time() - used
        _, peer_seconds = once(lambda scan=scan: deconvolve(*scan[:3]))
        spent += [seconds, used, peer_seconds]
    ours, each, peer = (f"{rate:,.0f}" for rate in 6000 / spent)
    yield against("voxels a second, on each core", each, f"dipy, {peer}", spent[2] / spent[1], 2)
    yield against("on all cores", ours, "the same", spent[2] / spent[0])


def crossing():
    print(
        ss.reproduce("crossing"), "Targets: smoothing halves the angle; 90% of tracts keep to their bundle.", sep="\n"
    )


def brain():
    """A simulated scan whose voxels all hold fibers, through the command."""
    scan = diffusion.simulate_crossing(shape=(100, 100, 38))
    mask = scan.directions.any((-1, -2))
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("dwi", scan.signals), ("mask", mask)):
            nibabel.save(nibabel.Nifti1Image(values.astype(np.int16), np.diag([2, 2, 2, 1])), f"{folder}/{name}.nii.gz")
        np.savetxt(f"{folder}/bval", scan.bvals)
        np.savetxt(f"{folder}/bvec", scan.bvecs)
        line = shlex.split("fibers dwi.nii.gz --bval bval --bvec bvec --mask mask.nii.gz --bvec-frame voxel")
        _, seconds = once(lambda: subprocess.run([sys.executable, "-m", "statespace", *line], cwd=folder, check=True))
    yield within(f"{mask.sum():,} voxels, from file to tracts", seconds, "s", 600)
    yield within("its peak memory", peak_gb(children=True), "GB", 4)


def fibercup():
    """There is one scan, so each half of its gradients stands for one, and is noisier by √2 than a second scan."""
    if not DMRI.is_dir():
        print("  The Fibercup scan is not beside this checkout.")
        return
    scan, mask = read_volume(DMRI / "fibercup.nii.gz"), read_volume(DMRI / "fibercup_mask.nii.gz").values > 0
    bvals, bvecs = read_numbers(DMRI / "fibercup.bval")[0], read_numbers(DMRI / "fibercup.bvec").T
    found = {"smoothed": [], "voxel-wise": [], "dipy": []}
    for half in (np.r_[0, 1:33], np.r_[0, 33:65]):
        table = bvals[half], bvecs[half]
        fibers = diffusion.fit_volume(scan.values[..., half], *table, scan.affine, mask=mask, bvec_frame="voxel")
        found["smoothed"].append(fibers.peaks[mask])
        found["voxel-wise"].append(fibers.peaks_raw[mask])
        response = np.array([2.0e-3, 1.6e-3, 1.6e-3]), np.median(scan.values[mask, 0])
        found["dipy"].append(deconvolve(scan.values[mask][:, half], *table, response, 4))
    for name, (first, second) in found.items():
        both = first[:, 0].any(-1) & second[:, 0].any(-1)
        median = np.degrees(np.median(angle(first[both, 0], second[both, 0])))
        print(f"  {name}: the halves differ by a median of {median:.1f}° (target 7), in {both.mean():.0%} of the mask")
