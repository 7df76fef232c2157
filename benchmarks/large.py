"""Files of a million patterns, more cores, and what a cluster would move."""

import pickle
from contextlib import ExitStack, contextmanager

import dask
import h5py
import numpy as np
import psutil
from distributed import Client, LocalCluster

import tmwidgets as tm
from benchmarks.common import (
    DETECTORS,
    ROUNDS,
    in_new_process,
    peak_memory,
    table,
    timed,
    write_up1,
)
from tests import truth
from tmwidgets.crystal.master import prepare_masters
from tmwidgets.indexing.job import Job
from tmwidgets.indexing.settings import Method
from tmwidgets.preprocessing.scan import CorrectedScan
from tmwidgets.running import cluster

PC = tuple(DETECTORS[60].pc[0])


def raw_rows():
    """Two rows of 1,000 raw patterns, which a file repeats."""
    return tm.data.polycrystal((40, 50), detector=DETECTORS[60], grains=40).data.reshape(
        2, 1000, 60, 60
    )


def write_hdf5(path, block, rows):
    with h5py.File(path, "w") as file:
        file["scan/EBSD/Header/nRows"], file["scan/EBSD/Header/nColumns"] = [rows], [1000]
        patterns = file.create_dataset("scan/EBSD/Data/Pattern", (1000 * rows, 60, 60), "u1")
        for start in range(0, len(patterns), 2000):
            patterns[start : start + 2000] = block.reshape(-1, 60, 60)
    return path


def from_file(path, lazy=True, keep=None):
    """Patterns/s, the peak GB, and the share indexed, from opening the file to the map."""
    master = tm.data.nickel_master()
    truth.index(tm.data.nickel(), master)
    held = None if lazy else tm.load(path, lazy=False)
    with peak_memory() as memory:
        seconds, xmap = timed(truth.index, held or path, master)
        peak = memory.peak
    if keep is not None:
        tm.save(keep, xmap)
    return xmap.size / seconds, peak, xmap.is_indexed.mean()


def growth(small, large):
    """The large file's time over the small one's, which is timed for as long and on both sides."""
    each = [1 / from_file(path)[0] for path in (*[small] * 5, large, *[small] * 5)]
    return 10 * each.pop(5) / np.mean(each)


@contextmanager
def only_cores(count):
    """Pinned where the system allows it, or the reading thread would use another core."""
    pin = getattr(psutil.Process(), "cpu_affinity", lambda cores=None: [])
    cores = pin()
    pin(cores[:count])
    with dask.config.set(num_workers=count):
        yield
    pin(cores)


def rate_on(path, cores, clustered):
    master, signal = tm.data.nickel_master(), tm.load(path, lazy=True)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with only_cores(cores), ExitStack() as stack:
        if clustered:
            workers = stack.enter_context(LocalCluster(n_workers=cores, **options))
            stack.enter_context(Client(workers))
        truth.index(signal.inav[:, :8], master, DETECTORS[60])
        seconds, xmap = timed(truth.index, signal, master, DETECTORS[60])
    return xmap.size / seconds


def scaling(path):
    """For threads and for a cluster, the rates (rounds,) on one core and on two."""
    cases = [(cores, clustered) for clustered in (False, True) for cores in (1, 2)]
    return np.transpose([[rate_on(path, *case) for case in cases] for _ in range(ROUNDS)]).reshape(
        2, 2, -1
    )


def spread(gains):
    return f"{np.median(gains):.2f}× ({gains.min():.2f} to {gains.max():.2f})"


def traffic(path):
    job = Job(
        CorrectedScan.of(tm.load(path, pc=PC)),
        prepare_masters(tm.data.nickel_master()),
        None,
        Method(),
    )
    seconds, tasks = timed(
        lambda: [pickle.dumps((t.wanted, t.points, t.inputs, t.patterns)) for t in job._tasks(100)]
    )
    points = job.layout.size // len(tasks)
    return (
        len(cluster._packed(job.indexer)),
        points,
        len(tasks[0]),
        points * (job.solutions.itemsize + 8),
        seconds / len(tasks),
    )


def map_files(path):
    xmap, costs = tm.load_map(path), []
    for suffix in (".h5", ".ang", ".ctf"):
        saving = timed(tm.save, copy := path.with_name(f"copy{suffix}"), xmap)[0]
        costs.append(f"{saving:.1f} and {timed(tm.load_map, copy)[0]:.1f} s as `{suffix}`")
    plotting = timed(lambda: tm.plot.ipf_map(xmap).savefig(path.with_suffix(".png")))[0]
    return f"Saving and loading a million points take {', '.join(costs)}. Plotting their IPF map takes {plotting:.1f} s."


def run(folder):
    block = raw_rows()
    small, million = (write_up1(folder / f"{rows}.up1", block, rows) for rows in (100, 1000))
    found = {"100,000 in memory": in_new_process(from_file, small, False)}
    found["100,000, `.up1`"] = in_new_process(from_file, small)
    found["1,000,000, `.up1`"] = in_new_process(from_file, million, True, folder / "million.h5")
    found["1,000,000, HDF5"] = in_new_process(
        from_file, write_hdf5(folder / "scan.h5", block, 1000)
    )
    (folder / "scan.h5").unlink()
    in_memory = found["100,000 in memory"][0]
    rows = [
        [
            name,
            f"{rate:,.0f}",
            f"{rate / in_memory:.0%}",
            f"{peak:.2f}",
            f"{share:.1%}",
        ]
        for name, (rate, peak, share) in found.items()
    ]
    longer = in_new_process(growth, small, million)
    rates = in_new_process(scaling, small)
    rate = np.median(rates[0, 0])
    gains = [
        [
            name,
            f"{np.median(one):,.0f}",
            f"{np.median(two):,.0f}",
            spread(two / one),
            spread(two / rates[0, 0]),
        ]
        for name, (one, two) in zip(("Threads", "`LocalCluster`"), rates, strict=True)
    ]
    library, points, sent, returned, planning = traffic(million)
    return f"""## Large maps

Raw 60×60 patterns, from opening the file, which is in the system's cache, to the map. Memory is the whole process's resident peak.

{table(["Patterns", "Patterns/s", "Of the rate in memory", "Memory (GB)", "Indexed"], rows)}
A million patterns take {longer:.1f} times as long as 100,000, which are timed five times before and five after.
{map_files(folder / "million.h5")}

Patterns/s on a lazy file of 100,000. A cluster has one process for each core, which its scheduler and client share.
Gains are taken within each of {ROUNDS} rounds: their median, and their range.

{table(["", "One core", "Two cores", "Gain", "Over one thread"], gains)}
### On a cluster

For the million-point file, a pattern takes {1e6 / rate:.0f} µs of one core, reading and correcting included. Each worker is sent the library of
{library / 1e6:.1f} MB once. A task is sent as {sent / 1e3:.0f} kB, reads its own {points:,} patterns ({points * 3600 / 1e6:.1f} MB), works for {points / rate:.2f} s and returns {returned / 1e3:.0f} kB. The client
prepares one in {1e3 * planning:.1f} ms, so by that alone it could keep {points / rate / planning:.0f} cores busy. 100 cores would read {100 * rate * 3600 / 1e9:.1f} GB/s.
"""
