"""How repeatable a calibration is on real patterns, and how right on simulated ones."""

from itertools import product

import numpy as np
from kikuchipy.signals import EBSD

import tmwidgets as tm
from benchmarks.common import superalloy, table
from tests import truth
from tests.setup import cameras

CROP, CROP_STARTS = 30, (0, 35, 70)
# The PC's x moves by 0.13 over the paper's large silicon map.
SPANS = (0.13, 0.013)
GRAIN_COUNTS, SCANS_EACH = (1, 3, 12, 64), 15


def listed(values, decimals=4):
    return ", ".join(f"{value:.{decimals}f}" for value in values)


def crops():
    patterns, rows = superalloy(), []
    parts = [patterns[r : r + CROP, c : c + CROP] for r in CROP_STARTS for c in CROP_STARTS]
    signals = [tm.preprocess(EBSD(part.copy())) for part in parts]
    at_30 = truth.SHARED_DATA / "nickel-energies" / "Ni (nickel) [A1] {30kV}.sht"
    for energy, master in ((30, tm.load_master_pattern(at_30)), (20, tm.data.nickel_master())):
        found = [tm.calibrate(signal, master) for signal in signals]
        rows.append(
            [
                f"{energy} kV",
                listed(np.std([each.pc_average for each in found], axis=0, ddof=1)),
                listed(np.sqrt(np.mean([each.pc_error**2 for each in found], axis=0))),
                f"{max(np.ptp(each.pc_flattened, axis=0).max() for each in found):.4f}",
                f"{np.median([each.distortion for each in found]):.1%}",
            ]
        )
    headings = ["Master", "Standard deviation of the PC", "Its standard error", "Largest drift"]
    return table([*headings, "Median distortion"], rows)


def drifts(master):
    worst = dict.fromkeys(SPANS, 0.0)
    for (seed, way), span, grains in product(enumerate(cameras.SCAN_DIRECTIONS), SPANS, (1, 12)):
        rotations = cameras.grain_rotations(grains, 144, seed)
        signal, true_pc = cameras.drifting(master, rotations, span, way)
        worst[span] = max(worst[span], cameras.drift_error(tm.calibrate(signal, master), true_pc))
    return " and ".join(
        f"{error:.1%} if the PC's x moves by {span}" for span, error in worst.items()
    )


def coverage(master):
    found = []
    for grains, number in product(GRAIN_COUNTS, range(SCANS_EACH)):
        rotations = cameras.grain_rotations(grains, seed=(seed := 100 * grains + number))
        found.append(cameras.fitted(cameras.recorded(master, rotations, 60, seed=seed)[0], master))
    ratios = np.abs([(each.pc_average - cameras.PC) / each.pc_error for each in found])
    by_grains = np.sqrt(np.mean(ratios.reshape(len(GRAIN_COUNTS), -1) ** 2, axis=1))
    return f"""In {SCANS_EACH} simulated scans each of {listed(GRAIN_COUNTS, 0)} grains, with blur, uneven contrast, a fixed pattern and coloured noise, the PC's
RMS error is {listed(by_grains, 2)} times its standard error; chance moves each by about 0.1. {np.mean(ratios < 1):.0%} are within one standard error and
{np.mean(ratios < 2):.0%} within two. {sum(each.navigation_size > 1 for each in found)} get a false drift and {sum(each.distortion != 0 for each in found)} a false distortion.
"""


def distortion(master):
    rotations = cameras.grain_rotations(64)
    signal = cameras.barrelled(master, rotations)
    found = tm.calibrate(signal, master)
    without, with_lens = (
        truth.errors(truth.index(signal, master, each).rotations, rotations).max()
        for each in (signal.detector, found)
    )
    # The image's edge shows the radius r at which r (1 − 0.03 r²) = 1, which is 1.033.
    return (
        f"A barrel distortion of 3.3% at the screen's edge is fitted as {found.distortion:.2%}. The "
        f"largest of 64 errors in orientation is then {with_lens:.3f}°, against {without:.3f}° with "
        "the true PC and no lens."
    )


def steel():
    folder = truth.SHARED_DATA / "steel"
    signal = tm.preprocess(tm.load(folder, xmap=folder / "steel.ang"))
    found = tm.calibrate(signal, truth.sht("Fe (alpha"))
    return f"The detector tilt that reconciles a real steel with EDAX's map is {found.tilt:.1f}°."


def run(folder):
    master = tm.data.nickel_master()
    text = f"""## Calibration

A simulated drift, whose step and pixel size are not given, errs by at most {drifts(master)}.
That is over one crystal and 12 grains, with the scan as usual, turned three ways and mirrored.

{coverage(master)}
{distortion(master)}
"""
    if not truth.SHARED_DATA.exists():
        return text
    return f"""{text}
Nine {CROP}×{CROP} crops of the real superalloy, each preprocessed and calibrated alone. The PC's standard deviation
includes its real drift from crop to crop.

{crops()}
{steel()}
"""
