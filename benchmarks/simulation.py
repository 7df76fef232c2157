"""The dynamical simulation beside EMsoft's masters, real patterns and de-ebsd.

``python -m benchmarks.simulation energy correlations real peer cifs peak`` runs any of its parts.
de-ebsd needs an environment of its own: set DE_EBSD_PYTHON to that environment's Python.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from kikuchipy.signals import EBSD
from scipy import ndimage

import tmwidgets as tm
from benchmarks.common import in_new_process, peak_memory, superalloy, table, timed
from tests import truth
from tests.io.test_simulated_masters import EMSOFT_READS
from tmwidgets.core.diffraction import waves
from tmwidgets.core.diffraction.dynamical import FINE, Scatterer
from tmwidgets.core.diffraction.sector import Sector, lambert_directions
from tmwidgets.crystal.phases import complete_phase
from tmwidgets.crystal.symmetry import point_group_matrices
from tmwidgets.io.masters.progress import on_every_core
from tmwidgets.io.masters.simulated import at_energy, simulate_hemispheres, unit_cell
from tmwidgets.running.threads import core_count, serial_blas

DATA = truth.SHARED_DATA
# Between the energies that are tried, as a logarithm.
ENERGY_STEP = 0.1
# 0.25° in pixels of the equal-area projection.
BLUR = np.radians(0.25) * 2 * FINE.half_size / np.sqrt(2 * np.pi)
# Patches of 2×2 tiles. Their rims, where the blur lacks neighbours, are left out.
PATCHES, RIM = 80, 2
# A sample's correlation is uncertain by about 0.015, so phases under this get the whole sphere.
DOUBTFUL = 0.9
# The peer's pixels from pole to equator. Forsterite at our 250 would take it about an hour of CPU time.
PEER_SIZES = {"Ni (": [250], "Mg2SiO4": [8, 16]}
PEER_SCRIPT = """
import json, sys, time
import de_ebsd as de
lattice, group, atoms, sizes = json.load(sys.stdin)
sites = [de.AtomSite(element, tuple(xyz), occupancy, b) for element, xyz, occupancy, b in atoms]
crystal, microscope = de.Crystal(*lattice, group, sites), de.Microscope(energy=20e3)
def seconds(size, **options):
    start = time.process_time()
    de.MasterPatternSimulator(crystal, microscope, npx=size, dmin=0.05, bethe=de.BetheParameters()).compute(**options)
    return time.process_time() - start
seconds(2, mc_electrons=1000)
print(json.dumps([seconds(size) for size in sizes]))
"""


def sets_of_known_energy():
    """Each set's name, its part in making the law, its corrected patterns, phase and kV."""
    silicon = tm.load(DATA / "silicon-moving-screen" / "si_out10mm.h5")
    yield "Silicon, screen out", "Set it", tm.preprocess(silicon), "Si", 20
    yield "Copper", "Set it", tm.preprocess(tm.load(DATA / "copper" / "Project191.jpg")), "Cu", 20
    other = tm.load(DATA / "single-patterns" / "Si_15000_BAM.png")
    yield "Silicon, another camera", "Check", tm.preprocess(other), "Si", 15
    yield "kikuchipy's nickel", "Check", tm.preprocess(tm.data.nickel()), "Ni", 20
    steel = EBSD(tm.load(DATA / "steel").data[::3, ::3].copy())
    yield "Steel", "Check; kV assumed", tm.preprocess(steel, static=False), "ferrite", 20
    alloy = tm.preprocess(EBSD(superalloy()[::7, ::7].copy())).data[::4, ::4]
    yield "Superalloy", "Check; kV assumed", EBSD(alloy.copy()), "Ni", 30
    projected = truth.project(
        truth.nickel_at(20), truth.random_rotations(9), truth.detector(**truth.LARGE), noise=0.5
    )
    yield "EMsoft's nickel", "Simulated", projected, "Ni", 20


def fitted_score(signal, phase, kv):
    """The mean score, with the PC and the camera fitted for this energy."""
    master = tm.load_master_pattern(phase, energy=kv, show_progressbar=False)
    return np.nanmean(truth.index_as_given(signal, master, tm.calibrate(signal, master)).scores)


def energy():
    steps, rows = np.array([-ENERGY_STEP, 0, ENERGY_STEP]), []
    for name, part, signal, phase, kv in sets_of_known_energy():
        scores = [fitted_score(signal, phase, kv * np.exp(step)) for step in steps]
        curvature, slope, _ = np.polyfit(steps, scores, 2)
        rows.append([name, part, kv, f"{np.exp(-slope / 2 / curvature):.3f}", f"{scores[1]:.3f}"])
    return f"""### The law of energy

The top of a parabola through the scores at three energies, with the PC fitted again at each.

{table(["Patterns", "Part in the law", "kV", "Fitted over true", "Score at the true kV"], rows)}"""


def correlation(ours, theirs, rim=0):
    inner = (..., *[slice(rim, -rim or None)] * 2)
    pair = (ndimage.gaussian_filter(each, BLUR, axes=(1, 2))[inner] for each in (ours, theirs))
    return np.corrcoef([each.ravel() for each in pair])[0, 1]


def sampled_correlation(master):
    half, side = FINE.half_size, FINE.tile_side
    random, down_across = np.random.default_rng(13), np.indices((2 * side, 2 * side))[:, None]
    rows, columns = random.integers(0, 2 * (half - side) + 2, (2, PATCHES, 1, 1)) + down_across
    is_lower = random.integers(0, 2, (PATCHES, 1, 1))
    directions = lambert_directions(columns / half - 1, rows / half - 1)
    directions[..., 2] *= 1 - 2 * is_lower
    tiles = directions.reshape(-1, 2, side, 2, side, 3).swapaxes(2, 3).reshape(-1, side**2, 3)
    cell = unit_cell(complete_phase(master.phase))
    scatterer = Scatterer(cell, EMSOFT_READS * master.metadata.tmwidgets.energy, FINE)
    values = np.concatenate(on_every_core(scatterer, scatterer.batches(tiles), "", False))
    ours = values.reshape(-1, 2, 2, side, side).swapaxes(2, 3).reshape(rows.shape)
    return correlation(ours, master.data[is_lower, 2 * rows, 2 * columns], RIM)


def whole_correlation(master):
    ours = at_energy(master, EMSOFT_READS * master.metadata.tmwidgets.energy, coarse=False)
    return correlation(ours.data, master.data[:, ::2, ::2])


def correlations():
    found, poor = {}, []
    for path in sorted((DATA / "masters").glob("*.sht")):
        master = tm.load_master_pattern(path)
        found[path.stem] = sampled = sampled_correlation(master)
        if sampled < DOUBTFUL:
            poor.append(f"{path.stem.partition(' [')[0]} at {whole_correlation(master):.3f}")
    nickel = map(tm.load_master_pattern, [*DATA.rglob("Ni (nickel)*.sht")])
    energies = dict(
        sorted((each.metadata.tmwidgets.energy, whole_correlation(each)) for each in nickel)
    )
    low, median, high = np.percentile(list(found.values()), [10, 50, 90])
    return f"""### Against EMsoft's masters

Each of the database's {len(found)} phases was simulated from the structure in its `.sht` file, at {EMSOFT_READS} times the file's
energy, since EMsoft's electrons lose more than ours. Both were blurred by 0.25°. On one fixed random sample of {PATCHES} patches of {2 * FINE.tile_side}×{2 * FINE.tile_side} pixels, and not the whole sphere, the median
correlation is **{median:.3f}**; a tenth are under {low:.3f} and a tenth over {high:.3f}. The form of the law of depths was
fitted to other samples of these masters. Those under {DOUBTFUL} were also simulated whole: {", ".join(poor)}.
Nickel's whole sphere is at {min(energies.values()):.3f} to {max(energies.values()):.3f} from {min(energies):g} to {max(energies):g} kV.
"""


def real_sets():
    """Each set's name, raw patterns and EMsoft's master."""
    at_30_kv = tm.load_master_pattern(next(DATA.rglob("Ni (nickel)*30kV*.sht")))
    yield "the superalloy", EBSD(superalloy()[::7, ::7].copy()), at_30_kv
    for path in sorted((DATA / "silicon-moving-screen").glob("*.h5")):
        yield path.name, tm.load(path), truth.sht("Si (")
    for start, phase in {"Ni": "Ni (", "Si": "Si (", "GaN": "GaN", "cem": "Fe3C"}.items():
        path = next((DATA / "single-patterns").glob(f"{start}*"))
        yield path.name, tm.load(path), truth.sht(phase)
    yield "the steel", tm.load(DATA / "steel"), truth.sht("Fe (alpha")
    for path in sorted((DATA / "copper").glob("*.jpg")):
        yield f"copper's {path.name}", tm.load(path), truth.sht("Cu (")


def real():
    gains, angles = {}, []
    for name, raw, emsoft in real_sets():
        signal = tm.preprocess(raw, static=name != "the steel")  # Its mean pattern is one grain's
        simulated = at_energy(emsoft, emsoft.metadata.tmwidgets.energy, coarse=False)
        theirs, ours = (
            truth.index_as_given(signal, each, tm.calibrate(signal, each))
            for each in (emsoft, simulated)
        )
        symmetry = emsoft.phase.point_group.proper_subgroup
        angles.append(truth.errors(ours.rotations, theirs.rotations, symmetry).ravel())
        gains[name] = np.nanmedian(ours.scores) / np.nanmedian(theirs.scores)
    worst, best = min(gains, key=gains.get), max(gains, key=gains.get)
    return f"""### On real patterns

On {len(gains)} real sets, of nickel, silicon, GaN, cementite, steel and copper, the detector was calibrated with each master, both at the energy of EMsoft's
file, which is 5 kV too high for Si_15000_BAM.png. Our median score is from
{gains[worst]:.0%} of EMsoft's ({worst}) to {gains[best]:.0%} ({best}). A set's orientations lie a median of at most {max(map(np.median, angles)):.2f}° apart,
by proper rotations alone, so GaN's polarity counts.
"""


def peer_seconds(phase, sizes):
    """de-ebsd's CPU time for each size, from the asymmetric unit that an .sht file lists."""
    atoms = [
        (atom.element, atom.xyz.tolist(), atom.occupancy, 8 * np.pi**2 * atom.Uisoequiv / 100)
        for atom in phase.structure
    ]
    job = json.dumps([phase.structure.lattice.abcABG(), phase.space_group.number, atoms, sizes])
    command = [os.environ["DE_EBSD_PYTHON"], "-I", "-c", PEER_SCRIPT]
    output = subprocess.run(
        command, input=job, text=True, stdout=subprocess.PIPE, check=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def peer():
    if "DE_EBSD_PYTHON" not in os.environ:
        return "### Against de-ebsd\n\nNot run: DE_EBSD_PYTHON names no Python that has it.\n"
    rows = []
    for start, sizes in PEER_SIZES.items():
        phase = truth.sht(start).phase
        crystal = unit_cell(complete_phase(phase)), point_group_matrices(phase)
        before = time.process_time()
        waited, _ = timed(simulate_hemispheres, *crystal, 20.0, FINE)
        ours, measured = time.process_time() - before, peer_seconds(phase, sizes)
        theirs, how = measured[0], "Measured"
        if sizes != [FINE.half_size]:
            pixels = np.square(np.add([*sizes, FINE.half_size], 1))  # In the sector, a quadrant
            theirs = np.polyval(np.polyfit(pixels[:-1], measured, 1), pixels[-1])
            runs = (
                f"{seconds:.0f} s at {2 * size + 1}²"
                for seconds, size in zip(measured, sizes, strict=True)
            )
            how = f"Extrapolated from {' and '.join(runs)}"
        rows.append(
            [
                phase.name,
                f"{waited:.1f}",
                f"{ours:.1f}",
                f"{theirs:,.0f}",
                f"{theirs / ours:.0f}×",
                how,
            ]
        )
    return f"""### Against de-ebsd

Masters of 501×501 pixels at 20 kV, with planes down to 0.05 nm, on {core_count()} cores. de-ebsd runs its default batched
solver in single precision, for one energy, with its Monte Carlo simulation.

{table(["Phase", "Our seconds", "Our CPU seconds", "de-ebsd's", "Ratio", "de-ebsd's time is"], rows)}"""


def load_cif(path):
    """In a new process, with an empty cache."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, peak_memory() as memory:
        os.environ["TMWIDGETS_DATA_DIR"] = folder
        load, before = tm.load_master_pattern, time.process_time()
        seconds, master = timed(load, path, show_progressbar=False)
        cpu, again = time.process_time() - before, timed(load, path)[0]
    figures = f"{seconds:.1f}", f"{cpu:.1f}", f"{again:.2f}", f"{memory.peak:.2f}"
    return [path.stem, len(master.phase.structure), *figures]


def cifs():
    rows = [in_new_process(load_cif, path) for path in sorted((DATA / "cifs").glob("*.cif"))]
    rows.sort(key=lambda row: float(row[2]))
    shown = [rows[0], rows[len(rows) // 2], rows[-1]]
    return f"""### From a CIF file

The quickest, the middle and the slowest of {len(rows)} files, at 20 kV on {core_count()} cores. The memory is the whole process's.

{table(["File", "Atoms", "Seconds", "CPU seconds", "Seconds from the cache", "Peak GB"], shown)}"""


class CountingArray(np.ndarray):
    """Counts the floating-point operations of the complex matrix products that it takes part in."""

    operations = 0

    def __array_ufunc__(self, ufunc, method, *inputs, out=None, **options):
        inputs = [
            each.view(np.ndarray) if isinstance(each, CountingArray) else each for each in inputs
        ]
        targets = {"out": tuple(each.view(np.ndarray) for each in out)} if out else {}
        result = getattr(ufunc, method)(*inputs, **targets, **options)
        if ufunc is np.matmul and result.dtype == np.complex64:
            CountingArray.operations += 8 * result.size * inputs[0].shape[-1]
        return result.view(CountingArray) if isinstance(result, np.ndarray) else result


def cpu_seconds(function):
    """The least of three runs."""
    times = []
    for _ in range(3):
        before = time.process_time()
        function()
        times.append(time.process_time() - before)
    return min(times)


def operations_per_second(phase):
    scatterer = Scatterer(unit_cell(complete_phase(phase)), 20.0, FINE)
    tiles = Sector(point_group_matrices(phase), FINE.half_size, FINE.tile_side).tiles
    batches = scatterer.batches(tiles[:: len(tiles) // 150])
    seconds = cpu_seconds(lambda: [scatterer(batch) for batch in batches])
    counted = scatterer.potential._replace(
        coupling=scatterer.potential.coupling.view(CountingArray)
    )
    CountingArray.operations = 0
    for batch in batches:
        waves.tile_intensities(counted, scatterer.spread, batch, scatterer.beams, scatterer.step)
    return scatterer.beams, CountingArray.operations / seconds


def peak():
    matrix, shares = np.ones((1536, 1536), np.complex64), []
    with serial_blas():
        best = 8 * len(matrix) ** 3 / cpu_seconds(lambda: matrix @ matrix)
        for master in map(truth.sht, PEER_SIZES):
            beams, rate = operations_per_second(master.phase)
            shares.append(f"{rate / best:.0%} for {master.phase.name} ({beams} beams)")
    return f"""The matrix products' operations, over all the time that the tiles take on one core, are {" and ".join(shares)}
of the {best / 1e9:.0f} GFLOP/s of one large single-precision complex product.
"""


PARTS = {part.__name__: part for part in (energy, correlations, real, peer, cifs, peak)}


def run(folder: Path):
    if not DATA.exists():
        return ""
    return "## Simulated master patterns\n\n" + "\n".join(part() for part in PARTS.values())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        started = time.process_time()
        print(f"{PARTS[name]()}\n({name}: {time.process_time() - started:.0f} CPU s)\n", flush=True)
