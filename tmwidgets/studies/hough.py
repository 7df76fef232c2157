"""Hough indexing by PyEBSDIndex, through kikuchipy, to compare with."""

import contextlib
import io
import os

import numba
import numpy as np
from kikuchipy.detectors import EBSDDetector
from kikuchipy.signals import EBSD
from orix.crystal_map import CrystalMap, PhaseList

from tmwidgets.core.messages import optional
from tmwidgets.indexing.crystal_maps import assemble, layout_of, told_apart
from tmwidgets.indexing.master import Masters, prepare_masters

CACHE = "NUMBA_CACHE_DIR"


def hough_map(signal: EBSD, master: Masters, detector: EBSDDetector) -> CrystalMap:
    import_pyebsdindex()
    phases = dict(enumerate(told_apart([each.phase for each in prepare_masters(master)])))
    listed, detector = PhaseList(phases), detector.deepcopy()
    flat = EBSD(np.array(signal.data).reshape(-1, *detector.shape))
    detector.pc = detector.pc_flattened
    with contextlib.redirect_stdout(io.StringIO()):
        found = flat.hough_indexing(listed, detector.get_indexer(listed), verbose=0)
    return assemble(layout_of(signal), found.rotations.data, found.phase_id, phases, {})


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
