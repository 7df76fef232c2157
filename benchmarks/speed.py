"""Speed and accuracy beside the peers, on simulated nickel."""

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import DETECTORS, ROUNDS, in_turns, peak_memory, ratio, table, timed
from benchmarks.peers import INDEXERS
from tests import truth

NOISES = {60: (1, 3, 5), 128: (2, 8)}
# Every indexer gets the first of the same patterns; the slow ones get fewer.
COUNTS = {
    60: {"default": 10_000, "paper": 2_000, "hough": 2_000, "kikuchipy": 1_000},
    128: {"default": 10_000, "paper": 1_000, "hough": 1_500, "kikuchipy": 320},
}
FEW = 16
NAMES = {
    "default": "tmwidgets, default",
    "paper": "tmwidgets, the paper's path",
    "hough": "PyEBSDIndex, Hough",
    "kikuchipy": "kikuchipy, refined dictionary",
}


def measure(name, size, folder):
    master, detector, count = tm.data.nickel_master(), DETECTORS[size], COUNTS[size][name]
    clean, rotations = np.load(folder / "clean.npy", mmap_mode="r"), truth.random_rotations(10_000)
    signal = kp.signals.EBSD(np.empty((count, size, size), np.float32), detector=detector)
    found = {"errors": {}, "uncertainty": {}}

    def fill(noise):
        np.random.default_rng(noise).standard_normal(dtype=np.float32, out=signal.data)
        signal.data *= noise
        signal.data += clean[:count]

    fill(NOISES[size][0])
    with peak_memory() as memory:
        building, indexer = timed(INDEXERS[name], master, detector)
        few = kp.signals.EBSD(signal.data[:FEW].copy(), detector=detector)
        indexer(few)
        fixed, rates = timed(indexer, few)[0], []
        for _ in range(ROUNDS):
            yield
            seconds, result = timed(indexer, signal)
            rates.append((count - FEW) / (seconds - fixed))
        found["memory"] = memory.peak - memory.before
    yield
    found |= {"setup": building + fixed, "rates": rates}
    for noise in NOISES[size]:
        if noise != NOISES[size][0]:
            fill(noise)
            result = indexer(signal)
        errors = truth.errors(result.rotations, rotations[:count])
        found["errors"][noise] = np.where(result.is_indexed, errors, 180)
        found["uncertainty"][noise] = result.prop.get("uncertainty")
    return found


def run(folder):
    speed, accuracy, honesty, missed = [], [], [], []
    for size, detector in DETECTORS.items():
        patterns = truth.project(tm.data.nickel_master(), truth.random_rotations(10_000), detector)
        np.save(folder / "clean.npy", patterns.data)
        del patterns
        found = in_turns(measure, {name: (name, size, folder) for name in NAMES})
        for name, own in found.items():
            ratios = (ratio(own["rates"], found[peer]["rates"]) for peer in ("kikuchipy", "hough"))
            rate = np.median(own["rates"])
            figures = f"{own['setup']:.2f}", f"{rate:,.1f}", *ratios, f"{own['memory']:.2f}"
            speed.append([f"{size}×{size}", NAMES[name], f"{COUNTS[size][name]:,}", *figures])
        for noise in NOISES[size]:
            errors = {name: own["errors"][noise] for name, own in found.items()}
            cells = [f"{np.median(each):.3f}°, {np.mean(each < 2):.2%}" for each in errors.values()]
            theirs, ours = errors["kikuchipy"], errors["default"]
            share = np.median(ours[: len(theirs)]) / np.median(theirs)
            accuracy.append([f"{size}×{size}", noise, *cells, f"{share:.2f}"])
            right, stated = ours < 2, found["default"]["uncertainty"][noise]
            honesty.append(np.sqrt(np.mean(ours[right] ** 2) / np.mean(stated[right] ** 2)))
            missed.append(np.mean(ours == 180))
    noise = kp.signals.EBSD(np.random.default_rng(0).normal(size=(5_000, 60, 60)))
    rejected = 1 - truth.index(noise, tm.data.nickel_master(), DETECTORS[60]).is_indexed.mean()
    return f"""## Speed

Random nickel orientations, projected by kikuchipy and scaled to unit deviation, with Gaussian noise
σ = 1 at 60×60 and σ = 2 at 128×128. Each indexer runs in its own process, on every core, warmed up.
They take turns for {ROUNDS} rounds, and each rate and ratio is the median.
All are given the detector. The set-up is a library and the fixed cost of a call; the rate leaves both out. Memory is the
resident peak above the imports and the patterns, compilation's included.

{table(["Screen", "Indexer", "Patterns", "Set-up (s)", "Patterns/s", "Over kikuchipy", "Over Hough", "Memory (GB)"], speed)}
## Accuracy

The median error, and the share within 2°, on the same patterns. The last column is the default's
median over kikuchipy's, on the patterns that both indexed.

{table(["Screen", "σ", "Default", "The paper's path", "Hough", "kikuchipy", "Ratio"], accuracy)}
## Trust

In those rows the default's RMS error is {min(honesty):.2f} to {max(honesty):.2f} times its RMS `uncertainty`, and at most {max(missed):.2%} is not indexed.
Of 5,000 patterns of noise alone, {rejected:.2%} are not indexed.
"""
