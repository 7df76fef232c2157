"""The nickel patterns and master pattern that come with kikuchipy."""

import kikuchipy as kp
from kikuchipy.signals import EBSD, EBSDMasterPattern


def nickel() -> EBSD:
    """Nine real, raw nickel patterns of 60×60 pixels, from kikuchipy.

    Returns
    -------
    kikuchipy.signals.EBSD
        A 3×3 map with its detector, its static background, and kikuchipy's own orientations
        in ``xmap``.

    Examples
    --------
    >>> import tmwidgets as tm
    >>> tm.data.nickel().data.shape
    (3, 3, 60, 60)
    """
    signal = kp.data.nickel_ebsd_small()
    signal.xmap.scan_unit = "um"  # The file says "px", though its steps are the scan's
    return signal


def nickel_master() -> EBSDMasterPattern:
    """A dynamical master pattern of nickel at 20 kV, from kikuchipy.

    Returns
    -------
    kikuchipy.signals.EBSDMasterPattern
        Both hemispheres, in the square Lambert projection.

    Examples
    --------
    >>> import tmwidgets as tm
    >>> tm.data.nickel_master().data.shape
    (2, 401, 401)
    """
    master = kp.data.nickel_ebsd_master_pattern_small(projection="lambert", hemisphere="both")
    master.metadata.set_item("tmwidgets", {"kinematical": False, "energy": 20.0})
    return master
