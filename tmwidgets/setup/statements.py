"""Each finding of the set-up: its words, its numbers and its fix. Nothing is decided here."""

from collections.abc import Sequence

import numpy as np
from kikuchipy.detectors import EBSDDetector
from numpy.typing import NDArray

from tmwidgets.crystal.master import Master
from tmwidgets.maps.calibrated import CalibratedDetector
from tmwidgets.maps.inputs import has_placeholder_pc
from tmwidgets.setup.energy import Reading
from tmwidgets.setup.evidence import Evidence
from tmwidgets.setup.thresholds import SAME_PC
from tmwidgets.support.findings import Finding, Fix

VENDORS = {"edax": "EDAX", "oxford": "Oxford"}


def no_fit(start: Evidence, best: Evidence) -> Finding:
    if not best.shows_other_bands:
        return Finding(
            "contrast",
            "failed" if has_placeholder_pc(start.set_up.detector) else "doubtful",
            "No sampled pattern shows bands above its noise, at any pattern centre. Look at a few "
            "patterns. If faint bands are there, denoise the scan.",
            fix={"preprocessing": {"denoise": True}},
        )
    names = " or ".join(repr(master.description["name"]) for master in start.set_up.masters)
    score = float(np.median(best.poses.scores))
    return Finding(
        "phase",
        "failed",
        f"The fit is poor: the patterns show bands, but {names} does not explain them at any "
        f"pattern centre, upright or inverted (the typical score is {score:.2f}). Check the phase, "
        "or have it found.",
        {"score": score},
        {"calibration": {"identify": True}},
    )


def weak_fit(evidence: Evidence) -> Finding:
    return Finding(
        "phase",
        "doubtful",
        "The best matches leave most of the patterns' bands unexplained, so the orientations may "
        "be wrong. Check the phase, or have it found.",
        {"fidelity": evidence.fidelity},
        {"calibration": {"identify": True}},
    )


def contrast(held: bool | None) -> Finding:
    """``held`` is what the user set, or None if the contrast was corrected."""
    if held is None:
        return Finding("contrast", "note", "The bands were dark, and their contrast was inverted.")
    text = "The bands are dark where they should be bright: the contrast is inverted."
    return Finding("contrast", "failed", text, fix={"preprocessing": {"invert": not held}})


def flip(y: float, held: bool | None) -> Finding:
    """``y`` is the upright patterns' PC, and ``held`` is as for `contrast`."""
    numbers = {"pc_y": float(y)}
    if held is None:
        return Finding("flip", "note", "The patterns were upside down, and were turned.", numbers)
    text = (
        "The patterns are upside down, which makes every orientation wrong. The right way up, "
        f"their pattern centre is {y:.2f} of the way down the screen."
    )
    return Finding("flip", "doubtful", text, numbers, {"preprocessing": {"flip": not held}})


def unknown_way_up(y: float, is_turned: bool) -> Finding:
    """``y`` is the PC of the patterns as they are stored."""
    taken = "upside down, which suits the stated pattern centre" if is_turned else "upright"
    return Finding(
        "way up",
        "doubtful" if y > 0.5 and not is_turned else "note",
        f"The patterns do not show which way is up: they fit a pattern centre at y = {y:.2f} as "
        f"they are, and at {1 - y:.2f} if turned. They are taken to be {taken}. If you know "
        "otherwise, set the flip.",
        {"pc_y": float(y)},
        {"preprocessing": {"flip": not is_turned}} if y > 0.5 else {},
    )


def energy(used: float, fitted: float) -> Finding:
    text = f"No beam energy is stated, and {used:g} kV is used, which suits the bands' widths."
    numbers = {"energy": used} | ({"fitted": fitted} if np.isfinite(fitted) else {})
    return Finding("energy", "note", text, numbers)


def phase_or_energy(masters: Sequence[Master], chosen: Reading, rival: Reading) -> Finding:
    first, second = (masters[each.phase].description["name"] for each in (chosen, rival))
    return Finding(
        "energy",
        "doubtful",
        f"The bands fit {first!r} at {chosen.energy:g} kV as well as {second!r} at "
        f"{rival.energy:g} kV. The first is used, since it is listed first. Give the beam energy.",
        {"energy": chosen.energy, "other": rival.energy},
    )


def wrong_energy(master: Master, better: float, fitted: float) -> Finding:
    name, given = master.description["name"], master.description["energy"]
    width, cell = ("narrower", "larger") if fitted > given else ("wider", "smaller")
    is_simulated = master.description["origin"] == "simulated"
    remedy = "" if is_simulated else " Give the phase by its name, or a master of that energy."
    return Finding(
        "energy",
        "doubtful",
        f"The beam energy seems to be {better:g} kV: the bands of {name!r} are {width} than at "
        f"{given:g} kV. If {given:g} kV is right, this is a phase of that structure with a {cell} "
        f"cell.{remedy}",
        {"energy": better, "fitted": fitted, "given": given},
        {"phases": {"energy": better}} if is_simulated else {},
    )


def pattern_centre(given: EBSDDetector | None, fitted: CalibratedDetector) -> Finding:
    """``given`` is None if there was no PC."""
    pc = fitted.pc_flattened.mean(axis=0)
    parts = {"its drift": fitted.navigation_size > 1, "the lens": fitted.distortion}
    also = " and ".join(name for name, is_fitted in parts.items() if is_fitted)
    text = f"The pattern centre was fitted as {_shown(pc)}" + (f", with {also}" if also else "")
    if given is None:
        return Finding("pattern centre", "note", f"{text}.", {"pc": pc.tolist()})
    old = given.pc_flattened.mean(axis=0)
    numbers = {"pc": pc.tolist(), "given": old.tolist()}
    return Finding("pattern centre", "note", f"{text}, in place of {_shown(old)}.", numbers)


def wrong_pattern_centre(
    given: EBSDDetector | None, pc: NDArray, before: float = 0.0, after: float = 0.0
) -> Finding:
    """For a held PC, or None if there is none, with the scores before and after mending it."""
    numbers = {"pc": pc.tolist()}
    fix: Fix = {"detector": {"pc": pc.round(4).tolist(), "convention": None}}
    if given is None:
        text = f"No pattern centre is given. The patterns fit at {_shown(pc)}."
        return Finding("pattern centre", "failed", text, numbers, fix)
    old = given.pc_flattened.mean(axis=0)
    text = (
        f"The patterns fit a pattern centre of {_shown(pc)}, not {_shown(old)}: the typical score "
        f"rises from {before:.2f} to {after:.2f}. If it is not held, it is corrected."
    )
    if given.navigation_size > 1:
        fix["detector"]["keep_drift"] = True
    if convention := convention_of(given, pc):
        text += f" The given numbers are right in {VENDORS[convention]}'s convention."
        fix = {"detector": {"pc": old.round(4).tolist(), "convention": convention}}
    return Finding("pattern centre", "doubtful", text, numbers | {"given": old.tolist()}, fix)


def cell_or_pattern_centre(given: EBSDDetector, fitted: EBSDDetector) -> Finding:
    old, pc = (each.pc_flattened.mean(axis=0) for each in (given, fitted))
    return Finding(
        "pattern centre",
        "doubtful",
        f"Either the phase's cell or the stated pattern centre is wrong: the patterns fit at "
        f"{_shown(pc)}, which is used, and not at {_shown(old)}. So few grains cannot tell which. "
        "Check the lattice, or calibrate on a scan with more grains.",
        {"pc": pc.tolist(), "given": old.tolist()},
    )


def mirror() -> Finding:
    return Finding(
        "mirror",
        "doubtful",
        "The patterns or the map are mirrored: the pattern centre drifts across the scan as in a "
        "mirror. If it is the patterns, every orientation is wrong. Check the camera's and the "
        "scan's mirror settings, on a crystal that you know.",
    )


def bent_bands(gain: float) -> Finding:
    return Finding(
        "bent bands",
        "doubtful",
        f"The bands are not where the phase puts them: a pattern matches {gain - 1:.0%} better "
        "once they bend. They may be bent by a magnetic field, as of an immersion lens, or the "
        "phase's cell may be wrong. Orientations can be degrees off.",
        {"gain": gain},
    )


def convention_of(given: EBSDDetector, pc: NDArray) -> str | None:
    """The vendor's convention in which the given numbers mean this PC, if they were misread."""
    old = given.pc_flattened.mean(axis=0)
    for convention in VENDORS:
        converted = EBSDDetector(given.shape, pc=old, convention=convention).pc_average
        if np.abs(converted - pc).max() < SAME_PC < np.abs(converted - old).max():
            return convention
    return None


def _shown(pc: NDArray) -> str:
    return f"({', '.join(f'{value:.3f}' for value in pc)})"
