"""The error at held-out GPS fixes, against straight-line interpolation: python -m benchmarks.tracks [FOLDER]

Every second or fourth fix is kept. The others, between kept ones, lose their position, speed and bearing.
"""

import sys
from pathlib import Path

import numpy as np
from pyproj import Geod

from statespace.io import read_gps
from statespace.models.trajectory import smooth_track

FILES = ["harvester_45.csv", "harvester_51.csv", "gpslogger_medium.csv"]
NEWER = ["gpsbabel_edge800.fit", "gpsbabel_sbn.gpx", "gpxpy_korita-zbevnica.gpx"]
"""The default's rule was settled on the first 500 fixes of these, and of others."""

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def errors(fixes, keep_every, method):
    """The mean error in metres: ours, and the straight line's."""
    fixes = fixes[: (len(fixes) - 1) // keep_every * keep_every + 1]
    held = np.arange(len(fixes)) % keep_every > 0
    given = fixes.copy()
    given.loc[held, ["lat", "lon", "speed", "bearing"]] = np.nan
    ours = smooth_track(given, method=method).table
    t = (fixes["time"] - fixes["time"][0]).dt.total_seconds()
    line = {name: np.interp(t, t[~held], fixes[name][~held]) for name in ("lat", "lon")}
    earth = Geod(ellps="WGS84")
    return [earth.inv(path["lon"], path["lat"], fixes["lon"], fixes["lat"])[2][held].mean() for path in (ours, line)]


def main(data_folder=None, method=None, files=FILES):
    """Print each ratio and their geometric mean, and return that. The folder holds the files, or ``gps`` does."""
    folder = Path(data_folder or FOLDER)
    folder = folder / "gps" if (folder / "gps").is_dir() else folder
    if not all((folder / name).is_file() for name in files):
        print(f"  skipped: the GPS files are not in {folder}")
        return None
    ratios = []
    for name in files:
        fixes = (
            read_gps(folder / name)
            .fixes.dropna(subset="lat")
            .drop_duplicates("time")
            .sort_values("time", ignore_index=True)
        )
        for keep_every in (2, 4):
            ours, line = errors(fixes, keep_every, method)
            ratios.append(ours / line)
            print(f"  {name}, one in {keep_every} kept: {ours:.2f} m against {line:.2f} m, a ratio of {ratios[-1]:.2f}")
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"  geometric mean: {mean:.3f} (target at most {0.8 if method else 0.75})")
    return mean


def held_out(folder=None):
    for label, name in (("the default", None), ("--method ou", "ou")):
        print(f"  {label}")
        main(folder, method=name)
        main(folder, method=name, files=NEWER)


if __name__ == "__main__":
    held_out(*sys.argv[1:])
