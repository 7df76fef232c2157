"""The time and memory of each measure on a finished map, and how they grow with its size."""

import time
import tracemalloc

import numpy as np

import tmwidgets as tm
from tests.analysis import built

SIDES, POINTS_PER_GRAIN = (500, 1000), 400
MEASURES = {
    "`grains`": tm.plot.grains,
    "`grain_table`": lambda xmap: tm.plot.grain_table(xmap, merge_twins=True),
    "`boundaries`": tm.plot.boundaries,
    "`kam`": tm.plot.kam,
    "`gnd`": tm.plot.gnd,
    "`line_table`": lambda xmap: tm.plot.line_table(xmap, 0, -1),
    "`point_table`": tm.plot.point_table,
    "`tm.clean`": tm.clean,
}


def flawed_map(side, grid, phase):
    """Twinned cells, with 1% each of holes and wrong points, and 10% of the other polarity."""
    x, y = built.positions(grid, side)
    cell, orientations = built.cells(x, y, side**2 // POINTS_PER_GRAIN)
    chance = np.random.default_rng(0).uniform(size=len(x))
    turns = built.about((1, 1, 1), 60 * ((x + y) % 12 < 2)) * built.about(
        (1, 2, 3), 30 * (chance < 0.01)
    )
    rotations = built.about((0, 0, 1), 90 * (chance > 0.9)) * turns * orientations[cell]
    return built.crystal_map(
        rotations, x, y, -((chance > 0.01) & (chance < 0.02)).astype(int), [phase]
    )


def seconds(measure, xmap):
    start = time.process_time()
    measure(xmap)
    return time.process_time() - start


def gigabytes(measure, xmap):
    tracemalloc.start()
    measure(xmap)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def run(folder):
    times, growths, peaks = {}, {}, {}
    for case in (("square", built.NICKEL), ("hexagonal", built.GAAS)):
        tiny, small, large = (flawed_map(side, *case) for side in (40, *SIDES))
        for name, measure in MEASURES.items():
            measure(tiny)
            quarter, times[name, case[0]] = seconds(measure, small), seconds(measure, large)
            growths[name, case[0]] = times[name, case[0]] / quarter
            peaks[name, case[0]] = gigabytes(measure, large)
    slowest, largest = (max(each, key=each.get) for each in (times, peaks))
    return f"""## Measures on a million points

{", ".join(MEASURES)} run on twinned cells of {POINTS_PER_GRAIN} points, with 1%
each of holes and wrong points: nickel on a square grid, and GaAs with 10% of wrong polarities on a hexagonal one. The slowest is {slowest[0]}, at
{times[slowest]:.1f} CPU seconds, and {largest[0]} allocates most, {peaks[largest]:.2f} GB. They take {min(growths.values()):.1f} to {max(growths.values()):.1f} times as long as on a quarter of the points.
"""
