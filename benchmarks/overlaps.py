"""Overlaps, tetragonality and X-ray counts: their accuracy, and their cost beside indexing."""

import tracemalloc
import warnings

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import ROUNDS, ratio, superalloy, table, timed
from tests import truth
from tests.analysis import mixed

QUIET = {"show_progressbar": False}


def indexed(signal, master):
    return truth.index(signal, master, signal.detector)


def boundaries():
    rows, nickel = [], tm.data.nickel_master()
    for sigma, degrees, twinned in ((0.47, 20, False), (0.47, 35, True), (1.0, 15, False)):
        signal, distance = mixed.bicrystal(nickel, sigma, degrees, (24, 24), twinned, degrees)
        xmap = tm.overlaps(signal, indexed(signal, nickel), **QUIET)
        shares, places, width = mixed.boundary_errors(xmap, distance.ravel(), sigma)
        name = f"{'A twin' if twinned else 'A random'} boundary, σ = {sigma} step"
        rows.append([name, f"{shares:.3f}", f"{places:.3f}", f"{width:+.1%}"])
    return table(["Simulated", "Shares, RMS", "Positions, RMS steps", "The beam's width"], rows)


def ratios():
    rows = []
    for c_over_a in (1.01, 1.02, 1.04):
        signal, axes = mixed.tetragonal(c_over_a, 200)
        start = indexed(signal, mixed.iron(1))
        xmap = tm.tetragonality(signal, start, detector=signal.detector, **QUIET)
        is_right = np.abs(np.vecdot(xmap.c_axis, axes)) > 0.99
        bias, scatter = np.nanmean(xmap.c_over_a) - c_over_a, np.nanstd(xmap.c_over_a)
        shares = (f"{each.mean():.1%}" for each in (is_right, xmap.tetragonal))
        rows.append([c_over_a, f"{bias:+.2%}", f"{scatter:.2%}", *shares])
    return table(["True c/a", "Bias", "Scatter", "Right axis", "Called tetragonal"], rows)


def x_rays():
    shares, masters = [], [tm.load_master_pattern(name, **QUIET) for name in ("Ni", "austenite")]
    for count in (8, 30):
        signal, is_steel = mixed.with_counts(masters, (40, 40), count)
        xmap = indexed(signal, masters)
        shares.append(f"{np.mean(xmap.phase_id == is_steel):.1%} with {count} grains")
    return " and ".join(shares)


def floors(name, signal, master):
    for label, index in (("its PC held", truth.index_as_given), ("by default", truth.index)):
        xmap = tm.tetragonality(signal, index(signal, master, None), **QUIET)
        off = np.nanmedian(np.abs(xmap.c_over_a - 1))
        floor = xmap.provenance.settings["tetragonality"]["floor"]
        yield [f"{name}, {label}", f"{off:.2%}", f"{floor:.2%}", f"{xmap.tetragonal.mean():.1%}"]


def costs(signal, master, xmap):
    calls = {
        "Indexing, with no set-up": lambda: truth.index_as_given(
            signal, master, xmap.provenance.detector
        ),
        "`tm.overlaps`": lambda: tm.overlaps(signal, xmap, **QUIET),
        "`tm.tetragonality`": lambda: tm.tetragonality(signal, xmap, **QUIET),
    }
    seconds = np.transpose([[timed(call)[0] for call in calls.values()] for _ in range(ROUNDS)])
    rows = []
    for (name, call), own in zip(calls.items(), seconds, strict=True):
        tracemalloc.start()
        call()
        rows.append(
            [name, ratio(own, seconds[0]), f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"]
        )
        tracemalloc.stop()
    return table(["The superalloy, corrected", "Time over indexing", "Peak MB allocated"], rows)


def run(folder):
    if not truth.SHARED_DATA.exists():
        return ""
    alloy, nickel = kp.signals.EBSD(superalloy(), detector=mixed.DETECTOR), truth.nickel_at(30)
    xmap = truth.index(alloy := tm.preprocess(alloy), nickel)
    shared = tm.overlaps(alloy, xmap, **QUIET)
    straightness, found, false = mixed.superalloy_figures(shared)
    steel = tm.load(truth.shared("steel"), xmap=truth.shared("steel", "steel.ang"), tilt=5.4)
    real = [
        *floors("The superalloy", alloy, nickel),
        *floors("The steel", tm.preprocess(steel), truth.sht("Fe (alpha")),
    ]
    return f"""## Overlaps, tetragonality and X-rays

Simulated patterns are 120×120, blurred by 0.8 pixels, with as much noise as bands.

{boundaries()}
In the real superalloy, the straight twin boundaries lie {straightness:.2f} step (RMS) from a line. Its thin twin is found in
{found:.0%} of its columns and is {tm.plot.thin_twins(shared).thicknesses[0]:.2f} step thick, and {false:.2%} of the clean points have a share over 10%.

Patterns of our own tetragonal iron masters, indexed as ferrite and measured with the true detector:

{ratios()}
{table(["Real cubic crystals", "Median distance of c/a from 1", "Floor", "Called tetragonal"], real)}
Simulated X-ray counts, 20 a point and blurred with a σ of three steps, tell nickel from austenite at {x_rays()}.

{costs(alloy, nickel, xmap)}"""


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(run(None))
