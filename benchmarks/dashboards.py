"""How soon the panels answer: from a control's change to the picture that goes to the browser."""

import gc
import os
import tempfile
import threading
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import tmwidgets as tm
from benchmarks import large
from benchmarks.common import DETECTORS, in_new_process, table, timed
from tests.io import vendor_files
from tmwidgets.dashboards.workbench.kept_runs import KeptRun
from tmwidgets.dashboards.workbench.layers import LAYERS, why_absent
from tmwidgets.dashboards.workbench.result import Answer, Result
from tmwidgets.workflow.settling import Settled
from tmwidgets.workflow.tables import BUILT_IN

PATIENCE_SECONDS = 60
# Seconds after its start at which each piece of work is cancelled, so that every stage is hit.
CANCELLED_AFTER = (0.1, 0.4, 1.0, 2.0)


def answer(canvas, act):
    drawn = threading.Event()

    def notice(_):
        drawn.set()

    canvas.observe(notice, "png")
    seconds = timed(lambda: (act(), drawn.wait(PATIENCE_SECONDS)))[0]
    canvas.unobserve(notice, "png")
    if not drawn.is_set():
        raise TimeoutError(f"{canvas.description} was not drawn within {PATIENCE_SECONDS} s.")
    return seconds


def summary(times):
    return f"{np.median(times):.2f}", f"{max(times):.2f}"


def peak_width():
    panel = tm.dashboards.PeakWidth().wait()
    canvas, rows, rng = panel._canvases["Correlation"], [], np.random.default_rng(0)

    def move(name, value):
        return answer(canvas, lambda: panel.update(**{name: float(value)}))

    for name, values in {"pc_error_x": (-0.1, 0.1), "noise": (0, 5), "high_pass": (1, 9)}.items():
        times = [move(name, value) for value in rng.uniform(*values, 15)]
        rows.append([f"PeakWidth at 128×128: a move of `{name}`", *summary(times)])
        panel.wait()
    rows.append(
        [
            "The default FWHM sweep",
            *summary([timed(tm.studies.peak_width_sweep)[0] for _ in range(2)]),
        ]
    )
    resident = []
    for _ in range(3):
        for name in rng.choice(["pc_error_x", "pc_error_z", "noise", "high_pass"], 100):
            # A tiny move can leave the picture as it was, and `answer` waits for a new one.
            span = 0.1 if "pc" in name else 5
            move(name, (panel.settings[name] + span * rng.uniform(0.25, 0.75)) % span)
        panel.wait()
        gc.collect()
        resident.append(psutil.Process().memory_info().rss / 1e6)
    return rows, resident


def workbench(path, map_path):
    """The map comes from the run on this same file, and is put in the panel as its result."""
    panel = tm.dashboards.Workbench(path, BUILT_IN).wait()
    model, rng = (
        panel.update(**dict(zip(("pc_x", "pc_y", "pc_z"), large.PC, strict=True)))._model,
        np.random.default_rng(0),
    )
    xmap = tm.load_map(map_path)
    settled = Settled(model.recipe, xmap.provenance.detector)
    model._show([Result(xmap, Answer(model.scan, model.recipe, settled))])
    panel.update(step="Inspect").wait()
    big, point = panel._canvases["Map"], panel._canvases["Point"]

    def clicks():
        times = []
        for _ in range(12):
            left, bottom, right, top = big.regions["map"]["box"]
            click = {
                "type": "click",
                "name": "map",
                "at": rng.uniform((left, bottom), (right, top)),
            }
            times.append(answer(point, lambda click=click: big.receive(click)))
            time.sleep(0.2)
        return times

    rows = [["Workbench on a lazy 1,000×1,000 map: a click", *summary(clicks())]]
    # A layer that the map lacks is only a line of text, which would flatter the median.
    held = [n for n in LAYERS if not why_absent(model.current, replace(model.settings, layer=n))]
    layers = {name: answer(big, lambda n=name: panel.update(layer=n)) for name in reversed(held)}
    slowest = max(layers, key=layers.get)
    rows.append([f"A change of layer (the slowest is {slowest})", *summary(list(layers.values()))])
    model.index()
    while model.current.job is None:
        if model.problem is not None:
            raise model.problem
        time.sleep(0.1)
    rows.append(["A click while it is being indexed", *summary(clicks())])
    rows.append(["Cancel", *summary([timed(lambda: (panel.cancel(), model.wait()))[0]])])
    if (unfinished := KeptRun.of(path.resolve())) is not None:
        unfinished.discard()
    return rows


def cancelled(panel, start):
    """Seconds from Cancel until all work has ended, each time that there still was some."""
    model, times = panel._model, []
    for delay in CANCELLED_AFTER:
        start()
        time.sleep(delay)
        if model.busy:
            times.append(timed(lambda: (panel.cancel(), model.wait()))[0])
    panel.wait()
    return times


def cancelling(folder):
    """Each kind of work, in a new cache, once its kernels are compiled."""
    os.environ["TMWIDGETS_DATA_DIR"] = str(folder / "cancelling")
    raw, nickel = tm.data.polycrystal((40, 50), detector=DETECTORS[128]), tm.data.nickel_master()
    path = vendor_files.write_up(folder / "cancelling.up1", raw.data, 40, 50)
    small = tm.data.polycrystal((6, 8), grains=3)
    xmap = tm.index(small, "nickel", show_progressbar=False)
    for measure in (tm.strain, tm.overlaps, tm.tetragonality):
        measure(small, xmap, show_progressbar=False)
    tm.index(small, nickel, search="xcf", refinement="log-polar", show_progressbar=False)
    tm.identify(small, elements="Ni", energy=20, show_progressbar=False)

    bench = tm.dashboards.Workbench(path, BUILT_IN).update(step="Export").wait()
    model, times = bench._model, {}
    radii = iter(range(60, 100))  # A set-up is remembered, so each is made another

    def changed(action, **settings):
        return lambda: (bench.update(mask_radius=next(radii), **settings), action())

    times["The set-up, with no pattern centre"] = cancelled(bench, changed(model.set_up))
    times["Finding the phases"] = cancelled(bench, changed(model.set_up, elements="Ni Fe Cr C"))
    bench.update(elements="", mask_radius=0)
    times["Simulating forsterite"] = cancelled(bench, lambda: model.add_phases(["forsterite"]))
    model.remove_phase(1)
    model.index()
    bench.wait()
    for name in ("strain", "overlaps", "tetragonality"):
        times[f"Measuring the {name}"] = cancelled(bench, lambda n=name: model.measure(n))
    bench.update(cutoff=1.0, repair_sampling=0.7)
    times["A repair"] = cancelled(bench, model.repair)
    bench.update(sampling=0.25)
    times["A ring library at 0.25°"] = cancelled(bench, model.index)
    bench.update(sampling=0, search="xcf", refinement="log-polar")
    times["Indexing by the XCF"] = cancelled(bench, model.index)

    signal, noises = tm.preprocess(raw), iter(np.arange(1, 9, 0.5).tolist())
    for kind in (tm.dashboards.PeakWidth, tm.dashboards.Sampling, tm.dashboards.Refinement):
        panel = kind(signal.inav[:10, :10], nickel).wait()
        times[kind.__name__] = cancelled(panel, lambda p=panel: p.update(noise=next(noises)))
    sweep = tm.dashboards.MapSweep(signal, nickel).update(samplings=(1.5,))
    times["MapSweep's maps"] = cancelled(sweep, sweep.run)
    times["MapSweep's pattern centre"] = cancelled(sweep, sweep.sweep_pc)
    every = [(seconds, name) for name, each in times.items() for seconds in each]
    return f"""Cancel was pressed {len(every)} times, in {sum(map(bool, times.values()))} kinds of work on 2,000 patterns of 128×128. The work ended after a median of
{np.median([each for each, _ in every]):.2f} s, and at most {max(every)[0]:.2f} s ({max(every)[1]})."""


def run(folder):
    rows, resident = in_new_process(peak_width)
    patterns, xmap = folder / "1000.up1", folder / "million.h5"
    if not xmap.exists():  # The large maps' part leaves both
        large.write_up1(patterns, large.raw_rows(), 1000)
        in_new_process(large.from_file, patterns, True, xmap)
    rows += in_new_process(workbench, patterns, xmap)
    return f"""## Dashboards

From a control's change to the finished picture, in the kernel; the browser's own time is left out.

{table(["", "Median (s)", "Longest (s)"], rows)}
After 100, 200 and 300 more slider moves, PeakWidth's process holds {", ".join(f"{each:.0f}" for each in resident)} MB.

{in_new_process(cancelling, folder)}
"""


if __name__ == "__main__":  # Only the quick part
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        print(cancelling(Path(scratch)))
