"""Whether the sweep dashboards' advice holds on patterns that they never saw.

``python -m benchmarks.sampling pc superalloy nickel:ring`` runs some parts alone. The parts are
``pc``, ``finer``, ``superalloy``, and each of `PHASES`; all but the first two may name one search.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks import common
from tests import truth

PHASES = {"nickel": "Ni (nickel", "titanium": "Ti (alpha", "forsterite": "Mg2SiO4"}
SEARCHES, NOISES, UNSEEN = ("ring", "xcf"), (0.0, 2.0, 6.0), 3000
DETECTOR = truth.detector((128, 156), (0.5, 0.3, 0.6))
# The slider does not affect the advice, so it rests where its library is quick to build.
SLIDER = {"ring": 6.0, "xcf": 15.0}
SAMPLINGS, ENERGIES = np.arange(1, 6.5, 0.5).tolist(), (20, 30)
HEADINGS = ["Patterns", "Search", "Recommended", "The panel's interval (%)", "Right on unseen (%)"]


def advice(panel, **settings):
    """The recommended sampling or None, and the two cells of the table that describe it."""
    study = panel.update(**settings).wait().result
    table, (best,) = study.table, study.recommended.values()
    lower, upper = (table[f"Success, {end} bound (%)"] for end in ("lower", "upper"))
    steps = table["Sampling frequency (°)"]
    at = np.argmax(lower if np.isnan(best) else steps == best)
    interval = f"{lower[at]:.1f} to {upper[at]:.1f}"
    if np.isnan(best):
        return None, ["none", f"{interval} at best, at {steps[at]:g}°"]
    return best, [f"{best:g}°", interval]


@cache
def real_map():
    detector = truth.detector((120, 120), truth.SUPERALLOY_PC)
    return tm.preprocess(kp.signals.EBSD(common.superalloy(), detector=detector))


def superalloy(searches=SEARCHES):
    """The rest of the map against a search at 1°, and against kikuchipy's own answers."""
    signal, master = real_map(), truth.sht(PHASES["nickel"])
    panel, dense = tm.dashboards.Sampling(signal, master), truth.index(signal, master, sampling=1)
    points, reference = truth.superalloy_reference()
    for search in searches:
        best, cells = advice(panel, search=search, sampling=SLIDER[search])
        found = "no promise"
        if best is not None:
            unseen = ~np.isin(np.arange(dense.size), panel._model._own.sample.points)
            xmap = truth.index(signal, master, search=search, sampling=best)
            same = (tm.plot.misorientation(xmap, dense) < 2)[unseen & dense.is_indexed]
            peer = (truth.errors(xmap.rotations[points], reference) < 2) & xmap.is_indexed[points]
            found = (
                f"{100 * same.mean():.2f} of {len(same):,}; "
                f"{100 * peer[unseen[points]].mean():.2f} against kikuchipy"
            )
        yield ["Superalloy", search, *cells, found]


def simulated(phase, searches=SEARCHES):
    master, known = truth.sht(PHASES[phase]), truth.random_rotations(UNSEEN, seed=15)
    clean, panel = (
        truth.project(master, known, DETECTOR),
        tm.dashboards.Sampling(None, master, DETECTOR),
    )
    for noise in NOISES:
        grain = np.random.default_rng(15).standard_normal(clean.data.shape, dtype=np.float32)
        signal = kp.signals.EBSD(clean.data + np.float32(noise) * grain, detector=DETECTOR)
        for search in searches:
            best, cells = advice(panel, search=search, noise=noise, sampling=SLIDER[search])
            found = "no promise"
            if best is not None:
                xmap = truth.index(signal, master, search=search, sampling=best)
                symmetry = master.phase.point_group.proper_subgroup
                right = (truth.errors(xmap.rotations, known, symmetry) < 2) & xmap.is_indexed
                found = f"{100 * right.mean():.2f}"
            yield [f"{phase.title()}, σ = {noise:g}", search, *cells, found]


def finer():
    """The share that agrees with kikuchipy at each sampling, and the most that a coarser one gains."""
    signal, (points, reference) = real_map(), truth.superalloy_reference()
    skipped = np.isin(np.arange(10_000), points, invert=True).reshape(100, 100)
    for energy in ENERGIES:
        shares = []
        for step in SAMPLINGS:
            xmap = truth.index(
                signal, truth.nickel_at(energy), sampling=step, navigation_mask=skipped
            )
            right = (truth.errors(xmap.rotations[points], reference) < 2) & xmap.is_indexed[points]
            shares.append(100 * right.mean())
        loss = max(max(shares[at:]) - share for at, share in enumerate(shares))
        yield [f"{min(shares):.1f} to {max(shares):.1f}% at {energy} kV", f"{loss:.2f}"]


def pc():
    """The sweep's distance from `calibrate`'s PC, with its camera and with a plain detector."""
    signal, master = real_map(), truth.sht(PHASES["nickel"])
    calibrated = tm.calibrate(signal, master)
    plain = truth.detector((120, 120), calibrated.pc_average)
    for name, detector in (("Calibrated", calibrated), ("Plain", plain)):
        misses = []
        for signs in (*np.eye(3), (1, -1, 1), (-1, 1, -1)):
            start = detector.deepcopy()
            start.pc = start.pc + 0.03 * np.array(signs)
            found = tm.studies.pc_sweep(signal, master, start).detector
            misses.append(np.abs(found.pc_average - calibrated.pc_average))
        yield [name, *(f"{miss:.4f}" for miss in np.max(misses, axis=0))]


def rows_of(part):
    """The rows of a part, named as on the command line."""
    warnings.simplefilter("ignore")
    name, *chosen = part.split(":")
    if name in PHASES:
        return list(simulated(name, chosen or SEARCHES))
    if name == "superalloy":
        return list(superalloy(chosen or SEARCHES))
    return list({"pc": pc, "finer": finer}[name]())


def joined(rows):
    """One row for all levels of noise."""
    names, searches, *figures = zip(*rows, strict=True)
    return [names[0].split(",")[0], searches[0], *map(" / ".join, figures)]


def run(folder):
    trials = [f"{name}:{search}" for name in ("superalloy", *PHASES) for search in SEARCHES]
    # A panel works on one core, and nothing here is timed. The slowest parts start first.
    parts = [*reversed(trials), "finer", "pc"]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = dict(zip(parts, pool.map(rows_of, parts), strict=True))
    ranges, losses = (" and ".join(each) for each in zip(*rows["finer"], strict=True))
    return f"""## The dashboards' advice

`Sampling` recommends a sampling frequency for 99% within 2°. `tm.index` then uses it on the rest of the
superalloy map, against a search at 1°, and on {UNSEEN:,} new patterns of 156×128 pixels that kikuchipy projects,
with noise of σ = {" / ".join(f"{noise:g}" for noise in NOISES)}.

{common.table(HEADINGS, [joined(rows[part]) for part in trials])}
From 1° to 6° in steps of 0.5°, the ring search puts {ranges} of the superalloy within 2° of kikuchipy's
refined dictionary, where that scores 0.2 or more. A sampling falls short of a coarser one by at most {losses} percentage points.

The sweep of the pattern centre on the superalloy, from five starts that are 0.03 off in one coordinate or in all,
ends at most this far from `tm.calibrate`:

{common.table(["Detector", "x", "y", "z"], rows["pc"])}"""


if __name__ == "__main__":
    for part in sys.argv[1:]:
        for row in rows_of(part):
            print(*row, sep=" | ")
        print(f"({time.process_time():.0f} CPU-s so far)", flush=True)
