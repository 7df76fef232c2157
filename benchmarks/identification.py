"""Identifying phases: real patterns, a real map, a simulated rock, and a loop of `index`.

The first run simulates every named phase, and the rock's minerals in full, which takes minutes.
"""

import time
import warnings

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import in_new_process, peak_memory, superalloy, table
from tests import truth
from tests.setup import rocks
from tmwidgets.core.orientations import rotations
from tmwidgets.crystal.symmetry import proper_rotations
from tmwidgets.io.masters.structures import named_structures

# Each file's true phase, and a PC that is about 0.05 from the fitted one.
SINGLES = {
    "Ni_Example3.png": ("nickel", (0.5, 0.25, 0.6)),
    "Si_15000_BAM.png": ("silicon", (0.5, 0.2, 0.7)),
    "GaN_HX_2.png": ("gallium nitride", (0.5, 0.2, 0.7)),
    "cementite.tif": ("cementite", (0.45, 0.35, 0.6)),
}
ALLOY = "Ni Cr Fe Nb Mo Ti Al C"
# The rock's minerals. The patterns of the first two come from EMsoft's masters.
EMSOFT_MINERALS = {"alpha-quartz low": "SiO2 (alpha-quartz", "forsterite": "Mg2SiO4"}
OUR_MINERALS = ("calcite", "diopside", "plagioclase")
RIGHT = 1.0  # Degrees
LOOP_STEP = 8
# What is timed: a signal, and the options.
CASES = {
    "One nickel pattern, with a rough PC": lambda: (single("Ni_Example3.png"), {}),
    "The superalloy map, with no PC": lambda: (kp.signals.EBSD(superalloy()), {}),
    "The same, with its elements": lambda: (kp.signals.EBSD(superalloy()), {"elements": ALLOY}),
}


def identify(signal, **options):
    return tm.identify(signal, show_progressbar=False, **options)


def core_seconds(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def single(name):
    signal = tm.load(truth.shared("single-patterns", name))
    signal.detector = truth.detector(signal.data.shape[-2:], SINGLES[name][1])
    return signal


def alloy():
    return kp.signals.EBSD(superalloy(), detector=truth.detector((120, 120), (0.5, 0.3, 0.65)))


def single_patterns():
    rows = []
    for name, (phase, _) in SINGLES.items():
        found = identify(single(name))
        names = found.lookalikes[0] if found.masters else ["nothing"]
        rows.append([phase, names[0], len(names), "yes" if phase in names else "**no**"])
    return table(["True phase", "First result", "Look-alikes", "The true one among them"], rows)


def particles():
    """The carbide's points in the map, and how they and the metal score there."""
    signal = alloy()
    found = identify(signal, elements=ALLOY, energy=30)
    signal = tm.preprocess(signal)
    xmap = truth.index(signal, found.masters, found.detector)
    metal_alone = truth.index(signal, found.masters[0], found.detector, min_score=-1)
    rows = []
    for phase, (name, *others) in enumerate(found.lookalikes):
        own = xmap.phase_id == phase
        scores = (f"{np.median(each.scores[own]):.2f}" for each in (xmap, metal_alone))
        rows.append(
            [name, ", ".join(others), f"{found.shares[phase]:.1%}", f"{own.mean():.1%}", *scores]
        )
    headings = ["Phase", "Fits as well", "Of the sample", "Of the map", "Score", "As the first"]
    return table(headings, rows)


def rock():
    """What is found with no elements and no energy, and how much of the map is then right."""
    masters = [truth.sht(start) for start in EMSOFT_MINERALS.values()]
    masters += [tm.load_master_pattern(name, show_progressbar=False) for name in OUR_MINERALS]
    grains, phase_of_grain = rocks.grain_map((50, 60), 100), np.arange(100) % len(masters)
    signal, orientations = rocks.scan(masters, phase_of_grain, grains)
    found = identify(signal)
    xmap = truth.index(tm.preprocess(signal), found.masters, found.detector)
    mapped = rotations.from_quaternions(xmap.rotations.data.reshape(-1, 4))
    true = rotations.from_quaternions(orientations.data[grains.ravel()])
    shares, ties = [], []
    for phase, name in enumerate([*EMSOFT_MINERALS, *OUR_MINERALS]):
        own = phase_of_grain[grains.ravel()] == phase
        place = next((i for i, each in enumerate(found.lookalikes) if name in each), None)
        symmetry = proper_rotations(masters[phase].phase)
        right = rotations.disorientation(mapped[own], true[own], symmetry) < RIGHT
        right &= xmap.phase_id[own] == place
        shares.append(right.mean())
        if place is not None and len(found.lookalikes[place]) > 1:
            ties.append(" with ".join(found.lookalikes[place]))
    return (
        f"It finds {len(found.masters)} phases at {found.energy:g} kV, and at least "
        f"{min(shares):.1%} of each mineral is right. Look-alikes: {', '.join(ties) or 'none'}.\n"
    )


def cost(which):
    """Core-seconds and peak GB in a new process, with the numerics compiled and the cache full."""
    warnings.simplefilter("ignore")
    signal, options = CASES[which]()
    identify(tm.data.nickel(), elements="Ni", energy=20)
    with peak_memory() as memory:
        seconds, _ = core_seconds(identify, signal, **options)
    return seconds, memory.peak


def loop():
    """Core-seconds to open one of EMsoft's masters and index a pattern with it at the true PC."""
    signal = tm.preprocess(single("Ni_Example3.png"))
    signal.detector.pc = (0.472, 0.279, 0.654)
    truth.index_as_given(signal, tm.data.nickel_master())
    paths = sorted(truth.shared("masters").glob("*.sht"))[::LOOP_STEP]
    start = time.process_time()
    for path in paths:
        truth.index_as_given(signal, tm.load_master_pattern(path))
    return (time.process_time() - start) / len(paths), len(paths)


def run(_folder):
    if not truth.SHARED_DATA.exists():
        return ""
    warnings.simplefilter("ignore")
    singles, carbide, minerals = single_patterns(), particles(), rock()
    for case in CASES.values():
        signal, options = case()
        identify(signal, **options)
    measured = {name: in_new_process(cost, name) for name in CASES}
    costs = [[name, f"{seconds:.1f}", f"{gb:.2f}"] for name, (seconds, gb) in measured.items()]
    count, (each, looped) = len(named_structures()), loop()
    ours = next(iter(measured.values()))[0] / count
    return f"""## Identifying phases

Real single patterns among all {count} named phases, with a rough pattern centre and neither elements nor energy:

{singles}
The superalloy map at 30 kV, with {ALLOY.replace(" ", ", ")}. The last two columns are the median scores of each
phase's points, with the masters that were found and with the first alone.

{carbide}
A simulated rock of 100 grains has blur, background and Poisson noise. Its quartz and forsterite come from EMsoft's masters,
and its calcite, diopside and plagioclase from ours. A point is right if it has its mineral, within {RIGHT:g}°. {minerals}
With the masters cached. On the one pattern, a candidate costs {ours:.3f} core-seconds. In a loop of `tm.index` over {looped} of
EMsoft's masters, which is given the true pattern centre and one energy, it costs {each:.2f}: {each / ours:.0f} times as much.

{table(["`tm.identify`", "Core-seconds", "Peak GB"], costs)}"""
