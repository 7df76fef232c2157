import kikuchipy as kp
import numpy as np
import pytest

import tmwidgets as tm
from tests import truth
from tests.truth import PAPER, errors, index


def test_it_corrects_as_kikuchipy_does_and_keeps_the_rest():
    raw, theirs = tm.data.nickel(), tm.data.nickel()
    theirs.remove_static_background(show_progressbar=False)
    theirs.remove_dynamic_background(show_progressbar=False)
    ours = tm.preprocess(raw)
    both = np.corrcoef(ours.data.reshape(9, -1), theirs.data.reshape(9, -1))
    assert np.diag(both, 9).min() > 0.97
    assert np.array_equal(raw.data, tm.data.nickel().data)
    assert np.array_equal(ours.detector.pc, raw.detector.pc)
    assert ours.detector is not raw.detector
    assert np.array_equal(ours.xmap.rotations.data, raw.xmap.rotations.data)
    assert ours.axes_manager[0].scale == raw.axes_manager[0].scale


@pytest.mark.parametrize("method", [{}, PAPER])
def test_a_raw_single_crystal_keeps_its_bands(nickel, method):
    signal = tm.data.single_crystal((8, 10), detector=truth.detector(**truth.LARGE))
    assert signal.static_background is None
    xmap = index(tm.preprocess(signal), nickel, **method)
    assert errors(xmap.rotations, signal.xmap.rotations).max() < 0.2


def test_lazy_and_eager_patterns_come_out_alike():
    signal = tm.data.polycrystal((6, 8))
    lazy = tm.preprocess(signal.as_lazy())
    assert isinstance(lazy, kp.signals.LazyEBSD)
    assert np.array_equal(lazy.data.compute(), tm.preprocess(signal).data)


def test_averaging_neighbours_raises_a_noisy_maps_scores(nickel):
    signal = tm.data.single_crystal((5, 5), noise=3)
    alone, averaged = (
        index(tm.preprocess(signal, average_neighbours=choice), nickel).scores.mean()
        for choice in (False, True)
    )
    assert averaged > 1.5 * alone


@pytest.mark.parametrize("options", [{"static": np.ones((3, 3))}, {"dynamic": -2}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="must be True, False or"):
        tm.preprocess(tm.data.nickel(), **options)


def test_a_signal_whose_map_has_been_sliced_keeps_it_whole():
    raw = tm.data.nickel()
    assert len(raw.xmap[:2].scores) == 6
    assert np.array_equal(tm.preprocess(raw).xmap.scores, raw.xmap.scores)
