"""What a user waits for in a new process, in turns with a checkout of the last release."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import tmwidgets as tm
from benchmarks.common import ENERGY, RELEASE, ratio, superalloy, table, timed, write_up1
from tests import truth

START = """
import json, sys, time
marks = [time.perf_counter()]
def mark():
    marks.append(time.perf_counter())
import tmwidgets as tm
tm.load, tm.index, tm.save, tm.plot.summary
mark()
master = tm.load_master_pattern(sys.argv[1])
"""
# Each version's shortest way to a calibrated map.
TO_THE_MAP = {
    "This version": """
signal = tm.load("scan.up1")
xmap = tm.index(signal, master)
""",
    "The last release": """
signal = tm.preprocess(tm.load("scan.up1"))
xmap = tm.index(signal, master, tm.calibrate(signal, master))
""",
}
END = """
mark()
tm.save("map.ctf", xmap)
tm.plot.summary(signal, xmap, master).savefig("map.png")
mark()
print(json.dumps([b - a for a, b in zip(marks, marks[1:])]))
"""
# Two sizes of map, whose difference is free of a call's fixed costs.
PAPERS_PATH = f"""
whole = tm.preprocess(tm.load("scan.up1", pc={truth.SUPERALLOY_PC}).inav[:, :32])
for rows in (2, 2, 32):
    signal = whole.inav[:, :rows]
    mark()
    tm.index(signal, master, whole.detector, **{truth.PAPER})
    mark()
print(3000 / (marks[-1] - marks[-2] - marks[-3] + marks[-4]))
"""
READING = "import kikuchipy as kp; print(kp.signals.EBSD, len(open('scan.up1', 'rb').read()))"
TURNS = 2


def python(checkout, folder, *arguments, **variables):
    """The seconds that a new process takes, and the last line that it prints."""
    environment = os.environ | {"PYTHONPATH": str(checkout)} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    seconds, ended = timed(subprocess.run, [sys.executable, *arguments], **options)
    if ended.returncode:
        raise RuntimeError(ended.stderr)
    return seconds, ended.stdout.splitlines()[-1]


def quality(path):
    """The share that is indexed, and the median angle to the neighbours inside a grain."""
    xmap = tm.load_map(path)
    return [f"{xmap.is_indexed.mean():.1%}", f"{np.nanmedian(tm.plot.kam(xmap)):.3f}°"]


def run(folder):
    if not truth.SHARED_DATA.exists():
        return ""
    checkouts = {"This version": Path(tm.__file__).parents[1]}
    if RELEASE in os.environ:
        checkouts["The last release"] = Path(os.environ[RELEASE])
    write_up1(folder / "scan.up1", superalloy(), 100)
    master = str(next(truth.shared("nickel-energies").glob(f"*{ENERGY}kV*")))
    times, rest = {name: [] for name in checkouts}, {}
    for turn in range(TURNS + 1):
        for name, checkout in checkouts.items():
            whole, parts = python(checkout, folder, "-c", START + TO_THE_MAP[name] + END, master)
            if turn:  # The first may compile
                times[name].append([*json.loads(parts), whole])
            else:
                rest[name] = quality(folder / "map.ctf")
    for name, checkout in checkouts.items():
        paper = float(python(checkout, folder, "-c", START + PAPERS_PATH, master)[1])
        cache = str(folder / f"numba {name}")
        demo = partial(python, checkout, folder, "-m", "tmwidgets", "demo", NUMBA_CACHE_DIR=cache)
        before = os.times().children_user
        first, work, second = demo()[0], os.times().children_user - before, demo()[0]
        rest[name] += [f"{paper:,.0f}", f"{first:.0f} ({work:.0f})", f"{second:.0f}"]
    least = np.median(
        [python(checkouts["This version"], folder, "-c", READING)[0] for _ in range(3)]
    )
    rows = [[n, *(f"{each:.1f}" for each in np.median(times[n], axis=0)), *rest[n]] for n in rest]
    wholes = [np.array(each)[:, -1] for each in times.values()]
    share = f" This version takes {ratio(*wholes)} the release's time." if len(wholes) > 1 else ""
    headings = ["Import", "To the map", "Save and plot", "In all", "Indexed", "KAM"]
    return f"""## What a user waits for

The superalloy in a new process, from its file with no pattern centre to a `.ctf` and a figure, with EMsoft's nickel at {ENERGY} kV. Times
are in seconds, the medians of {TURNS} turns.{share} The limit is {least:.1f} s, for a process that only imports
kikuchipy and reads the file. The first run is `tmwidgets demo` with an empty `NUMBA_CACHE_DIR`, timed once. It is bound by compiling;
its CPU seconds are in brackets.

{table(["", *headings, "The paper's path, patterns/s", "First run", "Second"], rows)}"""
