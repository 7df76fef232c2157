"""Hough indexing by PyEBSDIndex, through kikuchipy, to compare with."""

import contextlib
import io
import os
from itertools import product

import numba
import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD
from orix.crystal_map import CrystalMap, PhaseList

from tmwidgets.core import rotations
from tmwidgets.core.messages import optional
from tmwidgets.indexing.crystal_maps import assemble, layout_of, told_apart
from tmwidgets.indexing.master import Master, Masters, prepare_masters

CACHE = "NUMBA_CACHE_DIR"
# As many as the four families that are usual for fcc have.
FEWEST_BANDS = 25
# Across a band's middle, in radians.
BAND_HEIGHTS = (-0.012, 0.0, 0.012)


def hough_map(signal: EBSD, master: Masters, detector: EBSDDetector) -> CrystalMap:
    import_pyebsdindex()
    masters = prepare_masters(master)
    phases = dict(enumerate(told_apart([each.phase for each in masters])))
    listed, detector = PhaseList(phases), detector.deepcopy()
    flat = EBSD(np.array(signal.data).reshape(-1, *detector.shape))
    detector.pc = detector.pc_flattened
    with contextlib.redirect_stdout(io.StringIO()):
        indexer = detector.get_indexer(listed, [brightest_planes(each) for each in masters])
        found = flat.hough_indexing(listed, indexer, verbose=0)
    return assemble(layout_of(signal), found.rotations.data, found.phase_id, phases, {})


def brightest_planes(master: Master) -> list[list[int]]:
    """One (hkl) of each bright family. Given none, PyEBSDIndex takes every phase for fcc."""
    indices = product(range(3, -4, -1), range(3, -4, -1), range(4))
    hkl = np.array([i for i in indices if np.gcd.reduce(i) == 1 and i[::-1] > (0, 0, 0)])
    normals = hkl @ master.phase.structure.lattice.recbase.T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    azimuths, heights = np.meshgrid(np.radians(np.arange(0, 360, 2)), BAND_HEIGHTS)
    band = np.stack([np.cos(azimuths), np.sin(azimuths), heights]).reshape(3, -1)
    rays = (rotations.from_z_to(normals) @ band).swapaxes(1, 2).reshape(-1, 3)
    brightness = master.values(rays).reshape(len(hkl), -1).mean(axis=1)
    families, taken = [], np.zeros(len(hkl), dtype=bool)
    for plane in np.argsort(-brightness):
        if not taken[plane] and taken.sum() < FEWEST_BANDS:
            families.append(hkl[plane].tolist())
            taken |= np.abs(master.symmetry @ normals[plane] @ normals.T).max(axis=0) > 1 - 1e-6
    return families


def import_pyebsdindex() -> None:
    """Keep PyEBSDIndex's compiled code in its own folder, and everyone else's where it was.

    It moves numba's cache as it loads, and numba notices at no fixed moment. Either side would
    then compile again, for minutes.
    """
    before = os.environ.get(CACHE)
    try:
        optional("pyebsdindex.radon_fast", "Hough indexing")
        numba.config.reload_config()
        optional("pyebsdindex.ebsd_index", "Hough indexing")
    finally:
        os.environ.pop(CACHE, None)
        os.environ.update({} if before is None else {CACHE: before})
        numba.config.reload_config()
