"""Elastic strain: its accuracy, its speed beside de-ebsd, its memory, and real steel.

``python -m benchmarks.strain accuracy drift dislocations peer memory steel`` runs any of its parts.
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
from orix.quaternion import Rotation

import tmwidgets as tm
from benchmarks.common import in_new_process, peak_memory, table, timed
from tests import truth
from tests.analysis import deformed
from tests.analysis.built import NICKEL
from tests.analysis.deformed import PC, components, measured, rms
from tests.io import vendor_files
from tmwidgets.running.threads import core_count

DETECTOR = truth.detector((480, 480), PC, tilt=8)
PEER_SETTINGS = (
    {},
    {"n_passes": 4, "upsample": 200},
    {"n_passes": 4, "upsample": 200, "bandpass": (0.01, 0.15)},
    {"n_passes": 4, "upsample": 200, "bandpass": (0.03, 0.2), "margin": 0.0},
    {
        "n_passes": 4,
        "upsample": 200,
        "bandpass": (0.03, 0.2),
        "roi_size": 64,
        "grid": 14,
        "margin": 0.02,
    },
)
# On a processor, de-ebsd is faster with one pattern at a time, and its results are the same.
PEER_SCRIPT = """
import json, sys, time
import de_ebsd, numpy, torch
path, pc, tilt, settings = json.load(sys.stdin)
from de_ebsd.index import hrebsd
patterns, references = torch.as_tensor(numpy.load(path))
detector, found = de_ebsd.EBSDDetector(tuple(patterns.shape[1:]), tuple(pc), 70, tilt), []
hrebsd(patterns[0], references[0], detector)
for options in settings:
    start, cpu = time.perf_counter(), time.process_time()
    result = hrebsd(patterns, references, detector, batch=1, **options)
    times = time.perf_counter() - start, time.process_time() - cpu
    found.append([*times, *(each.tolist() for each in result.to_sample(detector)[:2])])
print(json.dumps(found))
"""
LARGE_SCREEN, LARGE_MAP = (1024, 1244), (40, 50)


def strain(*arguments, **options):
    return tm.strain(*arguments, show_progressbar=False, **options)


def accuracy():
    grains, points = 24, 6
    orientations, strains = deformed.grains(grains, points, degrees=5)
    noisy = deformed.scan(orientations, strains, DETECTOR)
    clean = noisy.deepcopy()
    clean.data[:, 0] = deformed.scan(orientations[:, 0], strains[:, 0], DETECTOR, noise=0).data
    xmap, moved = deformed.indexed(orientations, NICKEL), np.arange(grains * points) % points > 0
    rows = []
    for name, signal in {"As noisy": noisy, "Without noise": clean}.items():
        found = strain(signal, xmap, reference=points * np.arange(grains))
        errors = (measured(found) - components(strains))[moved]
        turn = rms(deformed.rotation_errors(found, orientations)[moved])
        ratio = rms(errors / found.strain_error[moved, None])
        rows.append(
            [
                name,
                f"{rms(errors):.1e}",
                f"{ratio:.2f}",
                f"{turn / np.sqrt(3):.4f}°",
                f"{turn:.4f}°",
            ]
        )
    return f"""### Errors of the strain

{moved.sum()} nickel patterns of 480×480 in {grains} grains, projected with SciPy from EMsoft's master, with noise of σ = 0.5. The strain's
components are about 10⁻³, the rotations from the reference are 1° to 5°, and the starting orientations are 0.2° off. Errors are RMS.

{table(["Reference", "Strain", "Over `strain_error`", "Rotation about each axis", "Whole angle"], rows)}"""


def drift():
    side, rows = 8, []
    y, x = np.meshgrid(np.linspace(-0.5, 0.5, side), np.linspace(-0.5, 0.5, side), indexing="ij")
    # The paper's range of x, and the y and z that the same beam shifts give on this tilted sample.
    true = truth.detector(
        (480, 480), np.dstack([0.455 - 0.13 * x, 0.15 + 0.08 * y, 0.6 + 0.029 * y])
    )
    master = tm.data.nickel_master()
    for seed in range(3):
        crystal = np.broadcast_to(truth.random_rotations(1, seed).to_matrix(), (side, side, 3, 3))
        signal = deformed.scan(crystal, np.zeros((3, 3)), true, step=3000 / side, seed=seed)
        signal.detector = truth.detector((480, 480), true.pc_average)
        detectors = tm.calibrate(signal, master, drift=True), true, signal.detector
        maps = (strain(signal, truth.index(signal, master, each)) for each in detectors)
        sizes = (np.abs(values[np.isfinite(values)]) for values in map(measured, maps))
        rows.append([seed + 1, *(f"{rms(each):.1e} ({each.max():.1e})" for each in sizes)])
    return f"""### An unstrained crystal under a drifting pattern centre

The PC moves by 0.13 of the screen across {side}×{side} noisy patterns of 480×480. Cells give the RMS strain, and its largest component.

{table(["Crystal", "Drift from `tm.calibrate`", "True drift", "One PC, which is warned of"], rows)}"""


def dislocations():
    side, step, master, rows = 10, 0.2, tm.data.nickel_master(), []
    along = step * np.indices((side, side))[1]
    for degrees in (0.5, 0.0):
        bend = Rotation.from_axes_angles((1, 2, 2), degrees * along, degrees=True)
        crystal = (truth.random_rotations(1) * bend).to_matrix()
        signal = deformed.scan(crystal, np.zeros((3, 3)), DETECTOR, step=step)
        xmap, true = truth.index(signal, master), np.radians(degrees) * 1e6 / 0.2492e-9
        for name, each in {"`tm.index`": xmap, "`tm.strain`": strain(signal, xmap)}.items():
            found = (true, rms(tm.plot.gnd(each)), rms(tm.plot.gnd_floor(each)))
            rows.append([f"{degrees}°/µm", name, *(f"{value:.2e}" for value in found)])
    return f"""### Dislocation density

From {side}×{side} patterns as above, {step} µm apart, in m⁻².

{table(["Curvature", "Orientations from", "True", "Measured, RMS", "Stated floor"], rows)}"""


def peer_results(signal, settings):
    """For each of the settings: seconds, CPU seconds, displacement gradients and strains."""
    tested = signal.data[:, 1:]
    pairs = np.stack([tested, np.broadcast_to(signal.data[:, :1], tested.shape)])
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/patterns.npy", pairs.reshape(2, -1, *DETECTOR.shape))
        job = json.dumps([path, PC, DETECTOR.tilt, settings])
        command = [os.environ["DE_EBSD_PYTHON"], "-I", "-c", PEER_SCRIPT]
        run = subprocess.run(command, input=job, text=True, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def peer_errors(gradients, linear, true):
    """Of its own strain, and of the polar decomposition of its gradient, which suits large turns."""
    left, stretches, _ = np.linalg.svd(np.eye(3) + gradients)
    logarithms = np.log(stretches) - np.log(stretches).mean(axis=1, keepdims=True)
    polar = left * logarithms[:, None] @ left.swapaxes(1, 2)
    return [components(each) - true for each in (np.array(linear), polar)]


def peer():
    if "DE_EBSD_PYTHON" not in os.environ:
        return "### Against de-ebsd's `hrebsd`\n\nNot run: DE_EBSD_PYTHON names no Python that has it.\n"
    grains, copies = 4, 100
    orientations, strains = (
        each[:, [0, 1, 9]] for each in deformed.grains(grains, 10, degrees=4.5)
    )
    signal, true = deformed.scan(orientations, strains, DETECTOR), components(strains[:, 1:])
    found = strain(signal, deformed.indexed(orientations, NICKEL), reference=3 * np.arange(grains))
    errors = measured(found).reshape(grains, 3, 6)[:, 1:].reshape(-1, 6) - true
    # Ours is timed on a map of the same patterns that is large enough to time.
    columns = [0] + [1, 2] * copies
    many = EBSD(signal.data[:, columns], detector=DETECTOR)
    xmap, cpu = deformed.indexed(orientations[:, columns], NICKEL), time.process_time()
    seconds, _ = timed(strain, many, xmap, reference=len(columns) * np.arange(grains), threshold=6)
    ours = np.array([seconds, time.process_time() - cpu]) / (len(true) * copies)

    def row(name, times, errors):
        best = (f"{min(rms(each[turn::2]) for each in errors):.1e}" for turn in range(2))
        return [
            name,
            *(f"{1000 * t:,.1f}" for t in times),
            *(f"{r:.0f}×" for r in times / ours),
            *best,
        ]

    rows = [row("`tm.strain`", ours, [errors])]
    for options, (*times, gradients, linear) in zip(
        PEER_SETTINGS, peer_results(signal, PEER_SETTINGS), strict=True
    ):
        name = ", ".join(f"{key}={value}" for key, value in options.items()) or "defaults"
        rows.append(
            row(
                f"`hrebsd`, {name}",
                np.divide(times, len(true)),
                peer_errors(gradients, linear, true),
            )
        )
    return f"""### Against de-ebsd's `hrebsd`

Patterns as above, on {core_count()} cores: {grains} turned by 0.5° and {grains} by 4.5°. de-ebsd is given the better of its own strain and the
polar decomposition of its displacement gradient. It needs no starting orientations, and ours does.

{table(["", "ms a pattern", "CPU ms", "Time over ours", "CPU over ours", "Error at 0.5°", "At 4.5°"], rows)}"""


def measure_large(path, orientations, strains):
    """In a new process."""
    warnings.simplefilter("ignore")
    with peak_memory() as memory:
        raw = tm.load(path, pc=PC, sample_tilt=70, tilt=0, lazy=True)
        signal, xmap = tm.preprocess(raw, static=False), deformed.indexed(orientations, NICKEL)
        seconds, found = timed(strain, signal, xmap)
    true = components(strains)
    error = rms(measured(found) - true + true[found.strain_reference])
    return len(np.unique(found.strain_reference)), seconds, memory.peak, error


def memory():
    kinds = deformed.grains(2, 4, degrees=1)
    patterns = truth.as_bytes(deformed.scan(*kinds, truth.detector(LARGE_SCREEN, PC)).data)
    # A chessboard of grains of 2×2 points, which is the most references that a map can have.
    row, column = np.indices(LARGE_MAP)
    which = (row // 2 + column // 2) % 2, 2 * (row % 2) + column % 2
    with tempfile.TemporaryDirectory() as folder:
        path = vendor_files.write_up(Path(folder) / "large.up1", patterns[:0], *LARGE_MAP)
        with path.open("ab") as file:
            for grain, point in zip(*map(np.ravel, which), strict=True):
                file.write(patterns[grain, point].tobytes())
        grains, seconds, peak, error = in_new_process(
            measure_large, path, *(each[which] for each in kinds)
        )
    return f"""### Memory for large patterns

{row.size:,} lazy patterns of 1244×1024 in {grains} grains, read from a file and corrected on the way, take {seconds:.0f} s and
{peak:.2f} GB at the peak. The strain's RMS error is {error:.1e}.
"""


def steel_maps():
    """The signal, its map, and the points of the ferrite grain."""
    folder = truth.shared("steel")
    signal = tm.preprocess(tm.load(folder, xmap=folder / "steel.ang", sample_tilt=70, tilt=5.4))
    xmap = truth.index(signal, truth.sht("Fe (alpha"))
    found = tm.plot.grains(xmap)
    return signal, xmap, np.flatnonzero(found.labels == found.sizes.argmax())


def second_differences(xmap, inside):
    """Of the orientations along the rows, as rotation vectors in degrees."""
    points = np.array([p for p in inside if 0 < p % 10 < 9 and {p - 1, p + 1} <= set(inside)])
    left, middle, right = (xmap.rotations[points + shift] for shift in (-1, 0, 1))
    symmetry = Rotation(truth.CUBIC.data)
    steps = []
    for other in (left, right):
        turns = ~other * symmetry.outer(middle)
        nearest = turns[np.abs(turns.a).argmax(axis=0), np.arange(len(points))]
        steps.append(2 * nearest.data[:, 1:] * np.sign(nearest.a)[:, None])
    return np.degrees(sum(steps))


def scatter(differences):
    """The median of second differences, as one point's error."""
    return np.median(np.linalg.norm(differences, axis=1)) / np.sqrt(6)


def steel():
    if not truth.SHARED_DATA.exists():
        return ""
    signal, xmap, inside = steel_maps()
    direct, strain_gaps, turn_gaps = strain(signal, xmap), [], []
    a = direct.strain_reference[inside[0]]
    inside = inside[np.isfinite(direct.strain_error[inside])]
    for b in inside[inside != a][3::10]:
        from_b, others = strain(signal, xmap, reference=b), inside[(inside != a) & (inside != b)]
        strain_gaps.append((measured(direct)[b] + measured(from_b) - measured(direct))[others])
        by_b, straight = (~each.rotations[others] * each.rotations[b] for each in (from_b, direct))
        angles = by_b.angle_with(straight, degrees=True)
        turn_gaps.append(np.where(np.isfinite(from_b.strain_error[others]), angles, np.nan))
    gaps, turns = np.abs(np.concatenate(strain_gaps)), np.concatenate(turn_gaps)
    apart = np.median(tm.plot.misorientation(direct, xmap)[inside])
    maps = {"`tm.index`": xmap, "`tm.strain`": direct}
    unshared = scatter(second_differences(direct, inside) - second_differences(xmap, inside))
    rows = [
        [
            name,
            f"{np.median(tm.plot.kam(each)[inside]):.3f}°",
            f"{scatter(second_differences(each, inside)):.3f}°",
            f"{np.median(each.uncertainty[inside]):.3f}°",
        ]
        for name, each in maps.items()
    ]
    return f"""### Real steel

A ferrite grain of {len(inside)} patterns of 480×480, 0.1 µm apart (from OpenXY, David Fullwood's group). Its strains are
{rms(measured(direct)[inside]):.1e} RMS, with a median `strain_error` of {np.median(direct.strain_error[inside]):.1e}. Going from A to B to C differs from going
from A to C by {np.sqrt(np.nanmean(gaps**2)):.1e} in strain and {np.sqrt(np.nanmean(turns**2)):.4f}° in rotation (RMS over {np.isfinite(gaps[:, 0]).sum()} triples; {np.isnan(gaps[:, 0]).sum()} more did not converge).
The medians are {np.nanmedian(np.sqrt((gaps**2).mean(axis=1))):.1e} and {np.nanmedian(turns):.4f}°; the RMS comes from the grain's edge, where patterns of two grains overlap.
The scatter is a point's departure from the mean of its two neighbours, scaled to one point's error. It includes any real roughness.
The two maps differ by a median of {apart:.3f}°, and the scatter of their difference, which is what they do not share, is {unshared:.3f}°.

{table(["Orientations from", "KAM", "Scatter", "Stated `uncertainty`"], rows)}"""


PARTS = {part.__name__: part for part in (accuracy, drift, dislocations, peer, memory, steel)}


def run(folder):
    return "## Elastic strain\n\n" + "\n".join(part() for part in PARTS.values())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        cpu = sum(os.times()[:4])
        print(f"{PARTS[name]()}\n({name}: {sum(os.times()[:4]) - cpu:.0f} CPU s)\n", flush=True)
