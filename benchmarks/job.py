"""The default call, from a file to its map, beside Hough indexing; and where its time goes."""

import cProfile
import pstats
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import (
    DETECTORS,
    ENERGY,
    ROUNDS,
    in_new_process,
    in_turns,
    peak_memory,
    ratio,
    superalloy,
    table,
    timed,
    write_up1,
)
from benchmarks.mixtures import SIX, simulated
from benchmarks.peers import Hough
from tests import truth
from tmwidgets.core.imaging.projection import project
from tmwidgets.indexing.job import Job
from tmwidgets.running.tasks import perform
from tmwidgets.running.threads import core_count, serial_blas

# Each row's file, and the phases that the call is given.
CASES = {
    "Superalloy, nickel and NbC": ("superalloy", ["nickel", "NbC"]),
    "Superalloy, nickel": ("superalloy", ["nickel"]),
    "Steel and martensite, 480×480": ("steel", ["ferrite"]),
    "Simulated nickel, 1244×1024": ("huge", ["nickel"]),
}
STEELS, STEEL_TILT, STEEL_COPIES, HUGE_ROWS = ("steel", "martensite"), 5.4, 30, 50
# Binning, and the angles and radii of the Radon transform. PyEBSDIndex's own are 180 and 90.
HOUGHS = {
    "superalloy": [(1, 180, 90), (1, 120, 60), (1, 90, 45)],
    "steel": [(4, 180, 90), (8, 180, 90), (4, 120, 60), (8, 120, 60), (8, 90, 45)],
}
HOUGH_PATTERNS = {"superalloy": 800, "steel": 420}
# A setting is among Hough's best if it loses no more than this share of the agreeing points.
TOLERATED = {"superalloy": 0.01, "steel": 0.05}
PROFILED = 2000
# The stages, by the files of their kernels. A built-in function goes by its name.
STAGES = {
    "Read": ("readinto",),
    "Bin": ("binning",),
    "Correct and normalise": ("removal", "normalising"),
    "Blur and shrink": ("coarse",),
    "Search": ("rings", "selection"),
    "Fit and score": ("fitting", "projection"),
    "Judge": ("explanation", "bands", "spectra", "fft"),
}
SET_UP_STEPS = {
    "opening the file": [("indexing", "_opened")],
    "the background": [("inputs", "_scan")],
    "the search for the pattern centre": [("best_fit", "best_geometry")],
    "the energy": [
        ("best_fit", "best_reading"),
        ("best_fit", "best_energy"),
        ("automatic", "_with_energy"),
    ],
    "the camera": [("automatic", "_with_camera")],
}
# The calls of `phase_costs` that are profiled too.
DEARER = {"six": "Superalloy, six phases", "forsterite": "Simulated forsterite"}


def steels():
    """The real patterns (210, 480, 480), EDAX's orientations, and its detector."""
    both = [
        tm.load(truth.shared(name), xmap=truth.shared(name, f"{name}.ang"), tilt=STEEL_TILT)
        for name in STEELS
    ]
    patterns = np.concatenate([np.asarray(each.data).reshape(-1, 480, 480) for each in both])
    known = np.concatenate([each.xmap.rotations.data for each in both])
    detector = truth.detector((480, 480), both[0].detector.pc_average, tilt=STEEL_TILT)
    return patterns, type(both[0].xmap.rotations)(known), detector


def write_files(folder):
    write_up1(folder / "superalloy.up1", superalloy(), 100)
    write_up1(folder / "steel.up1", steels()[0][None], STEEL_COPIES)
    huge = tm.data.polycrystal((2, 10), detector=truth.detector((1024, 1244))).data
    write_up1(folder / "huge.up1", huge.reshape(1, 20, 1024, 1244).repeat(2, axis=1), HUGE_ROWS)


def watched(call):
    """Its map, its seconds, those from making the indexer on, and the job."""
    seen, make = SimpleNamespace(), Job.__init__

    def noting(job, *arguments, **options):
        seen.job, seen.start = job, time.perf_counter()
        make(job, *arguments, **options)

    with mock.patch.object(Job, "__init__", noting):
        seconds, xmap = timed(call)
    return xmap, seconds, time.perf_counter() - seen.start, seen.job


def default_call(folder, name, phases):
    """As `watched`. No file has a PC."""
    path = folder / f"{name}.up1"
    return watched(
        lambda: truth.index(tm.load(path, tilt=STEEL_TILT) if name == "steel" else path, phases)
    )


def set_up_shares(folder):
    """Of the first case: each step's share of the time before the indexer is made."""
    with cProfile.Profile() as profiler:
        _, whole, past, _ = default_call(folder, *next(iter(CASES.values())))
    inclusive = Counter()
    for (file, _, function), (*_, seconds, _) in pstats.Stats(profiler).stats.items():
        inclusive[Path(file).stem, function] += seconds
    shares = {
        step: sum(inclusive[each] for each in functions) / (whole - past)
        for step, functions in SET_UP_STEPS.items()
    }
    return ", ".join(f"{step} {share:.0%}" for step, share in shares.items())


def agreement(name, xmap):
    """The share of the reference's points that have the first phase, and are within 2° of it."""
    if name == "huge":
        return ""
    points, known = truth.superalloy_reference() if name == "superalloy" else (..., steels()[1])
    points = np.arange(known.size) if name == "steel" else points
    points, known = points[points < xmap.size], known[points < xmap.size]
    is_near = truth.errors(xmap.rotations[points], known) < 2
    return np.mean(is_near & (xmap.phase_id[points] == 0))


def phase_costs():
    """Calls with a known detector, each beside the one with nickel alone."""
    masters = [truth.nickel_at(ENERGY), *map(truth.sht, SIX[1:])]
    real = kp.signals.EBSD(superalloy())
    detector = truth.index(real, masters[0]).provenance.detector
    nickel, forsterite = (kp.signals.EBSD(simulated(masters[i], 5000, 250)) for i in (0, 4))
    return {
        "superalloy": partial(truth.index, real, masters[0], detector),
        "six": partial(truth.index, real, masters, detector),
        "nickel": partial(truth.index, nickel, masters[0], DETECTORS[128]),
        "forsterite": partial(truth.index, forsterite, masters[4], DETECTORS[128]),
    }


def ours(folder):
    calls = phase_costs()
    for case in dict(reversed(CASES.values())).items():  # Masters are simulated, kernels compiled
        default_call(folder, *case)
    found = {row: {"whole": [], "past": []} for row in CASES} | {name: [] for name in calls}
    found |= {"summed": [], "stages": {}}
    for turn in range(ROUNDS):
        yield
        for row, (name, phases) in CASES.items():
            xmap, whole, past, job = default_call(folder, name, phases)
            found[row]["whole"].append(whole)
            found[row]["past"].append(past)
            if turn == ROUNDS - 1:
                found[row] |= {"size": xmap.size, "agree": agreement(name, xmap)}
                found["stages"][row] = stages(job, folder / f"{name}.up1")
        for name, call in calls.items():
            found[name].append(timed(call)[0])
        found["summed"].append(40 * HUGE_ROWS / reading_time(folder / "huge.up1", np.sum))
    found["stages"] |= {row: stages(watched(calls[name])[-1]) for name, row in DEARER.items()}
    return found | {"set-up": set_up_shares(folder)}


def hough(folder):
    """It is given the detector. kikuchipy bins and corrects for it, as in its tutorial."""
    detectors = {"superalloy": truth.detector((120, 120), truth.SUPERALLOY_PC)}
    detectors["steel"], masters = steels()[2], [truth.nickel_at(ENERGY), truth.sht("Fe (alpha")]
    background, calls = superalloy().mean(axis=(0, 1)).astype(np.uint8), {}

    def read(name, size, binning):
        shape = detectors[name].shape
        data = np.fromfile(folder / f"{name}.up1", "u1", size * np.prod(shape), offset=42)
        signal = kp.signals.EBSD(data.reshape(-1, *shape), detector=detectors[name].deepcopy())
        if binning > 1:
            signal.downsample(binning, show_progressbar=False)
        else:
            signal.remove_static_background(static_bg=background, show_progressbar=False)
        signal.remove_dynamic_background(show_progressbar=False)
        return signal

    for (name, settings), master in zip(HOUGHS.items(), masters, strict=True):
        for binning, angles, radii in settings:
            few = read(name, 8, binning)
            calls[name, binning, angles] = Hough(master, few.detector, nTheta=angles, nRho=radii)
            calls[name, binning, angles](few)
    found = {key: {"rates": []} for key in calls}
    for _ in range(ROUNDS):
        yield
        for (name, binning, angles), indexer in calls.items():
            start = time.perf_counter()
            xmap, own = (
                indexer(read(name, HOUGH_PATTERNS[name], binning)),
                found[name, binning, angles],
            )
            own["rates"].append(xmap.size / (time.perf_counter() - start))
            own["agree"] = own.get("agree") or agreement(name, xmap)
    return found


def either(name, folder):
    return {"ours": ours, "hough": hough}[name](folder)


def reading_time(path, then=len):
    """Seconds to read a file on every core, 8 MB at a time, and to call ``then`` on each part."""
    starts = count(0, 2**23)

    def work(_):
        with path.open("rb", buffering=0) as file:
            part = np.empty(2**23, np.uint8)
            while file.seek(next(starts)) >= 0 and (size := file.readinto(part)):
                then(part[:size])

    with ThreadPoolExecutor(core_count()) as pool:
        return timed(lambda: list(pool.map(work, range(core_count()))))[0]


def limit(job, path):
    """The lowest of three rates, each of one thing that every pattern needs."""
    geometry = job.indexer.geometry
    given = (geometry.sharp(job.masters[0]), geometry.grid, truth.random_rotations(64).to_matrix())
    one = min(timed(project, *given, geometry.viewpoint)[0] for _ in range(5)) / 64
    matrix, search = np.ones((1024, 1024), np.float32), job.indexer.first_looks[0]
    with serial_blas():
        peak = 2 * len(matrix) ** 3 / min(timed(np.dot, matrix, matrix)[0] for _ in range(5))
    operations = search.size * search.rings.flops_per_direction
    rates = {"look-ups": core_count() / one, "arithmetic": core_count() * peak / operations}
    if path is not None:
        rates["reading"] = job.layout.size / reading_time(path)
    bound = min(rates, key=rates.get)
    return f"{rates[bound]:,.0f} ({bound})"


def stages(job, path=None):
    """Shares of one core's time, on chunks from all over the map; a pattern's time; the limit."""
    job.done[:] = False
    tasks = list(job._tasks(1))
    tasks = tasks[:: max(1, job.layout.size // PROFILED)]
    with serial_blas(), cProfile.Profile() as profiler:
        total = timed(lambda: [perform(job.indexer, task) for task in tasks])[0]
    seconds = dict.fromkeys(STAGES, 0.0)
    for (file, _, function), (_, _, own, *_) in pstats.Stats(profiler).stats.items():
        for stage, names in STAGES.items():
            if Path(file).stem in names or (file == "~" and any(n in function for n in names)):
                seconds[stage] += own
    shares = [each / total for each in (*seconds.values(), total - sum(seconds.values()))]
    each = 1e6 * total / sum(len(task.points) for task in tasks)
    return [*(f"{share:.0%}" for share in shares), f"{each:,.0f} µs", limit(job, path)]


def memory(folder):
    with peak_memory() as seen:
        default_call(folder, "huge", ["nickel"])
    return seen.peak


def best_of(houghs, name, only_usual):
    """The fastest of Hough's settings that agrees about as well as any does."""
    own = {key: each for key, each in houghs.items() if key[0] == name}
    least = max(each["agree"] for each in own.values()) - TOLERATED[name]
    offered = [key for key in own if key[2] == 180 or not only_usual]
    good = [key for key in offered if own[key]["agree"] >= least] or offered
    return max(good, key=lambda key: np.median(own[key]["rates"]))


def report(found, houghs, peak):
    best = {name: [best_of(houghs, name, usual) for usual in (True, False)] for name in HOUGHS}
    rows, columns = [], found["stages"]
    for row, (name, _) in CASES.items():
        own, peers = found[row], [houghs[key]["rates"] for key in best.get(name, [])]
        whole, past = (own["size"] / np.array(own[part]) for part in ("whole", "past"))
        cells = [
            f"{np.median(rates):,.0f}"
            + f" ({', '.join(ratio(rates, p) for p in peers)})" * bool(peers)
            for rates in (whole, past)
        ]
        set_up = np.subtract(own["whole"], own["past"])
        as_hough = f" ({np.median(set_up * peers[0]):,.0f})" if peers else ""
        agree = own["agree"] and f"{own['agree']:.1%}"
        cells += [f"{np.median(set_up):.1f} s{as_hough}", agree]
        rows.append([row, f"{own['size']:,}", *cells])
    peers = []
    for name, binning, angles in dict.fromkeys(key for keys in best.values() for key in keys):
        each = houghs[name, binning, angles]
        figures = [f"{np.median(each['rates']):,.0f}", f"{each['agree']:.1%}"]
        peers.append([name.capitalize(), binning, f"{angles}×{angles // 2}", *figures])
    huge = found["Simulated nickel, 1244×1024"]
    names = [*STAGES, "Python, NumPy and the rest", "A pattern takes", "Limit, patterns/s"]
    headings = ["Patterns", "Patterns/s, whole call", "Past the set-up", "Set-up"]
    return f"""## The default job

`tm.index(path, phases)` on an `.up1` file of raw patterns with no pattern centre or beam energy, its masters cached, in turns
with PyEBSDIndex for {ROUNDS} rounds; medians. The superalloy is a real map of 120×120 patterns (Calvat, Anjaria, Wang, Vecchio and
Stinville, doi:10.5061/dryad.zcrjdfnr9). The steel is {STEEL_COPIES} copies of 210 real patterns (David Fullwood's group, OpenXY), and is given its
detector's tilt. In brackets are the ratios over Hough indexing with its usual Radon transform and with its fastest, and the set-up's
time in patterns of the former. The reference is kikuchipy's refined dictionary, or EDAX's map, and a point
agrees with it only if it has the matrix's phase.

{table(["", *headings, "Within 2° of the reference"], rows)}
Hough indexing is given the pattern centre and one phase. These are the fastest of its settings that agree about as well as its best:

{table(["", "Binning", "Radon transform", "Patterns/s", "Within 2° of the reference"], peers)}
NumPy reads and sums the 1244×1024 file at {np.median(found["summed"]):,.0f} patterns/s on all cores, and past the set-up we run at
{ratio(huge["size"] / np.array(huge["past"]), found["summed"])} that rate. That whole process peaks at {peak:.2f} GB.

With a known detector, the superalloy takes {ratio(found["six"], found["superalloy"])} as long when it is offered six phases as with nickel alone, and
5,000 simulated patterns of forsterite {ratio(found["forsterite"], found["nickel"])} as long as those of nickel.

The first row's set-up is {found["set-up"]}.
The camera's is mostly arithmetic, in Fourier transforms. Below, the limit is the lowest of three rates on all cores: reading the
file from the system's cache, looking up one template, and the first search's arithmetic at the rate of a large matrix product.

{table(["Past the set-up, on one core", *columns], zip(names, *columns.values(), strict=True))}"""


def run(folder):
    if not truth.SHARED_DATA.exists():
        return ""
    write_files(folder)
    found = in_turns(either, {name: (name, folder) for name in ("ours", "hough")})
    peak = in_new_process(memory, folder)
    for name in ("steel", "huge"):
        (folder / f"{name}.up1").unlink()
    return report(found["ours"], found["hough"], peak)
