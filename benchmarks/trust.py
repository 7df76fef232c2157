"""Beam energies from the bands, phases that are left out, and honest error bars."""

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import superalloy, table
from tests import truth
from tests.indexing import scans
from tmwidgets.support.messages import collected

DETECTOR = truth.detector((120, 120), truth.SUPERALLOY_PC)
SCREEN = truth.detector((120, 120), (0.5, 0.3, 0.6))
ROCK = {"forsterite": "Mg2SiO4", "quartz": "SiO2 (alpha", "zircon": "ZrSiO4", "corundum": "Al2O3"}
CAMERAS = (
    {"blur": 0, "noise": 2, "colour": 0, "fixed": 0},
    {"blur": 1.2, "noise": 1, "colour": 0, "fixed": 0},
    {"blur": 0.8, "noise": 1, "colour": 1, "fixed": 0.3},
    {"blur": 1.5, "noise": 0.7, "colour": 2, "fixed": 0.3},
    {"blur": 1.5, "noise": 0.2, "colour": 1, "fixed": 0},
)


def energies(signal):
    fitted = []
    for energy in (10, 15, 20, 25, 30):
        clean = truth.project(truth.nickel_at(energy), truth.random_rotations(32), SCREEN).data
        noisy = kp.signals.EBSD(truth.recorded(clean, blur=1.0), detector=SCREEN)
        fitted.append(f"{tm.diagnose(noisy, truth.nickel_at(20)).energy:.1f}")
    real = tm.diagnose(signal, truth.nickel_at(20)).energy
    return f"""Given nickel at 20 kV, `tm.diagnose` puts the superalloy at {real:.0f} kV. It puts blurred, noisy patterns from
EMsoft's masters of 10, 15, 20, 25 and 30 kV at {", ".join(fitted)} kV.
"""


def particles(signal):
    inside, matrix = scans.carbides()
    unexplained = truth.index_as_given(signal, scans.ours("nickel", 30)).unexplained
    return f"""With nickel alone, {unexplained[inside].mean():.0%} of {len(inside)} points inside the superalloy's carbides are `unexplained`, and
{unexplained[matrix].mean():.2%} of {len(matrix):,} in its matrix. Both are picked by kikuchipy's scores.
"""


def steels():
    ferrite, counts, shortfalls = scans.ours("ferrite"), [], []
    for name in ("steel", "martensite"):
        signal = scans.steel(name)
        detector = tm.calibrate(signal, ferrite)
        xmap = truth.index_as_given(scans.without_map(signal), ferrite, detector)
        with collected():
            edax = truth.refine(signal, signal.xmap, ferrite, detector, min_score=-1)
        shortfall = np.nanmax(edax.scores - xmap.scores)
        counts.append(f"{xmap.is_indexed.sum()} of the {name}'s {xmap.size} points")
        shortfalls.append(shortfall)
    return f"""With EDAX's orientations withheld, {" and ".join(counts)} are indexed. EDAX's, once refined, score at most
{max(shortfalls):.3f} higher."""


def rock(each=60):
    masters, worst = [truth.sht(name) for name in ROCK.values()], []
    turns = [truth.random_rotations(each, seed) for seed in range(len(masters))]
    clean = np.concatenate(
        [truth.project(*pair, SCREEN).data for pair in zip(masters, turns, strict=True)]
    )
    glow = np.exp(-((np.hypot(*(np.indices((120, 120)) - 59.5)) / 80) ** 2))
    for counts in (200, 30):
        expected = counts * glow * (1 + 0.1 * truth.recorded(clean, noise=0)).clip(0)
        raw = np.random.default_rng(0).poisson(expected).astype(np.float32)
        signal, errors = tm.preprocess(kp.signals.EBSD(raw, detector=SCREEN)), []
        for left_out in range(len(masters)):
            with collected():
                xmap = truth.index_as_given(signal, masters[:left_out] + masters[left_out + 1 :])
            shares = np.bincount(xmap.phase_id + 1, minlength=4)[1:] / xmap.size
            errors.append(100 * np.abs(shares - 0.25).max())
        worst.append(f"{max(errors):.1f} percentage points at {counts} counts")
    return " and ".join(worst)


def error_bars():
    master, turns, rows = truth.nickel_at(20), truth.random_rotations(500), []
    clean = truth.project(master, turns, SCREEN).data
    for camera in CAMERAS:
        xmap = truth.index_as_given(
            kp.signals.EBSD(truth.recorded(clean, **camera)), master, SCREEN
        )
        error = np.sqrt(np.mean(truth.errors(xmap.rotations, turns) ** 2))
        ratio = error / np.sqrt(np.mean(xmap.uncertainty**2))
        rows.append([*camera.values(), f"{error:.3f}°", f"{ratio:.2f}"])
    headings = ["Blur (px)", "Noise (σ)", "Its grain (px)", "Fixed pattern (σ)", "RMS error"]
    return table([*headings, "Over RMS `uncertainty`"], rows)


def run(folder):
    if not truth.SHARED_DATA.exists():
        return ""
    signal = tm.preprocess(kp.signals.EBSD(superalloy(), detector=DETECTOR))
    return f"""## Beam energy, and phases left out

{energies(signal)}
{particles(signal)}
A rock of {", ".join(ROCK)} in equal parts is projected by kikuchipy from EMsoft's masters, with blur, a background, 10% band
contrast and Poisson noise. With each left out in turn, the others' areas err by at most {rock()}.

## Deformed metal and error bars

{steels()}

Nickel at 120×120, as several cameras would record it:

{error_bars()}
In the real steel's ferrite grain, the scatter about a plane through each 3×3 points is {truth.steel_scatter_over_uncertainty():.2f} times
`uncertainty`. That scatter includes the grain's real curvature.
"""
