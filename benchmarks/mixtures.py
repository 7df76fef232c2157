"""Pairs of phases at unequal contrasts, rare phases among six, and the memory that thirty take."""

import kikuchipy as kp
import numpy as np

import tmwidgets as tm
from benchmarks.common import (
    DETECTORS,
    in_new_process,
    peak_memory,
    table,
)
from tests import truth
from tests.indexing import scans
from tmwidgets.indexing.lookalikes import first_of_each
from tmwidgets.support.messages import collected

SIX = ("Ni (nickel", "Fe (alpha", "Ti (alpha", "SiO2 (alpha", "Mg2SiO4", "Fe3C")
COUNT, DISTINCT, NOISE, RARE = 10_000, 2_000, 2, 0.005
PAIRS = (
    ("aluminium", "silicon"),
    ("aluminium", "Mg2Si"),
    ("ferrite", "austenite"),
    ("ferrite", "Cr23C6"),
    ("ferrite", "cementite"),
    ("nickel", "NbC"),
    ("alpha-titanium", "beta-titanium"),
    ("magnesium", "periclase"),
    ("beta-cobalt", "WC"),
    ("copper", "cuprite"),
    # These have the same bands, in nearly the same widths.
    ("nickel", "aluminium"),
    ("nickel", "copper"),
    ("nickel", "gamma prime"),
)
CONTRASTS = ((1, 1), (0.3, 1), (1, 0.3))


def simulated(master, count, distinct=DISTINCT):
    """Patterns (count, 128, 128) of so many distinct orientations, each with its own noise."""
    known = truth.random_rotations(min(count, distinct))
    clean = truth.project(master, known, DETECTORS[128]).data
    noise = np.random.default_rng(0).standard_normal((count, 128, 128), dtype=np.float32)
    return np.resize(clean, noise.shape) + NOISE * noise


def signal_of(patterns):
    return kp.signals.EBSD(patterns, detector=DETECTORS[128])


def pair(names):
    """At each contrast, the shares of the particles that are found, and left unindexed.

    Also the least share of the matrix that is right.
    """
    masters, cells, matrix = list(map(scans.ours, names)), [], []
    for contrasts in CONTRASTS:
        signal, is_particle = scans.with_particles(*names, contrasts)
        with collected():
            given, omitted = (truth.index_as_given(signal, masters[:count]) for count in (2, 1))
        is_tie = bool(given.provenance.settings["profile"]["tied_phases"])
        found = "a tie" if is_tie else f"{np.mean(given.phase_id[is_particle] == 1):.0%}"
        matrix += [np.mean(each.phase_id[~is_particle] == 0) for each in (given, omitted)]
        cells.append(f"{found} / {np.mean(~omitted.is_indexed[is_particle]):.0%}")
    return [", ".join(names), *cells], min(matrix)


def rare_phases(masters):
    """The share of each other phase's points that are found, and of nickel's."""
    patterns, phases = simulated(masters[0], COUNT), np.zeros(COUNT, int)
    places = np.random.default_rng(1).permutation(COUNT)[: round(5 * RARE * COUNT)].reshape(5, -1)
    for phase, points in enumerate(places, 1):
        patterns[points], phases[points] = simulated(masters[phase], len(points)), phase
    found = truth.index_as_given(signal_of(patterns), masters, DETECTORS[128]).phase_id
    return [np.mean(found[phases == phase] == phase) for phase in range(len(masters))]


def thirty():
    """The whole process's peak in GB, the share that is right, and the phases that tie."""
    paths = sorted(truth.shared("masters").glob("*.sht"))[::4]
    masters = [tm.load_master_pattern(path) for path in paths]
    patterns = np.concatenate([simulated(master, 20) for master in masters])
    with peak_memory() as memory:
        xmap = truth.index_as_given(signal_of(patterns), masters, DETECTORS[128])
    ties = xmap.provenance.settings["profile"]["tied_phases"]
    expected = first_of_each(ties, len(masters)).repeat(20)
    return memory.before, memory.peak, np.mean(xmap.phase_id == expected), sum(map(len, ties))


def run(folder):
    if not truth.SHARED_DATA.exists():
        return ""
    masters = [truth.sht(name) for name in SIX]
    nickel, *rare = rare_phases(masters)
    rows, matrix = zip(*map(pair, PAIRS), strict=True)
    before, peak, right, tied = in_new_process(thirty)
    return f"""## Several phases

A matrix and {scans.DISTINCT} particles, which the run's sample misses, as it mostly would a phase of 2%. The patterns are
kikuchipy's, from EMsoft's masters where there are any, with blur, a background, {scans.CONTRAST:.0%} band contrast at most and
{scans.COUNTS} counts; they are indexed with ours. Each cell has the share of the particles that is found if their phase is given, and the
share left unindexed if it is not. At least {min(matrix):.0%} of the matrix is right. Patterns cannot separate the pairs that tie.

{table(["Matrix, particles", "Equal contrast", "The matrix at 0.3", "The particles at 0.3"], rows)}
Simulated maps of {COUNT:,} patterns, 128×128 at σ = {NOISE}, are offered nickel, α-iron, α-titanium, quartz, forsterite and cementite.
With {RARE:.1%} of each of the other five in the nickel map, the phase found least is found at {min(rare):.0%} of its
points, and nickel at {nickel:.2%}.

A map of thirty of the database's phases, all offered, gets the phase right at {right:.1%} of its points, counting the {tied} phases that tie as the first of their group. The process
holds {before:.2f} GB before `tm.index`, with the masters loaded, and {peak:.2f} GB at its peak.
"""
