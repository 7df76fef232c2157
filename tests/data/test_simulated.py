import numpy as np

import tmwidgets as tm


def test_a_seed_fixes_the_map():
    first, again, other = (tm.data.polycrystal((4, 5), seed=seed).data for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_polycrystal_is_twinned_and_bent():
    xmap = tm.data.polycrystal((20, 25), grains=5).xmap
    assert tm.plot.boundaries(xmap).is_twin.mean() > 0.1
    assert 0.05 < np.nanmedian(tm.plot.kam(xmap)) < 1


def test_the_single_crystals_pc_drifts():
    signal = tm.data.single_crystal((4, 5))
    assert np.ptp(signal.detector.pcx) > 0.02
    assert np.ptp(signal.xmap.rotations.data, axis=0).max() == 0
