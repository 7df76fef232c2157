"""Every master of the public database, and the search for a pattern centre.

``python -m benchmarks.phases martensite graphite`` only indexes those named phases' simulations.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import DETECTORS, timed
from tests import truth
from tmwidgets.core.orientations import rotations
from tmwidgets.crystal.master import Master
from tmwidgets.crystal.symmetry import proper_rotations
from tmwidgets.io.masters.names import find_structure
from tmwidgets.io.masters.simulated import simulated_master


def own_patterns(source):
    """The share within 1°, whether every symmetry holds, and any look-alike behind a miss.

    ``source`` is a file, or a name, which is simulated coarsely.
    """
    if isinstance(source, str):
        master = simulated_master(find_structure(source).phase(), 20, coarse=True)
    else:
        master = tm.load_master_pattern(source)
    known = truth.random_rotations(50)
    with dask.config.set(num_workers=1):
        xmap = truth.index_as_given(
            truth.project(master, known, DETECTORS[128], noise=1), master, DETECTORS[128]
        )
    symmetry = proper_rotations(master.phase)
    errors = rotations.disorientation(xmap.rotations.to_matrix(), known.to_matrix(), symmetry)
    share, cause = np.mean((errors < 1) & xmap.is_indexed), ""
    if share < 0.98:
        turn, height = next(iter(tm.studies.pseudo_symmetry(master).summary.items()))
        missed = ", ".join(f"{angle:.0f}°" for angle in np.unique(errors[errors >= 1].round()))
        cause = f"off by {missed}; its master's autocorrelation at {turn} is {height:.4f}"
    return share, len(Master(master).symmetry) == len(symmetry), cause


def calibration():
    master, rng = tm.data.nickel_master(), np.random.default_rng(0)
    corners = [(0.3, 0.1, 0.9), (0.7, 0.1, 0.4), (0.3, 0.6, 0.9), (0.7, 0.6, 0.4)]
    times, errors = [], []
    for pc in [*corners, *rng.uniform((0.3, 0.1, 0.4), (0.7, 0.6, 0.9), (4, 3))]:
        patterns = truth.project(
            master, truth.random_rotations(25), truth.detector((128, 128), pc), 1
        )
        with warnings.catch_warnings(action="ignore"):
            seconds, detector = timed(tm.calibrate, kp.signals.EBSD(patterns.data), master)
        times.append(seconds)
        errors.append(np.abs(detector.pc_average - pc).max())
    return f"""With no starting value, from 25 patterns of 128×128 at σ = 1, at four corners and four random places of
x 0.3–0.7, y 0.1–0.6 and z 0.4–0.9: the PC's largest error is {max(errors):.4f}, and the longest time
{max(times):.1f} s.
"""


def run(folder):
    text = calibration()
    if not truth.SHARED_DATA.exists():
        return text
    paths = sorted((truth.SHARED_DATA / "masters").glob("*.sht"))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = dict(zip(paths, pool.map(own_patterns, paths), strict=True))
    misses = "".join(
        f"- {p.stem}: {share:.0%}, {cause}.\n" for p, (share, _, cause) in found.items() if cause
    )
    return f"""{text}
## Phases

Of the public database's {len(paths)} masters, {sum(each[1] for each in found.values())} have their whole point group, and
{sum(not each[2] for each in found.values())} index at least 98% of 50 of their own patterns (128×128, σ = 1) within 1°. The others:

{misses}"""


if __name__ == "__main__":
    for name in sys.argv[1:]:
        share, is_whole, cause = own_patterns(name)
        print(f"{name}: {share:.0%} within 1°; whole point group: {is_whole}. {cause}", flush=True)
