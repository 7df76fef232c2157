"""Denoising beside PyEBSDIndex's NLPAR, what it does to the checks on a map, and a large file.

Each of `comparison`, `honesty` and `large_file` returns its own section.
"""

import contextlib
import io
import warnings

import kikuchipy as kp
import numpy as np
from distributed import Client, LocalCluster
from orix.quaternion import Rotation
from scipy import ndimage

import tmwidgets as tm
from benchmarks.common import (
    DETECTORS,
    in_new_process,
    peak_memory,
    superalloy,
    table,
    timed,
    write_up1,
)
from benchmarks.large import PC
from tests import truth
from tests.io import vendor_files
from tests.preprocessing.noise import counted
from tmwidgets.core.backgrounds import static_background
from tmwidgets.preprocessing.correction import PLACES
from tmwidgets.running.sampling_patterns import sample_runs

DETECTOR = truth.detector((120, 120), truth.SUPERALLOY_PC)
CROPS = {"Twins": np.s_[:40, :40], "Triple junctions": np.s_[50:90, 5:45]}
RIGHT_WITHIN = 3  # Degrees


def signal_of(patterns):
    return kp.signals.EBSD(patterns, detector=DETECTOR)


def indexed(patterns, **options):
    """With the geometry held, since maps with pattern centres of their own differ by those too."""
    signal = tm.preprocess(signal_of(patterns), **options)
    return truth.index_as_given(signal, tm.data.nickel_master())


def after_nlpar(patterns, folder):
    """At the peer's default radius, with the strength that it chooses."""
    from pyebsdindex import nlpar

    source = vendor_files.write_up(folder / "noisy.up1", patterns, *patterns.shape[:2])
    with contextlib.redirect_stdout(io.StringIO()):
        peer = nlpar.NLPAR(str(source), searchradius=3)
        peer.opt_lambda(autoupdate=True)
        peer.calcnlpar(fileout=str(folder / "averaged.up1"))
    return np.array(tm.load(folder / "averaged.up1", lazy=False).data)


def best_after_nlpar(patterns, folder):
    """Our estimate of a static background takes averaged neighbours' shared noise for grains."""
    averaged = after_nlpar(patterns, folder)
    runs, live = sample_runs(patterns, places=PLACES, max_bytes=2**27), patterns.any(axis=(0, 1))
    backgrounds = (True, static_background.estimate(runs, live))
    maps = (indexed(averaged, static=static) for static in backgrounds)
    return max(maps, key=lambda xmap: xmap.is_indexed.sum())


def beside_a_boundary(xmap):
    turns, found = xmap.rotations.reshape(*xmap.shape), np.zeros(xmap.shape, bool)
    for first, second in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        differs = truth.errors(turns[first], turns[second]).reshape(found[first].shape) > 5
        found[first] |= differs
        found[second] |= differs
    return found.ravel()


def shares(xmap, clean):
    """Right and wrong, of all the points that the clean map indexes and of those at boundaries."""
    is_near = truth.errors(xmap.rotations, clean.rotations) < RIGHT_WITHIN
    return [
        f"{np.mean((xmap.is_indexed & verdict)[points]):.1%}"
        for points in (clean.is_indexed, clean.is_indexed & beside_a_boundary(clean))
        for verdict in (is_near, ~is_near)
    ]


def comparison(folder):
    raw, master, rows, ratios = superalloy(), tm.data.nickel_master(), [], []
    tm.preprocess(signal_of(raw[:4, :4]), denoise=True)
    for name, crop in CROPS.items():
        clean = indexed(raw[crop])
        for counts in (8, 3, 1):
            noisy = counted(raw[crop], counts)
            denoising, signal = timed(tm.preprocess, signal_of(noisy), denoise=True)
            indexing, ours = timed(truth.index_as_given, signal, master)
            ratios.append(denoising / indexing)
            maps = (ours, best_after_nlpar(noisy, folder))
            pairs = zip(*(shares(xmap, clean) for xmap in maps), strict=True)
            rows.append([name, counts, *(f"{own} ({peer})" for own, peer in pairs)])
    headings = ["Crop", "Counts", "Right", "Wrong", "Right at boundaries", "Wrong at boundaries"]
    return f"""## Noisy scans

Two 40×40 crops of the superalloy, redrawn with Poisson noise; counts are for a pixel in the screen's
middle. They are indexed, with the geometry held, after `denoise=True` and (in brackets) after PyEBSDIndex's NLPAR, with a radius of 3
and its own choice of λ, and the better of two static backgrounds. A point is right within {RIGHT_WITHIN}° of the clean map's, wrong if it is indexed otherwise, and else
not indexed.

{table(headings, rows)}
Correcting and denoising together take {np.median(ratios):.2f} times as long as indexing the result ({min(ratios):.2f} to {max(ratios):.2f}).
"""


def honesty():
    raw = superalloy()[40:64, 70:94]  # Inside one grain
    clean, (down, across) = indexed(raw), np.indices(raw.shape[:2])
    glow = ndimage.gaussian_filter(raw.mean(axis=(0, 1)), 8) * (raw.mean(axis=(0, 1)) > 5)
    is_hole = ((down % 8 == 4) & (across == 5)).ravel()
    lacking = np.where((is_hole.reshape(down.shape) | (across >= 12))[..., None, None], glow, raw)
    column, rows = across.ravel(), []
    for counts in (30, 8, 3, 1):
        whole, part = (indexed(counted(p, counts), denoise=True) for p in (raw, lacking))
        errors = truth.errors(whole.rotations, clean.rotations)
        both, is_near = whole.is_indexed & clean.is_indexed, errors < RIGHT_WITHIN
        right, wrong = both & is_near, f"{np.mean(both & ~is_near):.1%}"
        ratio = np.sqrt(np.mean(errors[right] ** 2) / np.mean(whole.uncertainty[right] ** 2))
        groups = (column == 12, column == 13, column > 13, is_hole)
        leaks = (f"{part.is_indexed[group].mean():.0%}" for group in groups)
        rows.append([counts, wrong, f"{ratio:.2f}", *leaks])
    noise = counted(np.broadcast_to(glow, raw.shape), 3)
    before, after = (indexed(noise, denoise=choice).is_indexed.sum() for choice in (False, True))
    headings = [
        "Counts",
        "Wrong",
        "Error over `uncertainty`",
        "1 step from the grain",
        "2 steps",
        "Further",
    ]
    return f"""### After denoising

A part of one grain. The right points' error is from the clean map, and both it and `uncertainty` are RMS.
For the last four columns, some patterns were replaced by noise on the glow alone: they give the share of those that
are indexed all the same.

{table([*headings, "Single points inside it"], rows)}
Of a scan of such noise alone, {after} of {down.size} points are indexed, and {before} without denoising.
"""


def noisy_rows():
    """Twenty rows of 1,000 raw patterns, which a file repeats."""
    block = tm.data.polycrystal((20, 50), detector=DETECTORS[60], grains=6).data
    return np.tile(counted(block, 12), (1, 20, 1, 1))


def from_file(path, lazy=True, **options):
    signal = tm.preprocess(tm.load(path, pc=PC, lazy=lazy), denoise=True)
    return truth.index(signal, tm.data.nickel_master(), **options)


def streamed(path):
    truth.index(tm.preprocess(tm.data.nickel(), denoise=True), tm.data.nickel_master())
    with peak_memory() as memory:
        seconds, xmap = timed(from_file, path)
    radius = xmap.provenance.preprocessing["denoising"]["radius"]
    return xmap.size / seconds, memory.peak, xmap.is_indexed.mean(), radius


def differing(path):
    """How many points differ from the lazy map's in memory, when resumed and on a cluster."""
    checkpoint = path.with_suffix(".checkpoint")
    lazy = from_file(path, checkpoint=checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[: checkpoint.stat().st_size * 2 // 3])
    with warnings.catch_warnings(action="ignore"):
        maps = [from_file(path, lazy=False), from_file(path, checkpoint=checkpoint)]
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as workers, Client(workers):
        maps.append(from_file(path))

    def results(xmap):
        return np.column_stack([Rotation(xmap.rotations).data, xmap.scores, xmap.phase_id])

    alike = (np.isclose(results(each), results(lazy), 0, 0, equal_nan=True) for each in maps)
    return [int((~each.all(axis=1)).sum()) for each in alike]


def large_file(folder, rows=1000, compared_rows=100):
    block = noisy_rows()
    path = write_up1(folder / "noisy-large.up1", block, rows)
    rate, peak, share, radius = in_new_process(streamed, path)
    memory, resumed, cluster = differing(write_up1(path, block, compared_rows))
    path.unlink()
    return f"""### A large noisy file

{1000 * rows:,} lazy 60×60 patterns are denoised (radius {radius}) and indexed at {rate:,.0f} patterns/s in {peak:.2f} GB, and
{share:.1%} are indexed. Of {1000 * compared_rows:,}, the points that differ in any bit from the lazy map's number {memory} in memory,
{resumed} when resumed and {cluster} on a `LocalCluster`.
"""


def run(folder):
    real = [comparison(folder), honesty()] if truth.SHARED_DATA.exists() else ["## Noisy scans\n"]
    return "\n".join([*real, large_file(folder)])
